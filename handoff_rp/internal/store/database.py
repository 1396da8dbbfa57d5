"""Storage in the database for short-lived values such as handoff codes, for a site that has no Redis."""

import time

from django.db import IntegrityError
from django.db.models import IntegerField, TextField
from django.db.models.functions import Cast

from handoff_rp.models import StoreEntry
from handoff_rp.models.base import atomic


class DatabaseStore:
    """An implementation of ``Store`` that keeps each value in a StoreEntry row.

    Our views run in autocommit mode, so a row that ``take`` has deleted stays deleted even if the request later fails.
    """

    def put(self, key: str, value: str, ttl: float) -> None:
        StoreEntry.objects.create(key=key, value=value, expires_at=time.time() + ttl)

    def take(self, key: str) -> str | None:
        entry = StoreEntry.objects.filter(pk=key).first()
        if entry is None:
            return None
        # Several callers may read the row, but only one can delete it, so no lock is needed. Since our read, another
        # caller may have stored a new row under the same key. To avoid deleting that new row, we filter on the value
        # and the expiry as well as the key.
        deleted, _ = StoreEntry.objects.filter(pk=key, expires_at=entry.expires_at, value=entry.value).delete()
        if deleted != 1 or entry.expires_at <= time.time():
            return None
        return entry.value

    def peek(self, key: str) -> str | None:
        return StoreEntry.objects.filter(pk=key, expires_at__gt=time.time()).values_list("value", flat=True).first()

    def remember_once(self, key: str, ttl: float) -> bool:
        now = time.time()
        ttl = max(1, ttl)
        try:
            with atomic(StoreEntry):
                self.put(key, "", ttl)
        except IntegrityError:
            # The key already has a row. An expired row counts as absent, so we reuse it by updating its expiry. If
            # several callers try at once, only one of them updates the row and gets True.
            renewed = StoreEntry.objects.filter(pk=key, expires_at__lte=now).update(expires_at=now + ttl)
            return renewed == 1
        return True

    def increment(self, key: str, ttl: int, by: int = 1) -> int:
        counter = StoreEntry.objects.filter(pk=key)
        counter.bulk_create([StoreEntry(key=key, value="0", expires_at=time.time() + ttl)], ignore_conflicts=True)
        # The UPDATE locks the counter's row until the transaction ends, so nobody can change it before we read it.
        with atomic(StoreEntry):
            counter.update(value=Cast(Cast("value", IntegerField()) + by, TextField()))
            return int(counter.get().value)
