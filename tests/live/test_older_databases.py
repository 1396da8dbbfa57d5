"""Databases as sites have them: usernames that ignore case on PostgreSQL, and MariaDB tables from before utf8mb4."""

import pytest

from tests.support.infrastructure import PostgreSQL
from tests.support.live_handoffs import client_of, follow
from tests.support.partner import Partner
from tests.support.servers import LiveSite
from tests.support.services import mariadb_database

pytestmark = pytest.mark.slow

IGNORE_CASE = """
CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
DROP INDEX auth_user_username_6821ab7c_like;
ALTER TABLE auth_user ALTER username TYPE varchar(150) COLLATE caseless;
INSERT INTO auth_user (username, password, first_name, last_name, email, is_superuser, is_staff, is_active, date_joined)
VALUES ('0123456789abcdef0123-acme', 'their own', '', '', '', false, false, true, now()),
       ('Mary-Ann', 'her own', '', '', '', true, true, true, now());
INSERT INTO handoff_rp_identity (key, subject, follows_provider, user_id, provider_id)
VALUES ('k', 'alice', false, 1, 1);
"""
SEARCH = """
from django.contrib.auth.models import User
from django.test import Client
client = Client()
client.force_login(User.objects.get(username="mary-ann"))
for page in ("rp/identity", "rp/handoffsession", "authorize/grant", "firstparty/passkey"):
    print(client.get(f"/admin/handoff_{page}/?q=ABCDEF").context_data["cl"].result_count)
"""


def test_usernames_with_a_nondeterministic_collation(tmp_path):
    with PostgreSQL() as server:
        database = {"ENGINE": "django.db.backends.postgresql", "NAME": "postgres", "USER": "postgres"}
        site = LiveSite(
            tmp_path, settings={"DATABASES": {"default": database | {"HOST": "127.0.0.1", "PORT": server.port}}}
        )
        site.register(Partner("acme", site.url).entry())
        site.manage("migrate", "handoff_rp", "0002")
        with server.connect() as connection:
            connection.execute(IGNORE_CASE)
        site.manage("migrate")
        assert server.query("SELECT user_id, is_partners FROM handoff_rp_userorigin") == [(1, True)]
        assert site.manage("shell", "--no-imports", "-c", SEARCH).stdout.split() == ["1", "0", "0", "0"]


NAMES = """
from django.contrib.auth.models import User
print(ascii(list(User.objects.values_list("first_name", "last_name", "email"))))
"""
FAMILY = "\U0001f469\u200d\U0001f467"


@pytest.mark.parametrize(
    ("charset", "options", "kept"),
    [
        ("utf8mb3", {}, ("Tova", "Dvo\u0159\u00e1k \u7530")),
        ("utf8mb4", {"charset": "utf8"}, ("Tova", "Dvo\u0159\u00e1k \u7530")),
        ("latin1", {}, ("Tova", "Dvor\u00e1k")),
        ("utf8mb4", {}, ("Tova\U0001f389", f"Dvo\u0159\u00e1k {FAMILY} \u7530")),
    ],
    ids=["utf8mb3", "a utf8mb3 connection", "latin1", "utf8mb4"],
)
def test_a_name_is_kept_as_far_as_its_column_can_hold_it(tmp_path, charset, options, kept):
    with (
        mariadb_database(charset) as database,
        LiveSite(tmp_path, settings={"DATABASES": {"default": database | {"OPTIONS": options}}}) as site,
    ):
        acme = Partner(rp=site.url)
        site.register(acme.entry(tenants=None, any_tenant=True))
        for name in ("Tova\U0001f382", f"Tova\U0001f389 Dvo\u0159\u00e1k {FAMILY} \u7530"):  # made, and then changed
            token = acme.subject_token(name=name, email="tova@acme.example", tenant_id="\U0001f680")
            browser = follow(site, client_of(site, acme).handoff_url(token))
            assert browser.get(f"{site.url}/whoami/").json()["tenant_id"] == "acme:\U0001f680"
        assert site.manage("shell", "--no-imports", "-c", NAMES).stdout.strip() == ascii([(*kept, "tova@acme.example")])
