"""This package's pages in Django's admin.

Only admin modules import this one, so everything else works on a site without ``django.contrib.admin``.
"""

from handoff_rp.admin import clients, identities, providers, records, sessions  # noqa: F401
from handoff_rp.admin.registry import register

__all__ = ["register"]
