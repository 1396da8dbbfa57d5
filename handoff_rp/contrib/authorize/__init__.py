"""An optional app for the authorization code grant, refresh tokens, client credentials and dynamic registration."""
