"""Holds all of handoff_rp's patches to Django, and all of its uses of Django's private API.

``install`` applies the patches that affect the whole process. Other functions here change a single request, response or
user object. Each module explains why Django's public API is not enough. Each also has a test in ``tests/host`` that
fails if Django's internals change. ``docs/host.md`` lists all the patches for the site's developer.
"""

from handoff_rp.internal.host import old_pickles, sessions


def install(hooks: sessions.SessionHooks) -> None:
    """Patch Django's session code to call ``hooks``, and let Django read pages cached by our release 0.2.0.

    Calling this again is safe. If SESSION_ENGINE has changed since the last call, the new engine is patched too.
    """
    sessions.patch_engine(hooks)
    sessions.patch_middleware(hooks)
    old_pickles.register_modules()
