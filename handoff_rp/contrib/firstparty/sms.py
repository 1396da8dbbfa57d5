"""A stand-in for an SMS gateway, for use in development."""

import sys

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured

__all__ = ["console"]


def console(number: str, text: str) -> None:
    """Print a text message instead of sending it. Use this function as ``SMS_SENDER`` in development.

    The messages hold sign-in codes, so this function raises ImproperlyConfigured unless DEBUG is on.
    """
    if not settings.DEBUG:
        raise ImproperlyConfigured("The console SMS sender needs DEBUG.")
    print(f"SMS to {number}: {text}", file=sys.stdout, flush=True)
