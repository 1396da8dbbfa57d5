"""A token with no ``max_perms`` has a ceiling only if its scopes show one, as those of release 0.2.0 do."""

import pytest

from handoff_rp.internal.claims import AccessToken
from handoff_rp.models import HandoffSession
from tests.support.frames import PORTAL, embed
from tests.support.partner import claims_of


@pytest.mark.parametrize("first_perms", [[], ["reports:read"]])
def test_a_scope_that_is_no_permission_does_not_keep_a_renewal_from_adding_one(acme, browser, first_perms):
    acme.register(frame_ancestors=[PORTAL], client={"scope": "handoff api"})
    embed(acme, browser, "mount", {"perms": first_perms}, scope="handoff api")
    assert "max_perms" not in HandoffSession.objects.get().claims
    embed(acme, browser, "renew", {"perms": ["records:write"]}, scope="handoff api")
    assert browser.info()["perms"] == ["records:write"]


@pytest.mark.parametrize(
    ("claims", "ceiling"),
    [
        ({"scope": "handoff reports:read"}, ["reports:read"]),
        ({"scope": "api reports:read"}, None),
        ({"scope": "handoff reports:read", "gid": "a-grant"}, None),
        ({"scope": "handoff", "perms": ["handoff"]}, None),
    ],
)
def test_only_the_scopes_of_an_exchange_for_a_handoff_are_a_ceiling(acme, claims, ceiling):
    assert AccessToken.parse(claims_of(acme.token()) | claims).max_perms == ceiling
