"""The tools with which an operator sets up providers and clients.

They cover JSON import and export, validation, configuration warnings, presets for common IdPs, proposing a provider
from a sample token, and testing a token against a provider.
"""
