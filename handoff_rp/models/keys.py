"""These models store our own signing keys, and the public keys that we have fetched from partners."""

from django.db import models
from django.utils.translation import gettext_lazy as _

from handoff_rp.models.base import BaseModel, PrimaryManager


class SigningKey(BaseModel):
    """A key with which we sign access tokens.

    No scheduled job has to activate or retire a key. The ``state`` method works out whether the key is in use by
    comparing the key's timestamps with the current time.
    """

    # ``sealed_private_key`` may be empty, because revoking a signing key erases the private key.
    may_be_empty = ("sealed_private_key",)

    # Keys are numbered in the order in which they were made.
    number = models.PositiveIntegerField(primary_key=True)
    kid = models.CharField(_("key id"), max_length=64)
    alg = models.CharField(_("algorithm"), max_length=10)
    public_jwk = models.JSONField()
    sealed_private_key = models.TextField()
    signs_from = models.FloatField()
    signs_until = models.FloatField(null=True)
    # The public key stays in our JWKS for this many seconds after ``signs_until``, so that the tokens that were signed
    # with this key can be verified until they expire.
    grace = models.FloatField()
    revoked = models.BooleanField(default=False)

    objects = PrimaryManager()

    class Meta:
        default_permissions = ("view",)
        ordering = ("number",)
        verbose_name = _("signing key")
        verbose_name_plural = _("signing keys")

    def __str__(self) -> str:
        return self.kid

    @property
    def published_until(self) -> float | None:
        """Return the Unix time at which the key leaves our JWKS, or None if its retirement is not scheduled yet."""
        if self.signs_until is None:
            return None
        return self.signs_until + self.grace

    def state(self, now: float) -> str:
        """Return the key's state at the Unix time ``now``.

        A key is "next" before it starts signing, and "active" while it signs. It is then "retired" while it remains in
        our JWKS, and "expired" after that. A revoked key is always "revoked".
        """
        if self.revoked:
            return "revoked"
        if self.published_until is not None and self.published_until <= now:
            return "expired"
        if self.signs_until is not None and self.signs_until <= now:
            return "retired"
        if self.signs_from > now:
            return "next"
        return "active"


class FetchedKeySet(BaseModel):
    """A cache of the last valid JWKS that was fetched from a partner's URL.

    It is stored in the database, so that all workers share it and it survives a restart.
    """

    key = models.CharField(max_length=64, primary_key=True)
    jwks = models.JSONField()
    fetched_at = models.FloatField()

    objects = PrimaryManager()

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return self.key
