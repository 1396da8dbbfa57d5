"""A handoff session in a browser: loading it, signing in and out, cookies and frames."""
