"""``make fuzz``: coverage-guided fuzzing of our parsers. Keep each finding as a test."""

import ipaddress
import json
import os
import sys
import tempfile
import time
from pathlib import Path
from urllib.parse import quote

import atheris
import django
from cryptography import x509
from django.utils.encoding import force_bytes

if __name__ == "__main__":
    os.environ["DJANGO_SETTINGS_MODULE"] = "tests.settings"
    with atheris.instrument_imports(include=["handoff_rp", "jmespath"]):
        django.setup()
        from tests.support.parsers import PARSERS
    from handoff_rp.internal.jose import private_keys
    from tests.support.partner import Partner, key
    from tests.support.senders import Certificate, authority

    seeds = [
        (0, '{"alg":"ES256","kid":"a"}\n{"exp":1}'),
        (0, Partner().assertion()),
        (4, "a=%41&audience=1&audience=2"),
    ]
    seeds += [(2, json.dumps({"keys": [key(alg, alg).jwk(alg=alg)]})) for alg in ("ES256", "RS256", "EdDSA")]
    seeds += [
        (
            2,
            "-----BEGIN PUBLIC KEY-----\n"
            "MCowBQYDK2VwAyEAGb9ECWmEzf6FQbrBZ9w7lshQhqowtrbLDFw4rXAxZuE=\n-----END PUBLIC KEY-----",
        )
    ]
    seeds += [(5, each) for each in ("https://[::1]:8/a", "/a?b#c", "[::ffff:1.2.3.4]:5")]
    for shape in json.loads((Path(__file__).parent / "data" / "idp-shapes.json").read_text()):
        seeds.append((3, json.dumps({"slug": "a", "jwks_uri": "https://a/", **shape["provider"]})))
        seeds += [(1, f"{place}\n{json.dumps(shape['claims'])}") for place in shape["provider"]["claims"].values()]
    seeds += [
        (1, f'{place}\n{{"a": [1, "x", {{"b": 2}}], "exp": 1}}')
        for place in ("sort_by(a, &b)[?b > `1`]", "merge(a[2], a[1:])")
    ]
    proof = {"htm": "POST", "htu": "https://rp.example/a", "iat": int(time.time()), "jti": "a", "ath": "", "exp": 1}
    seeds += [(6, f"{json.dumps({'jwk': key('proof').jwk()})}\n{json.dumps(proof)}")]
    names = [x509.DNSName("a"), x509.RFC822Name("a@a"), x509.IPAddress(ipaddress.ip_address("::1"))]
    seeds += [(7, Certificate(names=names).der), (7, Certificate().pem)]
    leaf, issuer = Certificate(signer="middle"), authority("middle", "ca")
    seeds += [
        (7, header)
        for header in (
            f"{leaf.base64},{issuer.base64}",
            f":{leaf.base64}:\0:{issuer.base64}:",
            f'By=a;Cert="{quote(leaf.pem)}";Chain="{quote(leaf.pem + issuer.pem)}";Subject="CN=\\"a";DNS=a',
            f"Hash=00;Cert={leaf.base64},Hash=11",
        )
    ]
    seeds += [
        (8, name)
        for name in (
            "CN=a,O=b+OU=c",
            r'subject=cn = "a, b"; OID.2.5.4.97=#0C0161, O=\C3\A9\U00E9\W0001F600\+',
            r"/C=DE/O=a\/b\xC3\xA9/CN=c+UID=d",
        )
    ]
    odd = key("odd").jwk(x="AA" + key("odd").jwk()["x"]) | {"use": None, "alg": "", "d": None}
    odd_set = json.dumps({"keys": [odd, {"x5c": [leaf.base64]}, key("enc").jwk(use="enc"), key("a", "RS256").jwk()]})
    seeds += [(9, odd_set), (2, odd_set), (2, leaf.pem + issuer.pem), (2, leaf.base64)]
    seeds += [(2, json.dumps({"keys": [key("a").jwk()], "skipped": [{"kid": "b", "reason": "c"}]}))]
    seeds += [
        (parser, f'{place}\n{{"a": "[b, c]", "d": ["e", "f"], "hasgroups": true}}')
        for place in ("split(trim(a, '[]'), ', ', `1`)", "join(a, d[::0])", "[@,@]|[@,@][]", "f(a:b)", "!" * 400 + "a")
        for parser in (1, 10)
    ]
    seeds += [(5, each) for each in ("https://rp.example?a#b", "https://stra\u00dfe.example:8/", "http://localhost:3")]
    seeds += [(10, 'a | [?@ == `"b"`]\n{}'), (13, "Quill, Tova, Jr.\0Tova\0"), (13, "A van B\0\0van B")]
    organizations = {"tid": "1", "org": {"slug": "a", "tenant_id": 2}, "teams": [{"id": 1}], "tenants": {"t-1": {}}}
    seeds += [(11, json.dumps(organizations)), (11, '{"orgs": ["a", "b"], "x/org_id": "a", "o": {"id": "c"}}')]
    pem = private_keys.dump(key("a").private).decode()
    seeds += [
        (12, pem),
        (12, json.dumps(pem)),
        (12, json.dumps(key("a").jwk(private=True))),
        (2, json.dumps(leaf.pem.decode())),
    ]
    with tempfile.TemporaryDirectory() as corpus:
        for number, (parser, text) in enumerate(seeds):
            Path(corpus, str(number)).write_bytes(bytes([parser]) + force_bytes(text))
        atheris.Setup(
            [*sys.argv, "-timeout=5", corpus], lambda data: data and PARSERS[data[0] % len(PARSERS)](data[1:])
        )
        atheris.Fuzz()
