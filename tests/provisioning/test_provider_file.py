import datetime
import io
import json

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from django.core.management import CommandError
from django.db import IntegrityError, OperationalError

from handoff_rp.models import AuditEvent, Client, Provider
from tests.support.clients import Backend, command, import_file
from tests.support.partner import EXCHANGE, Key, key

pytestmark = pytest.mark.usefixtures("site")
SECRET = "a-secret-of-some-length"
PEM = serialization.Encoding.PEM


def exported():
    return json.loads(command("handoff_providers", "export"))


def full_file():
    acme = Backend().entry(
        name="Ácme & 子",
        required_claims={"azp": "portal", "verified": True},
        denied_subjects=["mallory"],
        claims={"roles": "realm_access.roles"},
        role_perms={"Report Readers": ["reports:read"]},
        launch_url="https://portal.acme.example/go",
        frame_ancestors=["https://portal.acme.example"],
    )
    lone = {"client_id": "lone", "token_endpoint_auth_method": "client_secret_basic", "client_secret": SECRET}
    return {"providers": [acme, Backend("globex").entry(tenants={})], "clients": [lone]}


def certificate(subject, signer=None):
    signer, now = signer or subject, datetime.datetime.now(datetime.timezone.utc)
    names = [x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, each.kid)]) for each in (signer, subject)]
    builder = x509.CertificateBuilder(*names, subject.private.public_key(), 1, now, now + datetime.timedelta(1))
    return builder.sign(signer.private, hashes.SHA256()).public_bytes(PEM).decode()


def test_importing_twice_or_importing_an_export_changes_nothing():
    import_file(full_file())
    before, events, stored = exported(), AuditEvent.objects.count(), Client.objects.get(client_id="lone").secret_digest
    for content in (full_file(), before):
        assert import_file(content).count("unchanged") == 5
    assert (exported(), AuditEvent.objects.count()) == (before, events)
    assert Client.objects.get(client_id="lone").secret_digest == stored
    assert SECRET not in stored + json.dumps(before)
    assert stored not in json.dumps(before)


def test_only_the_named_entries_are_touched(acme, globex):
    import_file({"providers": [acme.entry(name="Renamed", clients=None)]})
    assert (str(Provider.objects.get(slug="acme")), Client.objects.count()) == ("Renamed", 2)
    assert (import_file({}), globex.exchange().status_code) == ("", 200)


def test_a_dry_run_shows_the_changes_and_makes_none(acme):
    before = exported()
    output = import_file({"providers": [acme.entry(audience="new"), Backend("globex").entry()]}, "--dry-run")
    assert "provider acme: would be changed (audience)\n  audience: 'https://rp.example/' -> 'new'" in output
    assert "client globex-portal: would be added" in output
    assert exported() == before


def padded(value):
    if isinstance(value, dict):
        # A padded subject may be another person, so it is not the clean one.
        return {f" {name} ": each if name == "denied_subjects" else padded(each) for name, each in value.items()}
    return (
        [padded(each) for each in value]
        if isinstance(value, list)
        else f" {value}\u00a0"
        if isinstance(value, str)
        else value
    )


@pytest.mark.parametrize(
    "save",
    [
        *(lambda text, codec=codec: text.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        lambda text: text.replace("\n", " \t\r\n").encode(),
        lambda text: f"\n\n{text}\n\n".replace("\n", "\r").encode(),
        lambda text: json.dumps(padded(json.loads(text))).encode(),
    ],
)
def test_a_file_as_people_save_it_reads_as_the_clean_one(save):
    import_file(full_file())
    assert import_file(save(json.dumps(full_file(), indent=1, ensure_ascii=False))).count("unchanged") == 5


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "the file is empty"),
        (b'{\n"providers": [],\n}', r"line [23], column \d+: a trailing comma"),
        (b'{"providers": [{},]}', "trailing comma"),
        (b"{ // note\n}", "no comments"),
        ("{\u201cproviders\u201d: []}".encode(), "straight double quotes"),
        ('{\n"providers": [{"name": "é"}]}'.encode("cp1252"), "line 2: .* UTF-8"),
        (b'{"providers": [{"slug": "a", "slug ": "b"}]}', r"providers\[0\]: duplicate member 'slug'"),
        ('{"providers":\u00a0[]}'.encode(), r"a special space \(U\+00A0\)"),
        (b'{"provider": []}', "Did you mean 'providers'"),
        (b'{"providers": {}}', "providers: must be a list"),
        (b"[]", "one object"),
        (b"[" * 100_000, "nested"),
        (b'{"a":' * 50 + b"1" + b"}" * 50, "nested"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_ambiguous_file_is_refused_with_place_and_cause(content, message):
    with pytest.raises(CommandError, match=message):
        import_file(content)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"audiance": "x"}, r"providers\[1\] \(acme\).audiance: .*Did you mean 'audience'"),
        ({"client": {"jwk": {}}}, r"providers\[1\] \(acme\).clients\[0\] \(acme-portal\).jwk: .*'jwks'"),
        ({"slug": "globex"}, r"slug: is a duplicate of providers\[0\]"),
        ({"client": {"client_id": "globex-portal"}}, "client_id: is a duplicate"),
        *(({"slug": slug}, "slug") for slug in ("local", "client", "pairwise", "a:b", "Acme", "", 1)),
        ({"issuer": None}, "issuer: is required"),
        ({"issuer": "a\x00"}, "issuer"),
        ({"audience": None}, "set audience, required_scope or required_claims"),
        ({"audience": " ", "required_claims": {}}, "set audience"),
        ({"audience": ["a"]}, "must be a string"),
        ({"required_scope": "a b"}, "one scope"),
        ({"required_claims": {"a": None}}, "required_claims"),
        ({"enabled": "false"}, "true or false"),
        ({"tenants": None}, "exactly one of"),
        ({"any_tenant": True}, "exactly one of"),
        ({"tenants": {"a": "b:c"}}, "reserved"),
        ({"tenants": None, "fixed_tenant": "local"}, "reserved"),
        ({"jwks_uri": "https://idp.example/keys"}, "not both"),
        *(
            ({"jwks": None, "jwks_uri": url}, "https")
            for url in ("http://idp.example/", "http://127.0.0.1/", "https://u:p@a/")
        ),
        ({"jwks": None, "issuer": "http://idp.example"}, "discovery needs an https issuer"),
        ({"jwks": {"keys": [{"kty": "oct", "k": "c2VjcmV0"}]}}, "symmetric"),
        ({"jwks": {"keys": [{"kty": "RSA", "n": "!"}]}}, "cannot be read"),
        ({"jwks": key("k").jwk(alg="ECDH-ES")}, "not a signature algorithm"),
        ({"jwks": key("k").jwk(key_ops="verify")}, "not a key for signatures"),
        ({"launch_url": "https://a.example\\@b.example/ x"}, "https"),
        ({"launch_url": "https://a.example/ x"}, "https"),
        ({"denied_subjects": [" "]}, "empty string"),
        ({"tenants": ["a"]}, "must be an object"),
        ({"clients": ["a"]}, "list of objects"),
        ({"client": {"sign_in": ["password"]}}, "list of lists"),
        ({"jwks": "text"}, "not a key set"),
        ({"allowed_perms": "reports:*"}, "must be a list"),
        ({"allowed_perms": ["a b"]}, "no space"),
        ({"default_perms": ["reports:*"]}, "only in allowed_perms"),
        ({"claims": {"tenat": "x"}}, "Did you mean 'tenant'"),
        ({"claims": {"roles": "kyes(a)"}}, "no function 'kyes'"),
        ({"require_browser_binding": True}, "launch_url"),
        ({"launch_url": "javascript:alert(1)"}, "https"),
        *(
            ({"frame_ancestors": [each]}, "frame_ancestors")
            for each in ("*", "https://*.a", "https://a/b", "https://a;b")
        ),
        ({"frame_ancestors": ["https://a.example#top"]}, "frame_ancestors: .*https://"),
        ({"frame_ancestors": ["https://a.example?b"]}, "must be an origin"),
        ({"tenants": {"t-1": "acme", "t-1\u200b": "acme-labs"}}, "'t-1' appears twice"),
        ({"email_domains": {"acme.example": "acme", "ACME.example": "acme-labs"}}, "'acme.example' appears twice"),
        ({"client": {"client_id": ""}}, "client_id: is required"),
        ({"client": {"jwks_uri": "https://portal.example/keys"}}, r"\(acme-portal\).jwks: .*not both"),
        ({"client": {"sign_in": [["password"]]}}, "sign_in: is for first_party clients"),
        ({"client": {"sign_in": {}}}, "list of lists"),
        ({"client": {"jwks": None}}, "needs jwks or jwks_uri"),
        ({"client": {"rate": "10/H"}}, "rate"),
        ({"client": {"token_endpoint_auth_method": "client_secret_post"}}, "not supported"),
        ({"client": {"token_endpoint_auth_method": "client_secret_basic"}}, "client_secret: is required"),
        ({"client": {"token_endpoint_auth_method": "client_secret_basic", "client_secret": "short"}}, "at least 16"),
        ({"client": {"client_secret": SECRET}}, "used only when"),
    ],
)
def test_a_bad_entry_is_named_and_nothing_is_applied(members, message):
    with pytest.raises(CommandError, match=message):
        import_file({"providers": [Backend("globex").entry(), Backend().entry(**members)]})
    assert not Provider.objects.exists()


@pytest.mark.parametrize("error, said", [(OperationalError, "nothing was changed"), (IntegrityError, "not applied")])
def test_a_failure_half_way_applies_nothing(monkeypatch, error, said):
    def fail(self, **kwargs):
        raise error

    monkeypatch.setattr(Client, "save", fail)
    with pytest.raises(CommandError, match=said):
        import_file(full_file())
    assert (Provider.objects.count(), AuditEvent.objects.count()) == (0, 0)


def test_a_client_cannot_be_taken_from_its_provider_or_hold_handoff_without_one(acme):
    [client] = acme.entry()["clients"]
    for content in ({"providers": [Backend("globex").entry(clients=[client])]}, {"clients": [client]}):
        with pytest.raises(CommandError, match="already registered with the provider acme"):
            import_file(content)
    with pytest.raises(CommandError, match="scope"):
        import_file({"clients": [client | {"client_id": "lone", "scope": "handoff"}]})


def test_a_registered_provider_cannot_take_anothers_client(acme, globex):
    with pytest.raises(CommandError, match="already registered with the provider acme"):
        globex.register(clients=acme.entry()["clients"])
    assert Client.objects.get(client_id=acme.client_id).provider.slug == "acme"


def test_a_new_provider_cannot_take_a_client_that_has_none():
    [client] = Backend().entry()["clients"]
    import_file({"clients": [client]})
    with pytest.raises(CommandError, match="already registered with no provider"):
        Backend().register()
    assert Client.objects.get().provider is None


def test_a_key_may_be_given_in_any_usual_form():
    partner, authority = Backend(), key("ca", "RS256")
    public, own = partner.idp_key.private.public_key(), certificate(partner.idp_key)
    pem = public.public_bytes(PEM, serialization.PublicFormat.SubjectPublicKeyInfo).decode()
    bare = "".join(own.splitlines()[1:-1])
    odd = [key("enc").jwk(use="enc"), key("wrap").jwk(key_ops=["wrapKey"]), {"kty": "new"}, {"kty": []}, "junk", {}]
    forms = [
        pem,
        pem.replace("\n", " "),
        public.public_bytes(PEM, serialization.PublicFormat.PKCS1).decode(),
        own,
        bare,
    ]
    forms += [certificate(partner.idp_key, authority) + certificate(authority), partner.idp_key.jwk()]
    forms += [json.dumps({"keys": [*odd, partner.idp_key.jwk(kid=None)]}), {"keys": [{"kty": "RSA", "x5c": [bare]}]}]
    for form in forms:
        assert partner.register(jwks=form).exchange().status_code == 200
        assert len(Provider.objects.get().jwks["keys"]) == 1


def test_a_private_or_weak_key_is_refused_and_never_quoted():
    signer = key("idp", "RS256")
    pem = signer.private.private_bytes(PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()).decode()
    for form in (
        pem,
        certificate(signer) + pem,
        signer.jwk(private=True),
        {"keys": [signer.jwk(), signer.jwk(private=True)]},
    ):
        with pytest.raises(CommandError, match="private") as caught:
            Backend().register(jwks=form)
        assert len(str(caught.value)) < 200
    with pytest.raises(CommandError, match="1024 bits"):
        Backend().register(jwks=Key("weak", "RS256", 1024).jwk())


@pytest.mark.parametrize(
    ("members", "warned"),
    [
        ({}, False),
        ({"audience": "account"}, True),
        ({"audience": "https://idp.acme.example"}, True),
        ({"audience": None, "required_scope": "openid", "required_claims": {"token_use": "access"}}, True),
        ({"audience": "account", "required_claims": {"azp": "portal"}}, False),
    ],
)
def test_a_loose_gate_is_warned_of(members, warned):
    assert ("also admits" in import_file({"providers": [Backend().entry(**members)]})) == warned


def test_the_test_command_runs_every_check_and_issues_nothing(acme, monkeypatch, capsys):
    from django.core.management import call_command

    def run(text):
        monkeypatch.setattr("sys.stdin", io.StringIO(text))
        call_command("handoff_providers", "test", "acme")

    events = AuditEvent.objects.count()
    run(f"Bearer {acme.subject_token(perms=['reports:read', 'hr:read'])}\r\n")
    output = capsys.readouterr().out
    assert ("FAIL" in output, '"sub": "acme:alice"' in output, "dropped: ['hr:read']" in output) == (False, True, True)
    with pytest.raises(CommandError, match="Refused: the subject token expired"):
        run(acme.subject_token(exp=1, aud="x", tenant_id="t-9"))
    failed = [line.split()[1] for line in capsys.readouterr().out.splitlines() if line.startswith("FAIL")]
    assert failed == ["lifetime:", "audience:", "tenant:"]
    with pytest.raises(CommandError, match="signed JWT"):
        run("opaque")
    assert AuditEvent.objects.count() == events
    assert "No key yet" in command("handoff_keys", "list")


def test_a_missing_file_or_provider_is_a_plain_error():
    for arguments in (["import", "no-such-file.json"], ["test", "nobody"], ["export", "no/such/folder.json"]):
        with pytest.raises(CommandError, match=arguments[1]):
            command("handoff_providers", *arguments)


def test_an_import_that_undoes_a_stop_says_so(acme):
    acme.register(enabled=False, denied_subjects=["mallory"])
    output = import_file({"providers": [acme.entry()]}, "--dry-run")
    assert ("this file enables it" in output, "takes ['mallory'] off denied_subjects" in output) == (True, True)


@pytest.mark.parametrize(
    ("members", "problem"),
    [
        ({"grant_types": ["client_credentials"]}, "none is not for"),
        ({"redirect_uris": ["ms-word:ofe"]}, "own scheme"),
        ({"redirect_uris": ["https://user@app.example/"]}, "own scheme"),
        ({"redirect_uris": ["https://app.example/?code="]}, "query parameter"),
        ({"first_party": True, "sign_in": [[]]}, "list of lists"),
    ],
)
def test_a_public_client_cannot_have_these(site, members, problem):
    with pytest.raises(CommandError, match=problem):
        import_file({"clients": [{"client_id": "app", "token_endpoint_auth_method": "none", **members}]})


def test_a_client_with_no_provider_cannot_be_given_the_token_exchange():
    [client] = Backend().entry(client={"grant_types": [EXCHANGE]})["clients"]
    with pytest.raises(CommandError, match="grant_types: token exchange is for a provider's clients"):
        import_file({"clients": [client]})


def test_too_large_a_file_is_refused_and_not_read_in_part():
    content = json.dumps({"providers": [Backend().entry()]}).encode()
    with pytest.raises(CommandError, match="larger than 32 MB"):
        import_file(content + b" " * 2**25)
    assert not Provider.objects.exists()


def test_a_dry_run_does_not_show_a_new_secret():
    import_file(full_file())
    changed = full_file()
    changed["clients"][0]["client_secret"] = "another-secret-of-some-length"
    output = import_file(changed, "--dry-run")
    assert "client lone: would be changed (client_secret)" in output
    assert "secret-of-some-length" not in output
