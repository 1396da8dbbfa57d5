"""Lets Django unpickle the responses that release 0.2.0 of this package left in a site's page cache.

When that release cached a page for a partner's iframe, the pickle referred to modules that we have since removed.
Reading such a cache entry would raise ModuleNotFoundError, and the page would return a 500 until the entry expired. So
we register stub modules that map the old names to standard Django and Python classes. Responses pickled by the current
release do not refer to this package.
"""

import sys
from http.cookies import Morsel
from types import ModuleType

from django.http.response import ResponseHeaders


def register_modules() -> None:
    """Register a stub for each of the three removed modules that a pickle from release 0.2.0 may import."""
    _register("handoff_rp.internal.compat.cookies", _FixedMorsel=Morsel, _PartitionedMorsel=Morsel)
    _register("handoff_rp.internal.compat.csp_headers", _Headers=ResponseHeaders)
    # Release 0.2.0 stored its function ``_with_ancestors`` on a response's headers, so old pickles refer to that
    # function by name. The function is never called after unpickling, so any callable can stand in for it.
    _register("handoff_rp.internal.web.frames", _with_ancestors=str)


def _register(name: str, **members: object) -> None:
    module = ModuleType(name)
    vars(module).update(members)
    sys.modules.setdefault(name, module)
