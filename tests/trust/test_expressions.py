"""Claim places that are expressions, or were meant to be."""

import io
import tracemalloc

import jmespath
import pytest
from django.core.management import CommandError

from handoff_rp.models import Provider
from tests.support.admin_pages import Operator, url
from tests.support.answers import refused
from tests.support.clients import command, import_file
from tests.support.partner import claims_of

UNPARSED = "does not parse as an expression"
DOUBLING = "|[@,@]" * 70


def imported(acme, place):
    return import_file({"providers": [acme.entry(claims={"roles": place})]})


@pytest.fixture
def token_test(acme, monkeypatch):
    def run(**claims):
        monkeypatch.setattr("sys.stdin", io.StringIO(acme.subject_token(**claims)))
        return command("handoff_providers", "test", "acme")

    return run


def test_an_expression_that_does_not_parse_warns_with_the_cause_and_stays_a_name(acme, token_test):
    place, root, pk = "contains(custom:groups, 'staff') && 'a'", Operator(), Provider.objects.get().pk
    said = [imported(acme, place), root.get(url("provider_change", pk)).text, token_test()]
    said.append(root.submit(url("provider_test_token", pk), token=acme.subject_token()).text)
    assert [UNPARSED in each and "column 15" in each for each in said] == [True] * 4
    acme.register(claims={"roles": place}, role_perms={"a": ["records:write"]})
    assert "records:write" in claims_of(acme.token({place: "a"}))["perms"]


@pytest.mark.parametrize(
    "place",
    [
        *("groups[", "custom:groups[0]", "cognito:groups || roles", "keys(a", '"a', "a.", "a..b", "[a, b:c][]"),
        *("https://x.example/roles[0]", "resource_access.my-app.roles", "groups[?@ = 'a']", "a && b:c", "`[1"),
    ],
)
def test_other_slips_warn_too(acme, place):
    assert UNPARSED in imported(acme, place)


@pytest.mark.parametrize(
    "place",
    [
        *(
            "cognito:groups",
            "custom:org.id",
            "my-roles",
            "User Groups",
            "com.acme.user-roles",
            "urn:oid:2.5.4.3",
            "größe",
        ),
        *("https://x.example/claims/roles", "https://x.example/a(b)?c=d&e=*#f", "kubernetes.io/a/b", "@type", "$roles"),
        *("2fa", "a.b[*].c"),
    ],
)
def test_a_real_name_does_not_warn(acme, place):
    assert "claims.roles" not in imported(acme, place)


def test_a_token_shows_that_a_name_was_meant_as_a_path(acme, token_test):
    assert UNPARSED not in imported(acme, "org.cost-centre")
    assert UNPARSED in token_test(org={"cost-centre": "a"})
    assert UNPARSED not in token_test(**{"org.cost-centre": "a", "org": {}})


@pytest.mark.parametrize(
    ("place", "words"),
    [
        ("!" * 470 + "a", "nested more than 64"),
        ("!" * 499 + "a", "nested more than 64"),
        ("(" * 240 + "a" + ")" * 240, "nested more than 64"),
        ("[" * 470, "nested more than 64"),
        ("a" + "[]" * 240, "nested more than 64"),
        ("a" + "|a" * 240, "nested more than 64"),
        ("length(a, b)", "too many"),
        ("not_null()", "too few"),
        ("split(a)", "too few"),
        ("trim(a, b, c)", "too many"),
        ("@" + DOUBLING[:240], "too large"),
    ],
    ids=lambda value: value[:12],
)
def test_an_expression_that_cannot_be_evaluated_is_refused_at_import(acme, place, words):
    with pytest.raises(CommandError, match=words):
        imported(acme, place)


def test_a_step_of_zero_warns(acme):
    assert "step of 0" in imported(acme, "groups[::0]")


@pytest.mark.parametrize(
    ("place", "claims"),
    [
        ("!" * 470 + "a", {}),
        ("!" * 499 + "a", {"hasgroups": True}),
        ("length(a, b)", {}),
        ("a" + DOUBLING, {"a": "x"}),
        ("a" + "|to_string([@])" * 33, {"a": '"'}),
        ("sum(a)", {"a": [10**4300 - 1] * 2}),
    ],
    ids=lambda value: str(value)[:12] if isinstance(value, str) else "",
)
def test_a_stored_one_refuses_the_token_and_leaves_the_admin_working(acme, place, claims):
    Provider.objects.update(claims={"subject": place})
    refused(acme.exchange(claims), "invalid_request", "has claims")
    root, pk = Operator(), Provider.objects.get().pk
    assert root.get(url("provider_change", pk)).status_code == 200
    assert "Refused" in root.submit(url("provider_test_token", pk), token=acme.subject_token(**claims)).text


def test_a_huge_join_is_refused_before_it_is_built(acme):
    acme.register(claims={"subject": "join(a, b)"})
    tracemalloc.start()
    try:
        refused(acme.exchange({"a": "x" * 20_000, "b": [""] * 5000}), "invalid_request", "too much work")
        assert tracemalloc.get_traced_memory()[1] < 50 * 2**20
    finally:
        tracemalloc.stop()


def test_a_stored_expression_past_the_limit_of_imports_still_works(acme):
    Provider.objects.update(claims={"subject": "a||" * 100 + "sub"})
    assert acme.exchange().status_code == 200


def test_a_filter_over_thousands_of_groups_is_within_the_budget(acme):
    acme.register(claims={"perms": 'groups[?starts_with(@, \'reports:\') || contains(`["a", "b"]`, @)]'})
    assert claims_of(acme.token({"groups": ["x"] * 9000 + ["reports:a"]}))["perms"] == ["reports:a"]


@pytest.mark.parametrize(("groups", "perms"), [("[analysts, editors]", 2), ("analysts", 1), ("[]", 0), (None, 0)])
def test_groups_packed_in_one_string_are_mapped(acme, groups, perms):
    roles = {"analysts": ["reports:read"], "editors": ["records:write"]}
    acme.register(claims={"roles": "split(trim(\"custom:groups\", '[]'), ', ')"}, role_perms=roles)
    assert len(claims_of(acme.token({"custom:groups": groups, "perms": None}))["perms"]) == perms
    with pytest.raises(jmespath.exceptions.UnknownFunctionError):
        jmespath.search("trim(@)", "the site's own use of the library")


@pytest.mark.parametrize(
    ("call", "text", "result"),
    [
        ("split(a, '')", "ab c", ["a", "b", " ", "c"]),
        ("split(a, '')", "", []),
        ("split(a, '', `2`)", "abcd", ["a", "b", "cd"]),
        ("split(a, '/')", "/", ["", ""]),
        ("split(a, '--', `1`)", "a--b--c", ["a", "b--c"]),
        ("split(a, '-', `0`)", "a-b", ["a-b"]),
        ("split(a, '-', `1e30`)", "a-b", ["a", "b"]),
        ("[trim(a)]", "\u3000\t a b\u00a0", ["a b"]),
        ("[trim(a, '')]", " \x1ca ", ["\x1ca"]),
        ("[trim(a, 'xy')]", "yx axy", [" a"]),
        *((call, "a", None) for call in ("split(a, '-', `-1`)", "split(a, '-', `1.5`)", "split(a, '-', 'b')")),
        *((call, "a", None) for call in ("split(a, `1`)", "trim(a, `1`)", "trim([a])")),
        *((call, "a", None) for call in ("split(a, '-', `true`)", "trim(a, `false`)")),
    ],
)
def test_split_and_trim_are_jmespath_communitys(acme, call, text, result):
    answer = acme.register(claims={"subject": f"to_string({call})"}).exchange({"a": text})
    if result is None:
        refused(answer, "invalid_request", "wrong shape")
    else:
        assert claims_of(answer.json()["access_token"])["sub"] == "acme:" + jmespath.search("to_string(@)", result)


def test_the_token_test_lists_roles_that_map_to_nothing(acme, token_test):
    assert "map to nothing" not in token_test(roles={"not": "read"})
    acme.register(role_perms={"analysts": ["reports:read"]})
    assert "roles that map to nothing: '[analysts, editors]'\n" in token_test(roles=["analysts", "[analysts, editors]"])
    assert "map to nothing" not in token_test(roles=["analysts"])
    assert " and 10 more" in token_test(roles=list(range(60)))
