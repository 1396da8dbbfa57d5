"""Loading the responses that release 0.2.0 left in a site's page cache.

That release pickled a framed response together with classes from modules that no longer exist. Reading such an entry
would raise ModuleNotFoundError, and the page would be a 500 until the entry expired. So we let those module names lead
pickle to the plain classes of Django and Python. Responses that we pickle today name nothing of ours.
"""

import sys
from http.cookies import Morsel
from types import ModuleType

from django.http.response import ResponseHeaders


def register_modules() -> None:
    """Make the three module names importable, with the members that those pickles ask for."""
    _register("handoff_rp.internal.compat.cookies", _FixedMorsel=Morsel, _PartitionedMorsel=Morsel)
    _register("handoff_rp.internal.compat.csp_headers", _Headers=ResponseHeaders)
    # The old headers kept this function as an attribute. Django's class never calls it, so any callable will do.
    _register("handoff_rp.internal.web.frames", _with_ancestors=str)


def _register(name: str, **members: object) -> None:
    module = ModuleType(name)
    vars(module).update(members)
    sys.modules.setdefault(name, module)
