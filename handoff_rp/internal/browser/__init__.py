"""Handoff sessions in the browser: validating the session, signing in and out, cookies, and iframes."""
