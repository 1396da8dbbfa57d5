"""Finding the Django user for a person at a provider, and deciding whether that user may be signed in."""
