"""Providers and their clients. Each field is a member of the provider file, under the same name."""

from typing import Any, TypeVar

from django.db import models, router
from django.dispatch import Signal
from django.utils.functional import cached_property
from django.utils.translation import gettext_lazy as _

from handoff_rp.internal.text import digest
from handoff_rp.models.base import PrimaryManager, atomic

# Sent inside the transaction of every write to these tables, with the row ``before`` and ``after`` (or None).
row_changed = Signal()

_Row = TypeVar("_Row", bound="_Watched")


class _WatchedRows(models.QuerySet[_Row]):
    def update(self, **values: Any) -> int:
        """Send ``row_changed`` as ``save`` does, because ``update(enabled=False)`` must end sessions too."""
        rows = list(self.all())
        with atomic(self.model):
            count = super().update(**values)
            for row in rows:
                row_changed.send(self.model, before=row, after=row.stored())
        return count


class _WatchedManager(PrimaryManager[_Row]):
    def get_queryset(self) -> models.QuerySet[_Row]:
        return _WatchedRows(self.model, using=self._db or router.db_for_write(self.model))


class _Watched(models.Model):
    # Not a column. ``trust.keysets`` caches this row's parsed keys here, or the object that fetches them.
    key_source: Any = None

    class Meta:
        abstract = True

    def save(self, **kwargs: Any) -> None:
        before = self.stored() if self.pk else None
        with atomic(type(self)):
            super().save(**kwargs)
            row_changed.send(type(self), before=before, after=self.stored())

    def stored(self: _Row) -> _Row | None:
        return type(self)._default_manager.filter(pk=self.pk).first()


class Provider(_Watched):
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
    # False, True for this site's audience, or the audience that it serves.
    resource_server = models.JSONField(_("resource server"), default=bool, blank=True)
    first_party = models.BooleanField(_("first party"), default=False)
    sign_in = models.JSONField(_("sign-in sequences"), default=list, blank=True)
    # True after dynamic registration, so the client's URLs are untrusted. Not a member of the provider file.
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
        """For each endpoint, on this worker's copy of the row: the time until which it is known to be over its rate."""
        return {}


def send_row_deleted(sender: type[_Watched], instance: _Watched, **kwargs: Any) -> None:
    row_changed.send(sender, before=instance, after=None)
