"""Seeded property tests: whatever comes in, the answer is a clear one."""

import json
from urllib.parse import parse_qsl, urljoin, urlsplit

import pytest
from django.core.management import CommandError
from hypothesis import given
from hypothesis import strategies as st

from handoff_rp.internal.form import Form
from handoff_rp.internal.provisioning import validation
from handoff_rp.models import Provider
from tests.support import parsers
from tests.support.clients import Backend, Browser, command, import_file
from tests.support.partner import FORM, RP

TEXT = st.text(st.characters(exclude_categories=()), max_size=20)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | TEXT,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT | st.just("sub"), inner, max_size=3),
    max_leaves=6,
)
CLAIMS = [
    "iss",
    "aud",
    "sub",
    "exp",
    "nbf",
    "iat",
    "jti",
    "tenant_id",
    "perms",
    "roles",
    "email",
    "name",
    "sid",
    "act",
    "may_act",
    "auth_time",
    "_claim_names",
]


def members(names):
    return st.dictionaries(st.sampled_from(sorted(names)), JSON, min_size=1, max_size=2)


def test_any_signed_claims_are_refused_or_give_a_session_within_the_trust(acme):
    acme.register(allow_delegation=True, role_perms={"a": ["reports:a"]})

    @given(members(CLAIMS))
    def check(claims):
        response = acme.exchange(claims, handoff="true")
        assert response.status_code in (200, 400)
        if response.status_code == 200:
            browser = Browser()
            browser.redeem(response.json()["handoff_code"])
            assert browser.info()["tenant_id"] == "acme"
            assert set(browser.info()["perms"]) <= {"reports:read", "reports:a"}
        assert acme.exchange(client_assertion=acme.assertion(**claims)).status_code in (200, 401)

    check()


def test_any_change_to_a_tokens_signed_part_is_refused(acme):
    token = acme.subject_token()

    @given(st.integers(0, token.rindex(".")), st.characters(codec="utf-8"))
    def check(place, character):
        changed = token[:place] + character + token[place + 1 :]
        assert acme.exchange(subject_token=changed).status_code == (200 if changed == token else 400)

    check()


def test_any_form_or_header_gets_a_clear_answer(acme):
    fields = ["grant_type", "scope", "audience", "next", "user_agent", "code_challenge", "handoff", "actor_token"]
    headers = [
        "HTTP_AUTHORIZATION",
        "HTTP_X_FORWARDED_FOR",
        "REMOTE_ADDR",
        "CONTENT_LENGTH",
        "HTTP_COOKIE",
        "HTTP_DPOP",
    ]
    routes = ["/oauth2/token", "/oauth2/revoke", "/session/code", "/session/redeem", "/providers/acme/logout"]
    header = st.builds(
        str.__add__, st.sampled_from(["", "Basic ", "Bearer ", "DPoP "]), st.text(st.characters(codec="latin-1"))
    )

    @given(
        st.dictionaries(st.sampled_from(fields), st.text()),
        st.dictionaries(st.sampled_from(headers), header),
        st.binary(),
    )
    def check(form, extra, body):
        assert acme.exchange(**{"handoff": "true"} | form).status_code in (200, 400)
        for route in routes:
            response = acme.http.post(
                route, body, content_type=FORM, HTTP_ORIGIN=RP, **extra | {"CONTENT_LENGTH": len(body)}
            )
            assert response.status_code in (400, 401, 429)

    check()


@given(st.lists(st.sampled_from(["%3A", "%3a", "%", "%3", "%25", "3A", "A", ":", "+", "&", "=", "x"]), max_size=12))
def test_a_form_reads_as_the_standard_library_reads_it(pieces):
    text = "a=" + "".join(pieces)
    assert sorted(Form.parse(text.encode()).pairs()) == sorted(parse_qsl(text))


def test_no_next_leaves_the_site(acme):
    token = acme.token()

    @given(
        st.lists(
            st.sampled_from(["/", "\\", ".", "\t", "\n", " ", "@", ":", "%2f", "\uff0f", "evil.example"]), max_size=6
        )
    )
    def check(pieces):
        response = acme.bearer("/session/code", token, next="/" + "".join(pieces))
        assert response.status_code in (200, 400)
        if response.status_code == 200:
            landing = Browser().redeem(response.json()["handoff_code"]).json()["redirect"]
            as_a_browser_reads_it = landing.replace("\\", "/").replace("\t", "").replace("\n", "")
            assert urlsplit(urljoin(RP, as_a_browser_reads_it)).netloc == "rp.example"

    check()


def test_any_provider_entry_is_refused_whole_or_survives_an_export(site):
    @given(members([*validation.PROVIDER, "clients"]) | st.fixed_dictionaries({"client": members(validation.CLIENT)}))
    def check(changes):
        Provider.objects.all().delete()
        try:
            Backend().register(**changes)
        except CommandError:
            assert not Provider.objects.exists()
        else:
            output = import_file(json.loads(command("handoff_providers", "export")))
            assert (": changed" in output, ": added" in output) == (False, False)

    check()


@pytest.mark.parametrize("parser", parsers.PARSERS)
@given(data=st.binary() | JSON.map(lambda value: json.dumps(value).encode()))
def test_a_parser_raises_only_its_own_error(parser, data):
    assert parser(data) is None
