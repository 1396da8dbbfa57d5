"""This package caches providers, clients and their public keys, and maps a token's claims to a user's details."""
