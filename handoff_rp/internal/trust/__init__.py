"""What a request needs to know about providers and clients: their cached rows, their keys and their claim mapping."""
