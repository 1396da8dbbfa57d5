"""JWTs, keys and certificates. Only this package imports PyJWT, and it does not import Django."""
