"""All of this package's patches to Django, and all of its uses of Django's private API.

``install`` applies the process-wide patches. The other modules here change individual requests, responses or user
objects on demand. Each module explains why Django's public API is not enough, and has a test in ``tests/host`` that
fails if Django's internals change. ``docs/host.md`` lists all of these changes for the site's developer.
"""

from handoff_rp.internal.host import old_pickles, sessions


def install(hooks: sessions.SessionHooks) -> None:
    """Patch Django. A second call changes nothing, except that it patches a newly configured session engine."""
    sessions.patch_engine(hooks)
    sessions.patch_middleware(hooks)
    old_pickles.register_modules()
