"""This module defines the Provider and Client models.

Providers and clients can be imported from a JSON file. Each model field has the same name as its key in that file.
"""

from typing import Any

from django.conf import settings
from django.db import models
from django.utils.functional import cached_property
from django.utils.translation import gettext_lazy as _

from handoff_rp.internal.text import digest
from handoff_rp.models.watched import Watched, WatchedManager


class Provider(Watched):
    """A provider is a partner's IdP that the site trusts.

    The fields hold the rules for accepting the IdP's tokens and for mapping their claims.
    """

    # The slug of the provider that ``manage.py handoff_try`` makes. No file or form can name it.
    TRY = "_try"

    name_column = "slug"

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
    email_domains = models.JSONField(_("e-mail domains"), default=dict, db_default={}, blank=True)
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

    objects = WatchedManager()

    class Meta:
        base_manager_name = "objects"
        verbose_name = _("provider")
        verbose_name_plural = _("providers")

    def __str__(self) -> str:
        return self.name or self.slug

    @property
    def is_in_force(self) -> bool:
        """Return whether the provider may admit anybody. The one that ``handoff_try`` makes may only under DEBUG."""
        return self.enabled and (self.slug != self.TRY or settings.DEBUG)

    def check_successor(self, after: Any) -> None:
        if after.slug != self.slug:
            raise ValueError("A provider's slug cannot change: its people are known by it.")


class Client(Watched):
    """An OAuth client.

    ``provider`` is set if the client is a partner's backend. An app that users authorize does not need a provider.
    """

    name_column = "key"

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

    objects = WatchedManager()

    class Meta:
        # Django writes through the base manager in ``provider.clients.add(client)``, and we must see that change too.
        base_manager_name = "objects"
        verbose_name = _("client")
        verbose_name_plural = _("clients")

    def __str__(self) -> str:
        return self.client_name or self.client_id

    def derive_columns(self) -> dict[str, Any]:
        key = digest(str(self.client_id))
        if key == self.key:
            return {}
        self.key = key
        return {"key": key}

    @cached_property
    def over_rate_until(self) -> dict[str, float]:
        """Return a dict that caches, in this worker, which rate limits the client has exceeded.

        It maps an endpoint to the Unix time at which the client may call that endpoint again.
        """
        return {}
