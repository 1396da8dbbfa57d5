"""The tools with which an operator sets up providers and clients.

They are the provider file, its validation and warnings, presets, drafts made from a token, and the token test.
"""
