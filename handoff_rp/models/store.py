"""This model stores short-lived values, such as handoff codes and counters, on a site without Redis."""

from django.db import models

from handoff_rp.models.base import BaseModel, PrimaryManager


class StoreEntry(BaseModel):
    """A short-lived value, on a site that does not store such values in Redis.

    It is a handoff code, a counter, or a marker that a single-use token has been used.
    """

    # A row that marks a single-use token as used has an empty ``value``, because only the row's existence matters.
    may_be_empty = ("value",)

    key = models.CharField(max_length=64, primary_key=True)
    value = models.TextField()
    expires_at = models.FloatField(db_index=True)

    objects = PrimaryManager()

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return self.key
