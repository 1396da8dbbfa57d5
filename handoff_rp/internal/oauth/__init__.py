"""The OAuth protocol logic: client authentication, the token exchange, and the checks on an incoming access token."""
