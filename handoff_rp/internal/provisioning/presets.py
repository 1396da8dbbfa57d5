"""Initial values for the admin's "add provider" form, with one preset for each common IdP.

A preset only prefills the form. The saved provider does not record which preset was used.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from django.utils.translation import gettext_lazy as _

from handoff_rp.conf import config


@dataclass(frozen=True)
class Preset:
    """Typical provider settings for one IdP product, used to prefill the admin form, with a hint for the operator."""

    name: str
    example_issuer: str
    # ``members`` holds the form's initial values, in the JSON import format. Some values in ``required_claims`` differ
    # for each partner. Those values are left empty for the operator to enter.
    members: Mapping[str, Any]
    hint: object
    # If true, the admin's "add provider" form starts with this site's URL as the audience. Set it for IdPs that let the
    # partner choose the audience of its tokens.
    has_site_as_audience: bool = False

    def entry(self) -> dict[str, Any]:
        """Return the initial values for the provider form."""
        if self.has_site_as_audience:
            return {"audience": config().audiences[0], **self.members}
        return dict(self.members)


PLAIN = Preset("", "https://idp.partner.example/", {}, "", has_site_as_audience=True)
PRESETS: Mapping[str, Preset] = {
    "entra": Preset(
        "Microsoft Entra ID",
        "https://login.microsoftonline.com/TENANT-ID/v2.0",
        {
            "required_scope": "handoff",
            "claims": {"subject": "oid", "tenant": "tid", "roles": "roles", "email": "preferred_username || upn"},
        },
        _(
            "The audience is the client id of the API that the partner registered for this site. List the directory "
            "id under Tenants. Version 1 tokens have the issuer https://sts.windows.net/TENANT-ID/, and may have "
            "the API's URI as their audience."
        ),
    ),
    "okta": Preset(
        "Okta",
        "https://PARTNER.okta.com/oauth2/SERVER-ID",
        {"required_scope": "handoff", "claims": {"subject": "uid", "roles": "groups", "email": "sub"}},
        _(
            "The partner needs a custom authorization server with a handoff scope and a groups claim. Set Fixed "
            "tenant. Security events come from the org: their issuer is https://PARTNER.okta.com, and their key set "
            "URL is that with /oauth2/v1/keys."
        ),
        has_site_as_audience=True,
    ),
    "auth0": Preset(
        "Auth0",
        "https://PARTNER.auth0.com/",
        {"claims": {"tenant": "org_id", "perms": "permissions"}},
        _("The partner registers this site as an API. List its organization ids under Tenants, or set Fixed tenant."),
        has_site_as_audience=True,
    ),
    "keycloak": Preset(
        "Keycloak",
        "https://sso.partner.example/realms/REALM",
        {
            "audience": "account",
            "required_claims": {"azp": "", "typ": "Bearer"},
            "claims": {"tenant": "organization", "roles": "realm_access.roles"},
        },
        _(
            "Fill in azp, under Required claims, with the partner's client id at Keycloak: other clients of the realm "
            "get the audience account too. List organization aliases under Tenants, or set Fixed tenant. For logouts "
            "and security events, set Logout audience to that client id too."
        ),
    ),
    "cognito": Preset(
        "Amazon Cognito",
        "https://cognito-idp.REGION.amazonaws.com/POOL-ID",
        {"required_claims": {"client_id": "", "token_use": "access"}, "claims": {"roles": "cognito:groups"}},
        _(
            "Fill in client_id, under Required claims, with the partner's app client id. Leave the audience empty "
            "unless its access tokens have an aud. Set Fixed tenant."
        ),
    ),
    "google": Preset(
        "Google",
        "https://accounts.google.com",
        {
            "issuer": "https://accounts.google.com",
            "events_issuer": "https://accounts.google.com/",
            "required_claims": {"email_verified": True},
            "claims": {"tenant": "hd"},
        },
        _(
            "The partner sends ID tokens, and the audience is its OAuth client id. List its Workspace domains under "
            "Tenants: with a fixed tenant, any Google account would get in."
        ),
    ),
    "adfs": Preset(
        "AD FS",
        "https://fs.partner.example/adfs",
        {"claims": {"subject": "primarysid", "roles": "group"}},
        _(
            "The audience is the identifier of the partner's Web API, whose claim rules must issue primarysid and "
            "group. Discovery offers the issuer of its access tokens. Set Fixed tenant."
        ),
    ),
}
