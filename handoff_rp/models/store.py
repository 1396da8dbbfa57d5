"""The table of short-lived values."""

from django.db import models

from handoff_rp.models.base import BaseModel, PrimaryManager


class StoreEntry(BaseModel):
    """A handoff code, a replay key or a counter, on a site that does not keep these in Redis."""

    # A replay key has an empty value, because all that matters is whether its row exists.
    may_be_empty = ("value",)

    key = models.CharField(max_length=64, primary_key=True)
    value = models.TextField()
    expires_at = models.FloatField(db_index=True)

    objects = PrimaryManager()

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return self.key
