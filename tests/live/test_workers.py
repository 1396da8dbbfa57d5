"""Several gunicorn workers on one database. Each test chooses the worker, by a connection that is kept open to it."""

import re
import secrets
import sqlite3
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from http.cookiejar import DefaultCookiePolicy

import jwt
import pytest

from tests.settings import MIDDLEWARE
from tests.support.idp_messages import DISABLED, LOGOUT, REVOKED
from tests.support.partner import Partner
from tests.support.portal import add_superuser, browser_site
from tests.support.servers import eventually, https

pytestmark = pytest.mark.slow
WORKERS = 3
PROMISED = 5  # seconds, in which an ending reaches every worker


class Line:
    """A connection to one worker. It keeps no cookies."""

    def __init__(self, live):
        self.url, self.http = live.url, https()
        self.http.cookies.set_policy(DefaultCookiePolicy(allowed_domains=[]))
        self.worker = self.http.get(f"{self.url}/plain/").headers["X-Worker"]

    def send(self, method, path, **options):
        response = self.http.request(method, self.url + path, allow_redirects=False, timeout=60, **options)
        assert response.headers["X-Worker"] == self.worker
        return response

    def exchange(self, partner, **claims):
        return self.send("POST", "/oauth2/token", data=partner.exchange_form(claims))

    def token(self, partner, **claims):
        response = self.exchange(partner, **claims)
        assert response.status_code == 200, response.text
        return response.json()["access_token"]

    def ask_for_code(self, token):
        return self.send("POST", "/session/code", headers={"Authorization": f"Bearer {token}"})

    def code(self, token):
        response = self.ask_for_code(token)
        assert response.status_code == 200, response.text
        return response.json()["handoff_code"]

    def redeem(self, code):
        return self.send("POST", "/session/redeem", json={"code": code}, headers={"Origin": self.url})

    def sign_in(self, token):
        response = self.redeem(self.code(token))
        assert response.status_code == 200, response.text
        return response.cookies.get_dict()

    def info(self, cookies):
        return self.send("GET", "/session/info", cookies=cookies)


@contextmanager
def workers(folder, store="database"):
    """A site, with ``lines``: two connections to each worker, the first three to different ones."""
    settings = {"MIDDLEWARE": ["tests.site.browser_urls.name_worker", *MIDDLEWARE]}
    live = browser_site(folder, workers=WORKERS, store=store, settings=settings)
    live.env["GUNICORN_CMD_ARGS"] = "--keep-alive 600"
    live.acme = Partner("acme", live.url)
    live.register(live.acme.entry())
    with live:
        found, opened = {}, []

        def connect_more():
            # Several at once, as an idle worker that is quick to wake would take each single one.
            for line in together(lambda _: Line(live), range(6)):
                opened.append(line)
                found.setdefault(line.worker, []).append(line)
            return len(found) == WORKERS and all(len(lines) > 1 for lines in found.values())

        try:
            eventually(connect_more, 60, "two connections to each worker")
            live.lines = [lines[number] for number in (0, 1) for lines in found.values()]
            yield live
            assert "Traceback" not in live.log()
        finally:
            for line in opened:
                line.http.close()


def together(action, *columns):
    rows = list(zip(*columns, strict=True))
    start = threading.Barrier(len(rows))

    def run(row):
        start.wait()
        return action(*row)

    with ThreadPoolExecutor(len(rows)) as pool:
        return list(pool.map(run, rows))


def count(live, table):
    with closing(sqlite3.connect(live.database, timeout=30)) as database:
        return database.execute(f"SELECT count(*) FROM {table}").fetchone()[0]


def kid_of(token):
    return jwt.get_unverified_header(token)["kid"]


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    with workers(tmp_path_factory.mktemp("site")) as site:
        yield site


@pytest.fixture(scope="module", params=["database", "redis"])
def on_each_store(request, tmp_path_factory):
    if request.param == "database":
        yield request.getfixturevalue("live")
        return
    with workers(tmp_path_factory.mktemp("site"), "redis") as site:
        yield site


def test_workers_that_start_together_make_one_signing_key(tmp_path):
    with workers(tmp_path) as live:
        assert count(live, "handoff_rp_signingkey") == 0
        tokens = together(lambda line: line.token(live.acme), live.lines)
        assert len({kid_of(token) for token in tokens}) == count(live, "handoff_rp_signingkey") == 1


@pytest.mark.spec("handoff", "4.1/single-use")
def test_a_race_for_one_code_gives_one_session(on_each_store):
    live = on_each_store
    before, token = count(live, "handoff_rp_handoffsession"), live.lines[0].token(live.acme)
    for _ in range(10):
        answers = together(Line.redeem, live.lines, [live.lines[0].code(token)] * len(live.lines))
        outcomes = Counter((answer.status_code, "sessionid" in answer.cookies) for answer in answers)
        assert outcomes == {(200, True): 1, (400, False): len(answers) - 1}
    assert count(live, "handoff_rp_handoffsession") == before + 10


def test_a_race_with_one_client_assertion_gives_one_token(on_each_store):
    live = on_each_store
    for _ in range(5):
        forms = [live.acme.exchange_form()] * len(live.lines)
        answers = together(lambda line, form: line.send("POST", "/oauth2/token", data=form), live.lines, forms)
        assert Counter(answer.status_code for answer in answers) == {200: 1, 401: len(answers) - 1}


def test_one_persons_first_handoffs_together_give_one_user(live):
    for number in range(4):
        before, token = count(live, "auth_user"), live.lines[0].token(live.acme, sub=f"newcomer-{number}")
        answers = together(Line.redeem, live.lines, [line.code(token) for line in live.lines])
        assert [answer.status_code for answer in answers] == [200] * len(answers)
        users = {live.lines[0].send("GET", "/whoami/", cookies=each.cookies).json()["user"] for each in answers}
        assert len(users) == 1
        assert None not in users
        assert count(live, "auth_user") == before + 1


def test_no_request_fails_while_keys_are_rotated(live):
    stop, signed_with = threading.Event(), {line.worker: [] for line in live.lines}
    early = live.lines[0].token(live.acme)

    def keep_busy(line, neighbour):
        while not stop.wait(0.05):
            token = line.token(live.acme)
            signed_with[line.worker].append(kid_of(token))
            # Another worker must know the key at once, and publish it.
            assert neighbour.info(neighbour.sign_in(token)).status_code == 200
            assert kid_of(token) in neighbour.send("GET", "/oauth2/jwks").text

    def all_sign_with(kid):
        eventually(lambda: any(job.done() for job in jobs) or all(kids[-1:] == [kid] for kids in signed_with.values()))

    with ThreadPoolExecutor(WORKERS) as pool:
        jobs = [pool.submit(keep_busy, live.lines[n], live.lines[WORKERS + (n + 1) % WORKERS]) for n in range(WORKERS)]
        try:
            all_sign_with(kid_of(early))
            waiting = live.manage("handoff_keys", "rotate").stdout.split()[0]
            with https() as http:
                assert waiting in http.get(f"{live.url}/oauth2/jwks").text
            # Bring its turn, ten minutes off, to two seconds from now.
            live.manage("shell", "-c", BRING_FORWARD)
            all_sign_with(waiting)
            at_once = live.manage("handoff_keys", "rotate", "--now").stdout.split()[0]
            all_sign_with(at_once)
        finally:
            stop.set()
            for job in jobs:
                job.result()
    for kids in signed_with.values():
        assert list(dict.fromkeys(kids)) == [kid_of(early), waiting, at_once]
    assert [line.ask_for_code(early).status_code for line in live.lines] == [200] * len(live.lines)


BRING_FORWARD = """
import time
from django.db import transaction
from handoff_rp.internal.trust import registry
from handoff_rp.models import SigningKey
then, soon = SigningKey.objects.last().signs_from, time.time() + 2
with transaction.atomic():
    SigningKey.objects.filter(signs_from=then).update(signs_from=soon)
    SigningKey.objects.filter(signs_until=then).update(signs_until=soon)
    registry.invalidate()
"""


def from_idp(partner, typ, events, **claims):
    usual = {"iss": partner.issuer, "aud": f"{partner.rp}/", "iat": int(time.time()), "jti": secrets.token_hex(8)}
    return partner.idp_key.sign(usual | {"events": events} | claims, typ=typ)


def back_channel(**claims):
    def end(live, partner, token, cookies):
        form = {"logout_token": from_idp(partner, "logout+jwt", {LOGOUT: {}}, **claims)}
        assert live.lines[0].send("POST", f"/providers/{partner.slug}/logout", data=form).status_code == 200

    return end


def event(kind):
    def end(live, partner, token, cookies):
        subject = {"format": "iss_sub", "iss": partner.issuer, "sub": "alice"}
        body = from_idp(partner, "secevent+jwt", {kind: {}}, sub_id=subject)
        headers = {"Content-Type": "application/secevent+jwt"}
        assert live.lines[0].send("POST", f"/providers/{partner.slug}/events", data=body, headers=headers).ok

    return end


def own_logout(path):
    def end(live, partner, token, cookies):
        headers = {"Origin": live.url, "X-CSRFToken": cookies["csrftoken"]}
        assert live.lines[0].send("POST", path, cookies=cookies, headers=headers).status_code == 200

    return end


def revocation(live, partner, token, cookies):
    assert live.lines[0].send("POST", "/oauth2/revoke", data={"token": token, **partner.credentials()}).ok


def by_command(live, partner, token, cookies):
    live.manage("handoff_sessions", "end", "--provider", partner.slug)


def in_admin(live, partner, token, cookies):
    with https() as admin:

        def post(path, **fields):
            fields["csrfmiddlewaretoken"] = admin.cookies["csrftoken"]
            return admin.post(live.url + path, fields, headers={"Origin": live.url}).text

        sessions = f"/admin/handoff_rp/handoffsession/?provider={partner.slug}"
        admin.get(f"{live.url}/admin/login/")
        listing = post("/admin/login/", username="root", password=add_superuser(live), next=sessions)
        [row] = re.findall(r'name="_selected_action" value="(.+?)"', listing)
        assert "Ended 1 session" in post(sessions, action="end", _selected_action=row)


def by_key(live, partner, token, cookies):
    live.manage("handoff_keys", "revoke", kid_of(token))


def by_import(**members):
    return lambda live, partner, token, cookies: live.register(partner.entry(**members))


# The way of ending, and whether it also stops a new exchange of the IdP's token from before.
ENDINGS = {
    "logout": (own_logout("/session/logout"), False),
    "django-logout": (own_logout("/sign-out/"), False),
    "revocation": (revocation, False),
    "logout-by-sub": (back_channel(sub="alice"), True),
    "logout-by-sid": (back_channel(sid="at-the-idp"), True),
    "session-revoked": (event(REVOKED), True),
    "account-disabled": (event(DISABLED), True),
    "admin": (in_admin, False),
    "command": (by_command, False),
    "provider-disabled": (by_import(enabled=False), True),
    "client-disabled": (by_import(client={"enabled": False}), True),
    "tenant-removed": (by_import(tenants={"t-2": "labs"}), True),
    "subject-denied": (by_import(denied_subjects=["alice"]), True),
    "key-revoked": (by_key, False),
}


@pytest.fixture(scope="module")
def partners(live):
    named = {name: Partner(name, live.url) for name in ENDINGS}
    for partner in named.values():
        partner.idp_key = live.acme.idp_key  # RSA keys are slow to make
    live.register(*(partner.entry() for partner in named.values()))
    return named


@pytest.mark.spec("handoff", "6.9/revocation")
@pytest.mark.parametrize("name", ENDINGS)
def test_each_way_of_ending_reaches_every_worker(live, partners, name):
    partner, (end, stops_exchange), lines = partners[name], ENDINGS[name], live.lines[:WORKERS]
    login = {"sid": "at-the-idp", "iat": int(time.time()) - 10}
    token = [line.token(partner, **login) for line in lines][-1]  # each worker now has its copy of the trust
    cookies, codes = lines[0].sign_in(token), [line.code(token) for line in lines]
    assert [line.info(cookies).status_code for line in lines] == [200] * WORKERS

    end(live, partner, token, cookies)
    promised_by = time.monotonic() + PROMISED

    for line in lines if stops_exchange else ():
        # Judged by when the request is sent, so a slow machine cannot fail this.
        while (sent := time.monotonic()) and line.exchange(partner, **login).status_code == 200:
            assert sent < promised_by
            time.sleep(0.1)
    for line, code in zip(reversed(lines), codes, strict=True):
        assert line.info(cookies).status_code == 401
        assert line.ask_for_code(token).status_code == 401
        assert line.redeem(code).status_code == 400
