"""Each parser of ours with the one error that it may raise. The fuzzer and the property tests share them."""

import base64
import json
from contextlib import suppress
from functools import cache

from cryptography import x509
from cryptography.x509.verification import Store

from handoff_rp.errors import Refusal
from handoff_rp.internal import strictjson, text
from handoff_rp.internal.form import Form
from handoff_rp.internal.jose import certificates, distinguished_names, key_sets, keys, private_keys, tokens
from handoff_rp.internal.oauth import delegation, dpop, mutual_tls, subject_tokens
from handoff_rp.internal.provisioning import draft, saved_json, validation, validators, warnings
from handoff_rp.internal.sessions import codes
from handoff_rp.internal.trust import expressions, mapping
from handoff_rp.internal.users import user_fields
from handoff_rp.models import Provider
from tests.support.partner import key
from tests.support.senders import authority


def _text(data):
    return data.decode("utf-8", "surrogateescape")


def token(data):
    head, _, body = data.partition(b"\n")
    for each in (_text(data), f"{keys.b64(head)}.{keys.b64(body)}.AA"):
        with suppress(tokens.BadToken):
            tokens.verify(tokens.parse(each), [], algorithms=tokens.ALGORITHMS)


def claims(data):
    place, _, body = data.partition(b"\n")
    try:
        places = validation.PROVIDER["claims"](dict.fromkeys(mapping.DEFAULTS, _text(place)))
        parsed = tokens.Token({}, strictjson.load_object(body), b"", b"")
    except ValueError:
        return
    provider = Provider(slug="a", claims=places, any_tenant=True, allow_delegation=True, allowed_perms=["a*b*"])
    steps = [
        lambda step=step: step(parsed.claims, provider)
        for step in (mapping.subject, mapping.tenant, mapping.named_tenants, mapping.perms, mapping.profile)
    ]
    steps += [lambda step=step: step(parsed, provider) for step in (*subject_tokens.CHECKS[2:-1], delegation.actors_in)]
    for step in steps:
        with suppress(tokens.BadToken):
            step()


def key_set(data):
    with suppress(ValueError):
        stored = validation.PROVIDER["jwks"](_text(data))
        assert stored is None or validation.PROVIDER["jwks"](stored) == stored


def file(data):
    with suppress(saved_json.BadFile, validation.Invalid):
        document = saved_json.parse(data)
        cleaned = validation.clean_provider(document)
        assert validation.clean_provider(cleaned) == cleaned


def form(data):
    with suppress(Refusal):
        Form.parse(data).refuse_repeats()
    for body in (data, b"--b\r\nContent-Disposition: form-data; " + data + b"\r\n\r\nvalue\r\n--b--"):
        with suppress(Refusal):
            Form.parse_multipart(body, "b")


def addresses(data):
    text.ip_address(_text(data))
    if found := text.origin(_text(data)):
        assert text.origin(found) == found
        assert not set(found) & set(" ;,'*@")
    with suppress(ValueError):
        ancestor = validators.frame_ancestor(_text(data))
        assert ancestor == text.origin(ancestor) == validators.frame_ancestor(ancestor)
    with suppress(ValueError):
        url = validators.https_url(_text(data))
        assert url == validators.https_url(url)
    with suppress(Refusal):
        path = codes.local_path(_text(data), ["https://rp.example"])
        assert not path or (path.isascii() and path.isprintable() and path[0] == "/" and path[1:2] not in ("/", "\\"))


def proof(data):
    """Signed with a key of its own, as anyone can, so that its claims are read."""
    head, _, body = data.partition(b"\n")
    holder = key("proof")
    with suppress(ValueError):
        header = {"typ": "dpop+jwt", "alg": holder.alg, "jwk": holder.jwk()} | strictjson.load_object(head or "{}")
        signed = tokens.sign(header | {"alg": holder.alg}, strictjson.load_object(body), holder.private)
        data = signed.encode()
    with suppress(tokens.BadToken):
        dpop.read_proof(_text(data), "POST", ["https://rp.example/a"], "token")


def certificate(data):
    for each in (_text(data), base64.b64encode(data).decode()):
        value, _, chain = each.partition("\0")
        try:
            found = certificates.Header(value, chain).read()
        except certificates.BadCertificate:
            continue
        assert found.thumbprint
        with suppress(certificates.BadCertificate):
            mutual_tls.verify_chain(found, _authority())
        for member, expected in zip(certificates.SUBJECT_MEMBERS, ("CN=a", "a", "a:", "::1", "a@a"), strict=True):
            with suppress(certificates.BadCertificate):
                found.check_subject(member, expected)


@cache
def _authority():
    return Store([x509.load_der_x509_certificate(authority().der)])


def distinguished_name(data):
    with suppress(ValueError):
        validation.CLIENT["tls_client_auth_subject_dn"](_text(data))
    # Whatever value a certificate has, the library's spelling of it matches.
    if value := data.decode(errors="ignore"):
        name = x509.Name([x509.NameAttribute(x509.NameOID.ORGANIZATION_NAME, value)])
        assert distinguished_names.parse(name.rfc4514_string()) == distinguished_names.from_x509(name)


def fetched_key_set(data):
    try:
        found = key_sets.parse(strictjson.load_object(data), unverified=True)
    except ValueError:
        return
    stored = key_sets.dump(found)
    assert key_sets.load(strictjson.load_object(strictjson.dump(stored))) == found


def expression(data):
    """Not checked first, as a row from an earlier release was not."""
    place, _, body = data.partition(b"\n")
    provider = Provider(slug="a", claims={"roles": _text(place)[:500] or "a"}, role_perms={"a": []})
    try:
        given = strictjson.load_object(body or "{}")
    except ValueError:
        return
    list(warnings.about_claims(provider, given))
    expressions.only_value(provider.claims["roles"])
    with suppress(tokens.BadToken):
        mapping.unmapped_roles(given, provider)


def drafted(data):
    try:
        given = strictjson.load_object(data)
    except ValueError:
        return
    usual = {"iss": "https://idp.example/", "aud": "https://rp.example/", "sub": "a", "exp": 1}
    header, body = (keys.b64(json.dumps(each).encode()) for each in ({"alg": "ES256"}, given | usual))
    with suppress(tokens.BadToken):
        assert "any_tenant" not in draft.from_text(f"{header}.{body}.AA", "acme").entry


def private_key(data):
    with suppress(keys.BadKey):
        private_keys.parse(data)


def name(data):
    whole, given, family = (text.printable(each, 1000) for each in [*_text(data).split("\0"), "", ""][:3])
    first, last = user_fields.split_name(whole, given, family)
    assert (given or first, family or last) == (first, last)
    assert set(first + last) <= {*whole, *given, *family, ",", " "}


PARSERS = [token, claims, key_set, file, form, addresses, proof, certificate]
PARSERS += [distinguished_name, fetched_key_set, expression, drafted, private_key, name]
