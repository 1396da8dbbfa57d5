"""Holds all of handoff_rp's patches to Django, and all of its uses of Django's private API.

``install`` applies the patches that affect the whole process. Other functions here change a single request, response or
user object. Each module explains why Django's public API is not enough. Each also has a test in ``tests/host`` that
fails if Django's internals change. ``docs/host.md`` lists all the patches for the site's developer.
"""

from handoff_rp.internal.host import old_pickles, sessions


def install(hooks: sessions.SessionHooks) -> None:
    """Patch Django. A second call changes nothing, except that it patches a newly configured session engine."""
    sessions.patch_engine(hooks)
    sessions.patch_middleware(hooks)
    old_pickles.register_modules()
