"""Lets Django unpickle the responses that release 0.2.0 of this package left in a site's page cache.

That release pickled framed responses with classes from modules that no longer exist. Reading such a cache entry would
raise ModuleNotFoundError, and the page would return a 500 until the entry expired. So we register stub modules that map
the old names to standard Django and Python classes. Responses pickled by the current release do not refer to this
package.
"""

import sys
from http.cookies import Morsel
from types import ModuleType

from django.http.response import ResponseHeaders


def register_modules() -> None:
    """Register stub modules under the three module names that responses pickled by release 0.2.0 refer to."""
    _register("handoff_rp.internal.compat.cookies", _FixedMorsel=Morsel, _PartitionedMorsel=Morsel)
    _register("handoff_rp.internal.compat.csp_headers", _Headers=ResponseHeaders)
    # The pickled headers of release 0.2.0 hold ``_with_ancestors`` in an attribute. Django's ResponseHeaders never
    # calls that attribute, so any callable can stand in for the function.
    _register("handoff_rp.internal.web.frames", _with_ancestors=str)


def _register(name: str, **members: object) -> None:
    module = ModuleType(name)
    vars(module).update(members)
    sys.modules.setdefault(name, module)
