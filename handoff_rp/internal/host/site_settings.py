"""Finds a class, or a subclass of it, in the MIDDLEWARE and AUTHENTICATION_BACKENDS settings."""

from django.conf import settings
from django.utils.module_loading import import_string

from handoff_rp.internal.state import follows_settings

HANDOFF_MIDDLEWARE = "handoff_rp.middleware.HandoffMiddleware"
FRAME_OPTIONS_MIDDLEWARE = "django.middleware.clickjacking.XFrameOptionsMiddleware"
HANDOFF_BACKEND = "handoff_rp.backends.HandoffBackend"


@follows_settings
def middleware_position(class_path: str) -> int | None:
    """Return the index in MIDDLEWARE of the class ``class_path`` or a subclass of it, or None if neither is listed."""
    for position, listed_path in enumerate(settings.MIDDLEWARE):
        if _names_subclass(listed_path, class_path):
            return position
    return None


def middleware_comes_before(first_path: str, second_path: str) -> bool:
    """Return whether MIDDLEWARE lists the class ``first_path`` before ``second_path``. Subclasses match too."""
    first = middleware_position(first_path)
    second = middleware_position(second_path)
    return first is not None and second is not None and first < second


def frame_options_are_added_before_us() -> bool:
    """Return whether XFrameOptionsMiddleware adds its header to a response before HandoffMiddleware sees it.

    A response passes through MIDDLEWARE from last to first, so that happens if HandoffMiddleware is listed earlier.
    """
    return middleware_comes_before(HANDOFF_MIDDLEWARE, FRAME_OPTIONS_MIDDLEWARE)


@follows_settings
def handoff_backends() -> tuple[str, ...]:
    """Return the entries of AUTHENTICATION_BACKENDS that log users in only through a handoff.

    Every handoff creates a HandoffSession row, through which the session can be revoked. So we reject a session that
    names one of these backends but has no such row.

    The result has HandoffBackend and its subclasses, except for subclasses that override ``authenticate``. Such a
    subclass may also log users in by password, and a password login creates no row.
    """
    paths = []
    for path in settings.AUTHENTICATION_BACKENDS:
        if not _names_subclass(path, HANDOFF_BACKEND):
            continue
        if import_string(path).authenticate is import_string(HANDOFF_BACKEND).authenticate:
            paths.append(path)
    return tuple(paths)


def _names_subclass(listed_path: str, class_path: str) -> bool:
    try:
        listed = import_string(listed_path)
    except ImportError:
        # Django itself reports an entry that cannot be imported, when it loads the middleware or the backends.
        return False
    return isinstance(listed, type) and issubclass(listed, import_string(class_path))
