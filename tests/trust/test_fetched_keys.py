import gzip
import json
import socket
import ssl
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pytest
import requests
from django.db import connection
from django.test.utils import CaptureQueriesContext

from handoff_rp.internal.trust import discovery, fetch, keysets, registry
from handoff_rp.models import Client, FetchedKeySet, Provider
from tests.support.admin_pages import Operator, errors, url
from tests.support.answers import refused, told_nothing
from tests.support.clients import Backend
from tests.support.idp_keys import restart, signed_by
from tests.support.partner import key
from tests.support.servers import Stub, eventually, free_port, tls

OIDC = "/.well-known/openid-configuration"


@pytest.fixture
def idp(monkeypatch):
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", tls().ca)
    with Stub({"/keys": {"keys": [Backend().idp_key.jwk()]}}) as stub:
        yield stub


@pytest.fixture
def acme(site, idp):
    return Backend().register(jwks=None, jwks_uri=idp.url + "/keys")


def settle(backend):
    """Let a fetch that is under way finish, and be taken over."""
    eventually(lambda: not any(thread.name == "handoff-keys" for thread in threading.enumerate()))
    return backend.exchange()


def problem(url):
    with pytest.raises(fetch.FetchError) as caught:
        fetch.get_object(url, fetch.deadline())
    return str(caught.value)


@pytest.mark.spec("handoff", "3.1/idp-jwks", "1.1/stateless")
def test_keys_are_fetched_once_under_our_own_name_whatever_the_server_says_of_caching(acme, idp):
    body = json.dumps(idp.routes["/keys"])
    idp.routes["/keys"] = lambda handler: handler.answer(200, body, headers={"Cache-Control": "no-cache, max-age=0"})
    for _ in range(3):
        assert acme.sign_in().get("/reports/function/").status_code == 200
    assert [request.headers["User-Agent"] for request in idp.seen] == ["django-handoff-rp"]


def test_a_clients_keys_are_fetched_too(site, idp):
    partner = Backend()
    idp.routes["/client"] = {"keys": [partner.client_key.jwk()]}
    assert partner.register(client={"jwks": None, "jwks_uri": idp.url + "/client"}).exchange().status_code == 200


@pytest.mark.parametrize("kid", ["new", "acme-idp", None])
def test_a_new_key_works_after_ten_seconds_and_invented_ids_cause_no_more_fetches(acme, idp, clock, kid):
    acme.token()
    new = key(kid, "RS256", 2056)
    idp.routes["/keys"] = {"keys": [new.jwk()]}
    for number in range(10):
        refused(signed_by(acme, key(f"invented-{number}")), "invalid_request", "unknown key")
    assert len(idp.seen) == 1
    clock.shift(10)
    assert signed_by(acme, new).status_code == 200
    refused(acme.exchange())
    assert len(idp.seen) == 2


def test_a_withdrawn_key_stops_at_the_next_refresh(acme, idp, clock):
    acme.token()
    idp.routes["/keys"] = {"keys": []}
    clock.shift(290)
    acme.token()
    clock.shift(11)
    acme.exchange()
    refused(settle(acme), "invalid_request", "unknown key")


@pytest.mark.parametrize(
    "fault", [(500, '{"keys": []}'), (200, "<html>"), (200, '{"error": "x"}'), (200, '{"keys": 1}')]
)
def test_the_last_good_keys_serve_for_a_day_of_outage_and_through_a_restart(acme, idp, clock, caplog, fault):
    acme.token()
    idp.routes["/keys"] = lambda handler: handler.answer(*fault)
    for shift in (301, 23 * 3600):
        clock.shift(shift)
        restart()
        assert (acme.exchange().status_code, settle(acme).status_code) == (200, 200)
    assert "keys_unreachable" in caplog.text
    told_nothing(signed_by(acme, key("new")), "temporarily_unavailable", 503)
    clock.shift(3600)
    told_nothing(acme.exchange(), "temporarily_unavailable", 503)


def test_a_hanging_fetch_is_the_only_one_and_holds_up_no_known_key(acme, idp, clock, monkeypatch):
    monkeypatch.setattr(keysets, "_SLOW", 5)  # however busy this machine is
    acme.token()
    release, new = threading.Event(), key("new")
    body = json.dumps({"keys": [new.jwk()]})
    idp.routes["/keys"] = lambda handler: release.wait(20) and handler.answer(200, body)
    clock.shift(301)

    def with_new_key():
        try:
            return signed_by(acme, new).status_code
        finally:
            connection.close()

    with ThreadPoolExecutor(3) as pool:
        waiting = [pool.submit(with_new_key) for _ in range(3)]
        eventually(lambda: len(idp.seen) == 2)
        assert acme.exchange().status_code == 200
        assert not any(each.done() for each in waiting)
        release.set()
    assert ([each.result() for each in waiting], len(idp.seen)) == ([200] * 3, 2)


def test_a_redirect_is_followed_to_https_only(idp):
    with Stub({"/keys": {}}, secure=False) as plain:
        for path, target in (("/moved", "/keys"), ("/down", plain.url + "/keys"), ("/loop", "/loop")):
            idp.routes[path] = lambda handler, target=target: handler.answer(302, headers={"Location": target})
        assert fetch.get_object(idp.url + "/moved", fetch.deadline()) == idp.routes["/keys"]
        assert "only https" in problem(idp.url + "/down")
        assert "only https" in problem(plain.url + "/keys")
        assert "redirects" in problem(idp.url + "/loop")
        assert plain.seen == []


def test_plain_http_to_loopback_needs_the_setting_and_debug(configure, settings):
    with Stub({"/keys": {}}, secure=False) as plain:
        configure(ALLOW_INSECURE_LOOPBACK=True)
        assert "only https" in problem(plain.url + "/keys")
        settings.DEBUG = True
        assert fetch.get_object(plain.url + "/keys", fetch.deadline()) == {}


def test_an_untrusted_certificate_is_refused(idp, monkeypatch):
    monkeypatch.delenv("REQUESTS_CA_BUNDLE")
    assert "REQUESTS_CA_BUNDLE" in problem(idp.url + "/keys")


@pytest.mark.parametrize("wording", ["self-signed", "self signed"], ids=["OpenSSL 3", "OpenSSL 1.1"])
def test_the_operator_is_told_how_to_trust_a_self_signed_certificate(monkeypatch, wording):
    def fail(*arguments):
        raise requests.exceptions.SSLError(f"certificate verify failed: {wording} certificate in certificate chain")

    monkeypatch.setattr(fetch, "_download", fail)
    assert problem("https://localhost/keys").endswith("from a private CA, set REQUESTS_CA_BUNDLE")


@pytest.mark.spec("handoff", "6.6/tls-version")
@pytest.mark.filterwarnings("ignore:ssl.TLSVersion")
def test_tls_before_1_2_is_refused(idp):
    idp.context.set_ciphers("ALL:@SECLEVEL=0")
    idp.context.minimum_version, idp.context.maximum_version = ssl.TLSVersion.TLSv1, ssl.TLSVersion.TLSv1_1
    assert "TLS failed" in problem(idp.url + "/keys")


def test_the_size_is_capped_after_decompression(idp):
    bomb = gzip.compress(b'{"a": "' + b"0" * 20_000_000 + b'"}')
    idp.routes["/bomb"] = lambda handler: handler.answer(200, bomb, headers={"Content-Encoding": "gzip"})
    assert "larger than 512 KB" in problem(idp.url + "/bomb")


@pytest.mark.parametrize("opening", [b"HTTP/1.1 200 OK\r\nX-Slow: ", b"HTTP/1.1 200 OK\r\n\r\n"])
def test_a_server_that_drips_is_cut_off_at_the_deadline(idp, opening):
    def drip(handler):
        handler.wfile.write(opening)
        for _ in range(400):
            handler.wfile.write(b" ")
            time.sleep(0.05)
        finished.set()

    finished, idp.routes["/drip"] = threading.Event(), drip
    with pytest.raises(fetch.FetchError, match="no full answer"):
        fetch.get_object(idp.url + "/drip", time.monotonic() + 0.5)
    assert not finished.is_set()


@pytest.mark.parametrize("location", ["/realm" + OIDC, "/.well-known/oauth-authorization-server/realm"])
def test_with_no_keys_given_they_are_found_by_discovery(site, idp, location):
    partner = Backend()
    partner.issuer = idp.url + "/realm/"
    idp.routes[location] = {"issuer": partner.issuer, "jwks_uri": idp.url + "/keys"}
    assert partner.register(jwks=None).exchange().status_code == 200


def test_discovery_believes_only_the_issuers_own_https_document(idp):
    for document, words in (
        ({"issuer": "https://other.example"}, "names the issuer"),
        ({"jwks_uri": "http://a/"}, "https"),
    ):
        idp.routes[OIDC] = {"issuer": idp.url, "jwks_uri": idp.url + "/keys"} | document
        with pytest.raises(fetch.FetchError, match=words):
            discovery.discover(idp.url, fetch.deadline())
    idp.routes[OIDC] = {"issuer": idp.url, "jwks_uri": idp.url + "/keys", "access_token_issuer": "http://fs/trust"}
    assert discovery.discover(idp.url + "/", fetch.deadline(), exact=False).access_token_issuer == "http://fs/trust"


def test_only_one_request_waits_out_a_slow_fetch(acme, idp, clock, monkeypatch):
    monkeypatch.setattr(keysets, "_SLOW", 0.1)
    acme.token()
    release, new = threading.Event(), key("new")
    idp.routes["/keys"] = lambda handler: release.wait(20) and handler.answer(200, json.dumps({"keys": [new.jwk()]}))
    clock.shift(10)
    with ThreadPoolExecutor(3) as pool:
        waiting = [pool.submit(lambda: (signed_by(acme, new).status_code, connection.close())[0]) for _ in range(3)]
        eventually(lambda: sum(each.done() for each in waiting) >= 2)
        release.set()
    assert sorted(each.result() for each in waiting) == [200, 503, 503]


def test_a_dead_key_server_is_asked_once_in_ten_seconds_and_workers_share_a_fetch(acme, idp, clock):
    acme.token()
    restart()
    refused(signed_by(acme, key("invented")))
    assert len(idp.seen) == 1
    clock.shift(10)
    del idp.routes["/keys"]
    assert {signed_by(acme, key("invented")).status_code for _ in range(5)} == {503}
    assert len(idp.seen) == 2


def test_the_stored_keys_are_each_urls_own_and_its_latest(acme, idp, clock):
    """A worker that starts while the key servers are down has only these."""
    globex, newer = Backend("globex"), key("newer")
    idp.routes["/globex"] = {"keys": [globex.idp_key.jwk()]}
    assert globex.register(jwks=None, jwks_uri=idp.url + "/globex").token() and acme.token()
    clock.shift(20)
    idp.routes["/keys"] = {"keys": [newer.jwk()]}
    assert signed_by(acme, newer).status_code == 200
    idp.routes.clear()
    restart()
    answers = [signed_by(backend, signer) for backend in (acme, globex) for signer in (newer, backend.idp_key)]
    assert [answer.status_code == 200 for answer in answers] == [True, False, False, True]


def test_a_strangers_url_gets_neither_an_operators_stored_keys_nor_a_proxy(acme, idp, monkeypatch):
    acme.token()
    stranger = Client(jwks_uri=idp.url + "/keys", self_registered=True)
    assert keysets.known_keys(stranger).keys == ()
    restart()
    assert keysets.known_keys(Client(jwks_uri=stranger.jwks_uri)).keys
    monkeypatch.setattr(fetch, "is_public", lambda host: host == "127.0.0.1")
    with Stub(secure=False) as proxy:
        for name, value in {"https_proxy": proxy.url, "no_proxy": "", "NO_PROXY": ""}.items():
            monkeypatch.setenv(name, value)
        assert keysets.location(stranger).download()
        with pytest.raises(fetch.FetchError, match="ProxyError"):
            keysets.Location(stranger.jwks_uri).download()


def test_discovery_in_use_takes_no_issuer_that_differs_by_a_slash(idp):
    idp.routes[OIDC] = {"issuer": idp.url + "/", "jwks_uri": idp.url + "/keys"}
    with pytest.raises(fetch.FetchError, match="names the issuer"):
        discovery.discover(idp.url, fetch.deadline())


def test_a_slow_worker_does_not_store_its_keys_over_newer_ones(acme, monkeypatch):
    acme.token()
    FetchedKeySet.objects.update(jwks={"keys": []}, fetched_at=time.time() + 60)
    restart()
    monkeypatch.setattr(keysets._RemoteKeys, "load", lambda remote: None)  # it looked before the other had written
    assert (acme.exchange().status_code, FetchedKeySet.objects.get().jwks) == (200, {"keys": []})


def held_up(monkeypatch, owner, name):
    """The first call of this function waits until the second event is set."""
    reached, release, original = threading.Event(), threading.Event(), getattr(owner, name)

    def slow(*args, **kwargs):
        if not reached.is_set():
            reached.set()
            release.wait(20)
        return original(*args, **kwargs)

    monkeypatch.setattr(owner, name, slow)
    return reached, release


def test_a_thread_that_waits_to_read_the_stored_keys_holds_up_no_other(acme, idp, clock, monkeypatch):
    """It may be waiting for a pooled connection, which the other thread holds."""
    acme.token()
    clock.shift(301)
    reached, release = held_up(monkeypatch, keysets._RemoteKeys, "load")
    with ThreadPoolExecutor(2) as pool:
        try:
            slow = pool.submit(lambda: (acme.exchange().status_code, connection.close())[0])
            assert reached.wait(5)
            assert pool.submit(lambda: (acme.exchange().status_code, connection.close())[0]).result(5) == 200
        finally:
            release.set()
    assert (slow.result(), len(idp.seen)) == (200, 2)


def test_a_slow_read_of_the_stored_keys_brings_back_no_withdrawn_key(acme, idp, clock, monkeypatch):
    acme.token()
    FetchedKeySet.objects.update(fetched_at=time.time() + 1)  # by another worker
    clock.shift(20)
    newer, provider = key("newer"), registry.find_provider("acme")
    idp.routes["/keys"] = {"keys": [newer.jwk()]}
    reached, release = held_up(monkeypatch, keysets.key_sets, "load")
    with ThreadPoolExecutor(1) as pool:
        pool.submit(lambda: (keysets.known_keys(provider), connection.close()))
        assert reached.wait(5)
        answer = signed_by(acme, newer)
        release.set()
    assert answer.status_code == 200
    refused(acme.exchange(), "invalid_request", "unknown key")


@contextmanager
def dead_address(host, port, kind):
    """An address that drops every packet, as a full queue of connections does, or one that accepts and stays silent."""
    with socket.create_server((host, port), backlog=0 if kind == "drops" else 8), ExitStack() as fillers:
        for _ in range(3 if kind == "drops" else 0):
            filler = fillers.enter_context(socket.socket())
            filler.setblocking(False)
            filler.connect_ex((host, port))
        yield


@pytest.mark.parametrize("kind", ["drops", "is silent"])
def test_the_next_address_is_tried_in_time_if_the_first_is_dead(site, idp, monkeypatch, kind):
    port, resolve = idp.server.server_port, socket.getaddrinfo

    def resolver(host, *arguments, **options):
        addresses = ["127.0.0.3", "127.0.0.1"] if host == "keys.localhost" else [host]
        return [found for each in addresses for found in resolve(each, *arguments, **options)]

    monkeypatch.setattr(socket, "getaddrinfo", resolver)
    partner = Backend().register(jwks=None, jwks_uri=f"https://keys.localhost:{port}/keys")
    with dead_address("127.0.0.3", port, kind):
        assert partner.exchange().status_code == 200
    assert idp.seen[0].headers["Host"] == f"keys.localhost:{port}"


def test_many_dead_addresses_of_one_family_do_not_come_before_the_other(monkeypatch):
    six = [(socket.AF_INET6, socket.SOCK_STREAM, 6, "", (f"2001:db8::{n}", 443, 0, 0)) for n in range(8)]
    four = [(socket.AF_INET, socket.SOCK_STREAM, 6, "", ("192.0.2.1", 443))]
    monkeypatch.setattr(socket, "getaddrinfo", lambda *arguments, **options: six + four)
    assert fetch._resolve("keys.example", 443)[:3] == [("2001:db8::0", 443), ("192.0.2.1", 443), ("2001:db8::1", 443)]


def test_a_failed_fetch_names_its_cause(idp, monkeypatch):
    assert "Connection refused" in problem(f"https://127.0.0.1:{free_port()}/")
    with Stub({"/": {}}, host="127.0.0.4") as misnamed:
        said = problem(misnamed.url)
    assert ("mismatch" in said, "private CA" in said) == (True, False)


def test_invented_key_ids_cause_no_query_for_the_stored_keys(acme):
    acme.token()
    with CaptureQueriesContext(connection) as queries:
        refused(signed_by(acme, key("invented")), "invalid_request", "unknown key")
    assert [query for query in queries if FetchedKeySet._meta.db_table in query["sql"]] == []


def test_a_request_that_another_has_overtaken_does_not_ask_a_failing_key_server_again(acme, idp, monkeypatch):
    load, statuses = keysets._RemoteKeys.load, []

    def overtaken(remote):
        monkeypatch.setattr(keysets._RemoteKeys, "load", load)
        statuses.append(acme.exchange().status_code)
        load(remote)

    idp.routes.clear()
    monkeypatch.setattr(keysets._RemoteKeys, "load", overtaken)
    statuses.append(acme.exchange().status_code)
    assert (statuses, len(idp.seen)) == ([503, 503], 1)


def test_a_stored_issuer_that_is_not_https_is_not_asked_for_its_keys(acme, caplog):
    with Stub(secure=False) as plain:
        acme.issuer = plain.url
        Provider.objects.update(issuer=plain.url, jwks_uri="")
        told_nothing(acme.exchange(), "temporarily_unavailable", 503)
    assert "discovery needs an https issuer" in caplog.text
    assert plain.seen == []


@pytest.mark.parametrize(("member", "said"), [("issuer", "names the issuer 7"), ("jwks_uri", "no https jwks_uri")])
def test_metadata_with_a_number_for_a_url_is_a_form_error(site, idp, member, said):
    idp.routes[OIDC] = {"issuer": idp.url, "jwks_uri": idp.url + "/keys", member: 7}
    fields = {"slug": "acme", "issuer": idp.url, "audience": "https://rp.example/", "fixed_tenant": "acme"}
    assert said in errors(Operator().save(url("provider_add"), fields))["issuer"]


def test_a_url_with_no_port_means_443(idp, monkeypatch):
    asked_for, resolve = [], socket.getaddrinfo

    def resolver(host, port, *arguments, **options):
        asked_for.append((host, port))
        return resolve("127.0.0.1", idp.server.server_port, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", resolver)
    assert fetch.get_object("https://keys.localhost/keys", fetch.deadline()) == idp.routes["/keys"]
    assert (asked_for[0], idp.seen[0].headers["Host"]) == (("keys.localhost", 443), "keys.localhost")


def test_a_name_with_no_address_is_a_failed_connection(monkeypatch):
    monkeypatch.setattr(socket, "getaddrinfo", lambda *arguments, **options: [])
    said = problem("https://keys.localhost/keys")
    assert "the connection failed" in said
    assert "the host has no address" in said


def test_an_unexpected_error_in_a_fetch_is_an_outage(acme, monkeypatch, caplog):
    monkeypatch.setattr(fetch, "_download", lambda *arguments: 1 / 0)
    told_nothing(acme.exchange(), "temporarily_unavailable", 503)
    assert "the keys cannot be fetched: ZeroDivisionError" in caplog.text
