"""This package keeps secrets out of logs, Sentry, error mail and the debug page."""
