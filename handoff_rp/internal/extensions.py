"""Where optional apps add to the token service, in their ``ready()``. The core never names them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from handoff_rp.internal.form import Form
from handoff_rp.models import Client


@dataclass(slots=True)
class TokenRequest:
    form: Form
    client: Client
    # The key or certificate that the token is to be bound to.
    cnf: dict[str, str]


# A grant reads its parameters, which spends nothing, and returns the function that issues the answer.
GrantType = Callable[[TokenRequest], Callable[[], dict[str, Any]]]

grant_types: dict[str, GrantType] = {}
# Each edits the RFC 8414 document.
metadata: list[Callable[[dict[str, Any]], None]] = []
# Modules with ``urlpatterns`` for under our prefix, and maybe ``well_known`` for the site's root.
url_modules: list[str] = []
# Each is given a token that is no access token, and its caller, and revokes it if it knows it.
revokers: list[Callable[[str, Client], None]] = []
# Each gives labelled querysets of rows that have expired.
cleanups: list[Callable[[], list[tuple[str, Any]]]] = []
# Given a grant's id, returns its user with their permissions and attributes. Raises BadToken if it has been revoked.
find_grant: Callable[[str], tuple[Any, set[str], dict[str, Any]]] | None = None
