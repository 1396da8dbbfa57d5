"""This package's pages in Django's admin.

Only admin code imports ``handoff_rp.admin``, so the rest of the package works without ``django.contrib.admin``.
"""

from handoff_rp.admin import clients, identities, providers, records, sessions  # noqa: F401
from handoff_rp.admin.registry import register

__all__ = ["register"]
