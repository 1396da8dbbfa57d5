"""Records which users release 0.1.0 made, and in which tenants, before a new password or a cleanup hides that.

Its ``create_user`` left three signs: a password that begins with ``!handoff$``, a username of 20 hexadecimal digits and
the provider's slug, and an identity that follows the provider. A user whom the site's own resolver made has none, and
cannot be told from a linked one.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from typing import Any

from django.apps import apps as installed_apps
from django.conf import settings
from django.contrib.auth import get_user_model
from django.db import connections, migrations, router
from django.db.models import Exists, F, OuterRef, Q, TextField
from django.db.models.functions import Cast, Collate

_NO_PASSWORD = "!handoff$"
_GENERATED_NAME = re.compile(r"[0-9a-f]{20}-([a-z0-9_-]+)(?:@handoff\.invalid)?")
_BATCH = 300


def _rows(apps: Any, name: str, alias: str) -> Any:
    return apps.get_model("handoff_rp", name)._base_manager.using(alias)


def _by_password_or_username(apps: Any, alias: str) -> Iterator[tuple[object, bool]]:
    users, name_field = apps.get_model(settings.AUTH_USER_MODEL), get_user_model().USERNAME_FIELD
    if not {"password", name_field} <= {field.name for field in users._meta.fields}:
        return  # a new site, whose later migrations add the field
    deletions = _rows(apps, "AuditEvent", alias).filter(event="trust_changed", reason="provider deleted")
    deleted = set(deletions.values_list("provider", flat=True))
    present = set(_rows(apps, "Provider", alias).values_list("slug", flat=True))
    has_identity = Exists(_rows(apps, "Identity", alias).filter(user=OuterRef("pk")))
    name_as_text: Any = F(name_field)
    if connections[alias].vendor == "postgresql":  # it refuses LIKE under a collation that ignores case
        name_as_text = Collate(Cast(name_field, TextField()), "default")
    everyone = users._base_manager.using(alias).alias(handoff_name=name_as_text)
    signs = Q(password__startswith=_NO_PASSWORD) | Q(handoff_name__contains="-")
    candidates = everyone.filter(signs).annotate(linked=has_identity)
    for pk, password, name, linked in candidates.values_list("pk", "password", name_field, "linked"):
        slug = match[1] if (match := _GENERATED_NAME.fullmatch(str(name))) else None
        if str(password).startswith(_NO_PASSWORD) or slug in present or slug in deleted:
            # If the provider never went, its identity was deleted by itself, which hands the account to the site.
            yield pk, linked or slug not in present or slug in deleted


def _by_identity(apps: Any, alias: str) -> Iterator[tuple[object, bool]]:
    """An operator can make a linked account follow its provider too. The admin's log shows where one may have."""
    edited = set()
    if installed_apps.is_installed("django.contrib.admin"):
        log = installed_apps.get_model("admin", "LogEntry")
        if log._meta.db_table in connections[alias].introspection.table_names():
            entries = log._base_manager.using(alias).filter(content_type__app_label="handoff_rp")
            edited = set(entries.filter(content_type__model="identity").values_list("object_id", flat=True))
    following = _rows(apps, "Identity", alias).filter(follows_provider=True).exclude(user=None)
    return ((user, True) for pk, user in following.values_list("pk", "user") if str(pk) not in edited)


def _record_origins(apps: Any, alias: str) -> None:
    model = apps.get_model("handoff_rp", "UserOrigin")
    for find in (_by_password_or_username, _by_identity):
        rows = (model(pk=pk, is_partners=is_partners) for pk, is_partners in find(apps, alias))
        while batch := list(islice(rows, _BATCH)):
            _rows(apps, "UserOrigin", alias).bulk_create(batch, ignore_conflicts=True)


def _record_tenants(apps: Any, alias: str) -> None:
    seen = defaultdict(set)
    starts = _rows(apps, "AuditEvent", alias).filter(event="session_started")
    for slug, subject, tenant in starts.values_list("provider", "subject", "tenant_id").iterator():
        seen[slug, subject].add(tenant)
    for claims in _rows(apps, "HandoffSession", alias).values_list("claims", flat=True).iterator():
        slug, _, subject = claims["sub"].partition(":")
        seen[slug, subject].add(claims["tenant_id"])
    identities, by_tenants = _rows(apps, "Identity", alias).filter(tenants__isnull=True), defaultdict(list)
    for pk, slug, subject in identities.values_list("pk", "provider__slug", "subject").iterator():
        if tenants := seen.get((slug, subject)):
            by_tenants[tuple(sorted(tenants))].append(pk)
    for names, keys in by_tenants.items():
        for start in range(0, len(keys), _BATCH):
            identities.filter(pk__in=keys[start : start + _BATCH]).update(tenants=list(names))


def record_origins(apps: Any, schema_editor: Any) -> None:
    alias = schema_editor.connection.alias
    if router.allow_migrate_model(alias, apps.get_model("handoff_rp", "UserOrigin")):
        _record_origins(apps, alias)
        _record_tenants(apps, alias)


class Migration(migrations.Migration):
    atomic = False  # each batch commits by itself, and a second run skips what the first wrote
    dependencies = [("handoff_rp", "0002_events_and_user_origins")]
    operations = [migrations.RunPython(record_origins, migrations.RunPython.noop)]
