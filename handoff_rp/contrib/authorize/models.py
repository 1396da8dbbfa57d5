"""The models for the authorization code grant and for dynamic client registration."""

import time
from typing import Any

from django.conf import settings
from django.db import models
from django.utils.translation import gettext_lazy as _

from handoff_rp.models import Client, HandoffSession
from handoff_rp.models.base import BaseModel, PrimaryManager


class _Grants(PrimaryManager["Grant"]):
    def live(self) -> models.QuerySet["Grant"]:
        """Return the grants that are neither revoked nor expired.

        If the user gave consent in a browser session that a handoff started, that session must also be active.
        """
        now = time.time()
        has_no_session = models.Q(session=None)
        has_live_session = models.Q(session__ended_at=None, session__expires_at__gt=now)
        return self.filter(has_no_session | has_live_session, ended_at=None, expires_at__gt=now)


class Grant(BaseModel):
    """The access that a user gave to a client. Revoking a grant revokes its code, refresh tokens and access tokens."""

    gid = models.CharField(max_length=32, primary_key=True)
    client = models.ForeignKey(Client, models.CASCADE, related_name="+", verbose_name=_("client"))
    user = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE, related_name="+", verbose_name=_("user"))
    # The browser session in which the user gave consent, if a handoff started it (usually from a partner's site). The
    # client loses its access when that session ends. The field is null if the user signed in directly at this site.
    session = models.ForeignKey(HandoffSession, models.CASCADE, null=True, related_name="+")
    # The claims about the user, such as ``sub`` and ``tenant_id``, that go into this grant's access tokens.
    person = models.JSONField()
    scopes = models.JSONField(_("scopes"))
    audiences = models.JSONField(_("audiences"))
    # A digest of the user's password hash when the grant was created. Changing the password invalidates the grant, just
    # as it invalidates Django's sessions.
    password_digest = models.CharField(max_length=64)
    code_digest = models.CharField(max_length=64, unique=True)
    # This dict holds the ``redirect_uri``, ``code_challenge`` and ``jkt`` (DPoP key thumbprint) of the authorization
    # request. The token request that redeems the authorization code must match them.
    code_terms = models.JSONField()
    redeemed = models.BooleanField(default=False)
    # A refresh token has the form ``<family>.<secret>``. The family part stays the same for the whole grant, and each
    # refresh replaces the secret part. A token with a known family but the wrong secret is therefore treated as a
    # replay.
    family_digest = models.CharField(max_length=64, unique=True, null=True)  # noqa: DJ001
    refresh_digest = models.CharField(max_length=64, blank=True)
    refresh_cnf = models.JSONField(default=dict)
    created_at = models.FloatField()
    expires_at = models.FloatField(db_index=True)
    ended_at = models.FloatField(null=True)

    objects = _Grants()

    class Meta:
        default_permissions = ("view", "change")
        verbose_name = _("grant")
        verbose_name_plural = _("grants")

    def __str__(self) -> str:
        return self.gid


class Pseudonym(BaseModel):
    """A user's pairwise ``sub``: the id that one third-party client sees instead of the user's real id.

    The value is random rather than derived from SECRET_KEY, so changing that key does not change the id.
    """

    client = models.ForeignKey(Client, models.CASCADE, related_name="+")
    user = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE, related_name="+")
    value = models.CharField(max_length=32)

    objects = PrimaryManager()

    class Meta:
        default_permissions = ()
        constraints = [models.UniqueConstraint(fields=["client", "user"], name="handoff_one_pseudonym")]

    def __str__(self) -> str:
        return self.value


class StatementIssuer(BaseModel):
    """An issuer whose signed software statements (RFC 7591 section 2.3) the site trusts."""

    name = models.CharField(_("name"), max_length=200, help_text=_("Users see it on the consent page."))
    issuer = models.TextField(_("issuer"))
    jwks_uri = models.TextField(_("key set URL"), blank=True)
    jwks: Any = models.JSONField(_("public keys"), null=True, blank=True)

    objects = PrimaryManager()

    class Meta:
        verbose_name = _("software statement issuer")
        verbose_name_plural = _("software statement issuers")

    def __str__(self) -> str:
        return self.name


class Registration(BaseModel):
    """A client's dynamic registration: when it registered, and the issuer of its software statement, if any."""

    client = models.OneToOneField(Client, models.CASCADE, primary_key=True, related_name="+")
    vouched_by = models.ForeignKey(StatementIssuer, models.SET_NULL, null=True, related_name="+")
    registered_at = models.FloatField()

    objects = PrimaryManager()

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return str(self.client)
