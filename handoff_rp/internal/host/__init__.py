"""Every patch of Django, and every use of its private parts.

``install`` makes the changes that last for the whole process. The other modules change single requests, responses or
users, when the rest of the package asks them to. Each says why Django's public interface will not do, and has a test
in ``tests/host`` that fails if Django changes. ``docs/host.md`` lists it all for the site's developer.
"""

from handoff_rp.internal.host import old_pickles, sessions


def install(hooks: sessions.SessionHooks) -> None:
    """Patch Django. A second call changes nothing, except that it patches a newly configured session engine."""
    sessions.patch_engine(hooks)
    sessions.patch_middleware(hooks)
    old_pickles.register_modules()
