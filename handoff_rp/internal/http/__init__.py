"""The HTTP layer: routes, request body parsing, identifying the caller, and HTML pages."""
