"""This package holds the tools that an operator uses to set up providers and clients.

The tools import and export JSON, validate settings, warn about likely mistakes, and offer presets for common IdPs. They
can also propose a provider from a sample token, and test a token against a provider.
"""
