"""This package finds the Django user for a person at a provider, and decides whether that user may sign in."""
