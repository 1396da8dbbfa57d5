"""The views of the authorize app: pages for users, and endpoints for clients."""
