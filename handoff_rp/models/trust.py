"""This module defines the Provider and Client models.

Providers and clients can be imported from a JSON file. Each model field has the same name as its key in that file.
"""

from typing import Any, TypeVar

from django.db import models, router
from django.dispatch import Signal
from django.utils.functional import cached_property
from django.utils.translation import gettext_lazy as _

from handoff_rp.internal.text import digest
from handoff_rp.models.base import BaseModel, PrimaryManager, atomic

# This signal is sent whenever a provider or client is saved, updated or deleted, inside the same transaction. Its
# arguments ``before`` and ``after`` are the old and the new model instance. ``before`` is None for a new row, and
# ``after`` is None for a deleted row.
row_changed = Signal()

_Row = TypeVar("_Row", bound="_Watched")


class _WatchedRows(models.QuerySet[_Row]):
    """This queryset reports changes to providers and clients that are made with ``update``, which skips ``save``."""

    def update(self, **values: Any) -> int:
        """Update the rows, and send the ``row_changed`` signal for each row.

        Without the signal, disabling a provider with ``update(enabled=False)`` would not end the provider's sessions.
        """
        rows = list(self.all())
        with atomic(self.model):
            count = super().update(**values)
            for row in rows:
                row_changed.send(self.model, before=row, after=row.stored())
        return count


class _WatchedManager(PrimaryManager[_Row]):
    def get_queryset(self) -> models.QuerySet[_Row]:
        alias = self._db
        if not alias:
            alias = router.db_for_write(self.model)
        return _WatchedRows(self.model, using=alias)


class _Watched(BaseModel):
    """This abstract base of Provider and Client sends our ``row_changed`` signal whenever a row is saved.

    The signal's receivers clear caches and write to the audit log. They also end sessions that the change forbids.
    """

    # ``key_source`` is not a column. The module ``trust.keysets`` uses this attribute to cache either the row's parsed
    # public keys, or the object that fetches those keys from a URL.
    key_source: Any = None

    class Meta:
        abstract = True

    def save(self, **kwargs: Any) -> None:
        before = None
        if self.pk:
            before = self.stored()
        with atomic(type(self)):
            super().save(**kwargs)
            row_changed.send(type(self), before=before, after=self.stored())

    def stored(self: _Row) -> _Row | None:
        """Return a fresh copy of this instance from the database, or None if its row does not exist."""
        return type(self)._default_manager.filter(pk=self.pk).first()


class Provider(_Watched):
    """A provider is a partner's IdP that the site trusts.

    The fields hold the rules for accepting the IdP's tokens and for mapping their claims.
    """

    slug = models.CharField(_("slug"), max_length=50, unique=True)
    name = models.CharField(_("name"), max_length=200, blank=True)
    enabled = models.BooleanField(_("enabled"), default=True)
    issuer = models.TextField(_("issuer"))
    jwks_uri = models.TextField(_("key set URL"), blank=True)
    jwks = models.JSONField(_("public keys"), null=True, blank=True)
    audience = models.TextField(_("audience"), blank=True)
    required_scope = models.TextField(_("required scope"), blank=True)
    required_claims = models.JSONField(_("required claims"), default=dict, blank=True)
    tenants = models.JSONField(_("tenants"), default=dict, blank=True)
    fixed_tenant = models.TextField(_("fixed tenant"), blank=True)
    any_tenant = models.BooleanField(_("any tenant"), default=False)
    denied_tenants = models.JSONField(_("denied tenants"), default=list, blank=True)
    denied_subjects = models.JSONField(_("denied subjects"), default=list, blank=True)
    allow_staff = models.BooleanField(_("allow staff"), default=False)
    claims = models.JSONField(_("claims"), default=dict, blank=True)
    attributes = models.JSONField(_("attributes"), default=dict, db_default={}, blank=True)
    allowed_perms = models.JSONField(_("allowed permissions"), default=list, blank=True)
    role_perms = models.JSONField(_("role permissions"), default=dict, blank=True)
    default_perms = models.JSONField(_("default permissions"), default=list, blank=True)
    launch_url = models.TextField(_("launch URL"), blank=True)
    require_browser_binding = models.BooleanField(_("require browser binding"), default=False)
    frame_ancestors = models.JSONField(_("frame ancestors"), default=list, blank=True)
    allow_delegation = models.BooleanField(_("allow delegation"), default=False)
    logout_audience = models.TextField(_("logout audience"), blank=True)
    events_issuer = models.TextField(_("event transmitter"), blank=True, default="", db_default="")
    events_jwks_uri = models.TextField(_("URL of its event keys"), blank=True, default="", db_default="")
    acr_values = models.JSONField(_("acr values"), default=dict, blank=True)

    objects = _WatchedManager()

    class Meta:
        verbose_name = _("provider")
        verbose_name_plural = _("providers")

    def __str__(self) -> str:
        return self.name or self.slug


class Client(_Watched):
    """An OAuth client.

    ``provider`` is set if the client is a partner's backend. An app that users authorize does not need a provider.
    """

    provider = models.ForeignKey(
        Provider, models.CASCADE, null=True, blank=True, related_name="clients", verbose_name=_("provider")
    )
    key = models.CharField(max_length=64, unique=True, editable=False)
    client_id = models.CharField(_("client id"), max_length=255)
    client_name = models.CharField(_("name"), max_length=200, blank=True)
    enabled = models.BooleanField(_("enabled"), default=True)
    token_endpoint_auth_method = models.CharField(_("authentication"), max_length=40, default="private_key_jwt")
    jwks_uri = models.TextField(_("key set URL"), blank=True)
    jwks = models.JSONField(_("public keys"), null=True, blank=True)
    secret_digest = models.CharField(max_length=200, blank=True, editable=False)
    scope = models.TextField(_("scope"), blank=True)
    rate = models.CharField(_("rate"), max_length=20, blank=True)
    strict_audience = models.BooleanField(_("strict audience"), default=False)
    client_uri = models.TextField(_("home page"), blank=True)
    grant_types = models.JSONField(_("grant types"), default=list, blank=True)
    redirect_uris = models.JSONField(_("redirect URIs"), default=list, blank=True)
    dpop_bound_access_tokens = models.BooleanField(_("must use DPoP"), default=False)
    tls_client_certificate_bound_access_tokens = models.BooleanField(_("certificate-bound tokens"), default=False)
    tls_client_auth_subject_dn = models.TextField(_("certificate subject"), blank=True)
    tls_client_auth_san_dns = models.TextField(_("certificate DNS name"), blank=True)
    tls_client_auth_san_uri = models.TextField(_("certificate URI"), blank=True)
    tls_client_auth_san_ip = models.TextField(_("certificate IP address"), blank=True)
    tls_client_auth_san_email = models.TextField(_("certificate e-mail address"), blank=True)
    # ``resource_server`` lets the client introspect the access tokens of one audience. False forbids introspection, and
    # a string names the audience. True picks the audience automatically: the client's own id if the AUDIENCES setting
    # lists that id, and otherwise this site's default audience.
    resource_server = models.JSONField(_("resource server"), default=bool, blank=True)
    first_party = models.BooleanField(_("first party"), default=False)
    sign_in = models.JSONField(_("sign-in sequences"), default=list, blank=True)
    # ``self_registered`` is True for a client that was created by dynamic client registration. That client chose its
    # own URLs, so we do not trust them. A JSON import of providers and clients cannot set this field.
    self_registered = models.BooleanField(_("registered itself"), default=False, editable=False)

    objects = _WatchedManager()

    class Meta:
        verbose_name = _("client")
        verbose_name_plural = _("clients")

    def __str__(self) -> str:
        return self.client_name or self.client_id

    def save(self, **kwargs: Any) -> None:
        self.key = digest(self.client_id)
        super().save(**kwargs)

    @cached_property
    def over_rate_until(self) -> dict[str, float]:
        """Return a dict that caches, in this worker, which rate limits the client has exceeded.

        It maps an endpoint to the Unix time at which the client may call that endpoint again.
        """
        return {}


def send_row_deleted(sender: type[_Watched], instance: _Watched, **kwargs: Any) -> None:
    """Report a deleted provider or client by forwarding Django's ``post_delete`` as our ``row_changed`` signal.

    The signal's receivers then clear caches, write to the audit log and revoke tokens.
    """
    row_changed.send(sender, before=instance, after=None)
