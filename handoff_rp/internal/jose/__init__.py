"""This package handles JWTs, keys and certificates.

No other package imports PyJWT. This package does not import Django.
"""
