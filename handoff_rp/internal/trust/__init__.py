"""Request-time access to providers and clients: their cached rows, their public keys and their claim mapping."""
