"""Make one site's tables and fill them."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import django
from django.conf import settings
from django.contrib.auth.hashers import make_password
from django.core.management import call_command
from django.db import connection, models

from bench.world import AUDIENCE, ORIGIN, PASSWORD, Site, client_id, issuer


def sql(statement: str, *values: object) -> list[tuple[Any, ...]]:
    with connection.cursor() as cursor:
        cursor.execute(statement, values or None)
        return cursor.fetchall() if cursor.description else []


@contextmanager
def unindexed(table: str) -> Iterator[None]:
    """A million rows go in several times faster if their indexes and constraints are made afterwards."""
    constraints = sql(
        "SELECT conname, pg_get_constraintdef(oid) FROM pg_constraint "
        "WHERE conrelid = %s::regclass AND contype IN ('p', 'f')",
        table,
    )
    for name, _ in constraints:
        sql(f'ALTER TABLE {table} DROP CONSTRAINT "{name}"')
    indexes = sql(
        "SELECT indexname, indexdef FROM pg_indexes WHERE (schemaname, tablename) = (current_schema, %s)", table
    )
    for name, _ in indexes:
        sql(f'DROP INDEX "{name}"')
    yield
    for name, definition in constraints:
        sql(f'ALTER TABLE {table} ADD CONSTRAINT "{name}" {definition}')
    for _, definition in indexes:
        sql(definition)


def fill(model: type[models.Model], count: int, **given: str) -> None:
    """Rows 0 to ``count`` - 1. ``given`` holds SQL in terms of ``n``; other columns get their defaults."""
    fields = [field for field in model._meta.concrete_fields if field.column not in given and not field.primary_key]
    defaults = [field.get_db_prep_save(field.get_default(), connection) for field in fields]
    columns = ", ".join(f'"{column}"' for column in [*given, *(field.column for field in fields)])
    values = ", ".join([*given.values(), *["%s"] * len(fields)])
    sql(
        f"INSERT INTO {model._meta.db_table} ({columns}) SELECT {values} FROM generate_series(0, {count - 1}) n",
        *defaults,
    )


def people(site: Site) -> None:
    from django.contrib.auth.models import User

    fill(
        User,
        site.people,
        username="'person' || n",
        password=f"'{make_password(PASSWORD)}'",
        first_name="'Person'",
        last_name="n",
        email="'person' || n || '@partner.example'",
    )


def trust(site: Site, keys: dict[str, Any]) -> None:
    """All providers have the same two keys. A worker cannot tell: it parses and keeps each row's own copy."""
    from handoff_rp.internal.text import digest
    from handoff_rp.internal.tokens import signing_keys
    from handoff_rp.models import Client, Identity, Provider

    providers = Provider.objects.bulk_create(
        Provider(
            slug=f"p{n}",
            issuer=issuer(n),
            jwks=keys["idp"],
            audience=AUDIENCE,
            tenants={"t-1": f"p{n}"},
            allowed_perms=["reports:*", "records:write"],
        )
        for n in range(site.providers)
    )
    Client.objects.bulk_create(
        Client(provider=provider, client_id=client_id(n), key=digest(client_id(n)), jwks=keys["client"])
        for n, provider in enumerate(providers)
    )
    Identity.objects.bulk_create(
        (
            Identity(
                key=digest(f"p{n % site.providers}:person{n}"),
                provider_id=providers[n % site.providers].pk,
                subject=f"person{n}",
                user_id=n + 1,
                follows_provider=True,
                tenants=[f"p{n % site.providers}"],
                email=f"person{n}@partner.example",
                name=f"Person {n}",
            )
            for n in range(site.people)
        ),
        batch_size=5000,
    )
    signing_keys.ensure_key()


def sessions(site: Site) -> None:
    """Live ones, ten to a person, in our table and in Django's."""
    from django.contrib.sessions.models import Session

    from handoff_rp.models import HandoffSession

    now, person = "extract(epoch FROM now())", f"mod(n, {site.people})"
    claims = {"iss": ORIGIN, "aud": AUDIENCE, "jti": "0" * 56, "scope": "handoff", "perms": ["reports:read"]}
    with unindexed(HandoffSession._meta.db_table):
        fill(
            HandoffSession,
            site.sessions,
            code_digest="encode(sha256(int4send(n)), 'hex')",
            user_id=f"{person} + 1",
            provider=f"'p' || mod(n, {site.providers})",
            claims=f"'{json.dumps(claims)}'",
            tokens="'[]'",
            sub_key=f"hashint4extended({person}, 1)",
            idp_sub_key=f"hashint4extended({person}, 2)",
            sid_key="hashint4extended(n, 3)",
            tenant_key=f"hashint4extended(mod(n, {site.providers}), 4)",
            client_key=f"hashint4extended(mod(n, {site.providers}), 5)",
            started_at=now,
            granted_at=now,
            expires_at=f"{now} + 1800 + n / 1000.0",
        )
    with unindexed(Session._meta.db_table):
        fill(Session, site.sessions, session_key="md5(n::text)", expire_date="now() + n * interval '1 second'")


def main() -> None:
    django.setup()
    site, keys = settings.SITE, json.loads((settings.FOLDER / "keys.json").read_text())
    sql(f"CREATE SCHEMA {site.name}")
    call_command("migrate", run_syncdb=True, verbosity=0)
    people(site)
    if site.kind == "ours":
        trust(site, keys)
        sessions(site)
    elif site.kind == "authlib":
        from bench.sites.with_authlib.models import Client

        Client.objects.create(client_id=client_id(0), jwks=keys["client"])
    elif site.kind == "toolkit":
        from oauth2_provider.models import Application

        Application.objects.create(
            client_id=client_id(0),
            client_secret=PASSWORD,
            hash_client_secret=False,
            client_type=Application.CLIENT_CONFIDENTIAL,
            authorization_grant_type=Application.GRANT_CLIENT_CREDENTIALS,
        )
    # Only tables with rows: told that a table is empty, the planner would go on scanning it as it grows.
    for table in connection.introspection.table_names():
        if sql(f"SELECT 1 FROM {table} LIMIT 1"):
            sql(f"VACUUM ANALYZE {table}")


if __name__ == "__main__":
    main()
