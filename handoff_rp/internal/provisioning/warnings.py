"""Set-ups that are valid, and probably not what the operator meant."""

import re
from collections.abc import Iterable, Iterator, Mapping
from urllib.parse import urlsplit

from django.conf import settings

from handoff_rp.conf import config, profile
from handoff_rp.errors import Unavailable
from handoff_rp.internal.jose import key_sets
from handoff_rp.internal.oauth import mutual_tls
from handoff_rp.internal.text import is_loopback, origin, quoted
from handoff_rp.internal.trust import expressions, mapping
from handoff_rp.internal.trust.frozen import AnyProvider
from handoff_rp.models import Client, Provider

# Audiences and scopes that IdPs put in tokens for every application.
_SHARED_AUDIENCE = re.compile(
    r"account|api://default|authenticated|urn:microsoft:userinfo|0000000[23]-0000-0000-c000-000000000000"
    r"|https://graph\.(microsoft\.com|windows\.net)/?|https://.*/userinfo"
)
_SHARED_SCOPES = {"openid", "profile", "email", "phone", "address", "offline_access", "aws.cognito.signin.user.admin"}
# Claims that say what kind of token or person this is, and nothing of what the token is for.
_SHARED_CLAIMS = {
    *("iss", "typ", "token_use", "drn", "ver", "email_verified", "is_anonymous", "acr", "amr"),
    *("hd", "tid", "tenant_id", "org_id", "org_code"),
}
_MOST_NAMED = 5


def is_scope_name(audience: str) -> bool:
    """Some IdPs, such as Glewlwyd, put the scopes that a client asked for in ``aud``."""
    return not _SHARED_SCOPES.isdisjoint(audience.split())


def is_shared_audience(audience: str, issuer: str) -> bool:
    is_the_idp = audience.rstrip("/") in (issuer.rstrip("/"), origin(issuer))
    return is_the_idp or is_scope_name(audience) or bool(_SHARED_AUDIENCE.fullmatch(audience))


def gate_is_loose(provider: AnyProvider) -> bool:
    """Would tokens minted for another purpose pass? (handoff draft, section 6.3)"""
    own_audience = provider.audience and not is_shared_audience(provider.audience, provider.issuer)
    own_scope = provider.required_scope and provider.required_scope not in _SHARED_SCOPES
    return not (own_audience or own_scope or set(provider.required_claims) - _SHARED_CLAIMS)


def about(owner: AnyProvider | Client) -> list[str]:
    found = list(_about_provider(owner) if isinstance(owner, AnyProvider) else _about_client(owner))
    if owner.jwks and "skipped" in owner.jwks:
        found += [f"In jwks, {each}." for each in key_sets.load(owner.jwks).skipped]
    return found


def about_claims(provider: AnyProvider, claims: mapping.Claims) -> Iterator[str]:
    """Yield warnings about the claim mapping. ``claims`` are those of a sample token, or empty.

    ``org.cost-centre`` may be a claim's name or a path that lacks quotes. If the token has an object ``org``, it is a
    path.
    """
    places = {f"claims.{what}": place for what, place in provider.claims.items()}
    for what, place in (places | {f"attributes.{name}": place for name, place in provider.attributes.items()}).items():
        first, dot, _ = str(place).partition(".")
        is_path = bool(dot) and place not in claims and isinstance(claims.get(first), dict)
        if warning := expressions.warning(str(place), surely_meant=is_path):
            yield f"{what}, {quoted(place)}, {warning}"


def _about_provider(provider: AnyProvider) -> Iterator[str]:
    if gate_is_loose(provider):
        yield (
            "The gate also admits tokens meant for other applications of this IdP. Ask the partner for an audience "
            "or a scope of our own, or pin the application with a required claim such as azp or client_id."
        )
    elif not provider.required_scope and not provider.required_claims and "//" not in provider.audience:
        yield (
            "The audience looks like a client id and is the only gate, so tokens that this client gets for its own "
            "sign-in also pass. If the IdP can issue one, require a scope as well."
        )
    if is_scope_name(provider.audience):
        yield (
            "The audience is the name of a scope, which any application can ask for. Tokens with other scopes may have "
            "another audience, and are then refused. Ask the partner for an audience of our own."
        )
    if provider.jwks == {"keys": []}:
        yield "The key set is empty, so every token is refused."
    if not (provider.tenants or provider.fixed_tenant or provider.any_tenant):
        yield "No tenant is listed, so every token is refused."
    if "*" in provider.allowed_perms:
        yield (
            "allowed_perms holds *, so this partner may grant every permission of the site. Any scope but handoff "
            "that an exchange names is then read as a permission, and the token gets no other."
        )
    if provider.claims.get("subject") in ("email", "upn", "preferred_username"):
        yield "The subject is a name that can be changed or given to someone else. Map a stable id if there is one."
    granted = {*provider.default_perms, *(perm for perms in provider.role_perms.values() for perm in perms)}
    if dropped := sorted(perm for perm in granted if not mapping.may_grant(provider, perm)):
        yield f"{quoted(dropped)} will never be granted: allowed_perms does not admit them."
    if with_slug := [each for each in provider.denied_subjects if each.startswith(f"{provider.slug}:")]:
        yield f"{quoted(with_slug)} in denied_subjects begins with the slug. Leave it out, unless the IdP sends it."
    if theirs := [each for each in provider.denied_tenants if _is_the_partners_name(each, provider)]:
        yield f"{quoted(theirs)} in denied_tenants denies nobody: give our id for the tenant, not the token's value."
    on_loopback = [each for each in provider.frame_ancestors if is_loopback(urlsplit(each).hostname)]
    is_a_developers_site = settings.DEBUG and is_loopback(urlsplit(config().site_url).hostname)
    if on_loopback and not is_a_developers_site:
        yield (
            f"{quoted(on_loopback)} in frame_ancestors lets a program on any visitor's own computer frame this site. "
            "Remove it once the partner's developers are done."
        )
    yield from _about_tenants(provider)
    yield from about_claims(provider, {})


def _about_tenants(provider: AnyProvider) -> Iterator[str]:
    """Warn of a provider that was written for one organization, and has since been given more tenants."""
    place = provider.claims.get("tenant") or mapping.DEFAULTS["tenant"]
    pinned = {"claims.tenant": expressions.only_value(place), "required_claims": provider.required_claims.get(place)}
    for member, value in pinned.items():
        unreachable = [each for each in provider.tenants if each != str(value)]
        if isinstance(value, str | int) and unreachable:
            yield (
                f"No token can name the tenants {quoted(unreachable)}, because {member} admits only {quoted(value)}. "
                f"Change {member} too."
            )
    if len(provider.tenants) < 2:
        return
    if required := expressions.required_values(place):
        yield f"claims.tenant admits only people who also have {quoted(required)}, whichever tenant they name."
    for what in ("roles", "perms"):
        for tenant in sorted(expressions.fields(provider.claims.get(what, "")) & provider.tenants.keys()):
            yield f"claims.{what} reads what a person has in {quoted(tenant)}, and grants it in every other tenant too."


class TenantOwners:
    """Which providers lead into each of our tenants. Made once, it answers for any number of providers."""

    def __init__(self, unsaved: Iterable[Provider] = ()) -> None:
        """``unsaved`` providers count in the place of the stored ones with their slugs."""
        rows = Provider.objects.values_list("slug", "fixed_tenant", "tenants")
        listed = {slug: _tenant_ids(fixed, tenants) for slug, fixed, tenants in rows}
        listed |= {each.slug: _tenant_ids(each.fixed_tenant, each.tenants) for each in unsaved}
        self._slugs: dict[str, list[str]] = {}
        for slug, tenant_ids in sorted(listed.items()):
            for tenant in tenant_ids:
                self._slugs.setdefault(tenant, []).append(slug)

    def of(self, tenant: str) -> list[str]:
        return self._slugs.get(tenant, [])

    def warnings(self, provider: AnyProvider) -> list[str]:
        found = []
        for tenant in sorted(_tenant_ids(provider.fixed_tenant, provider.tenants)):
            others = [slug for slug in self.of(tenant)[: _MOST_NAMED + 1] if slug != provider.slug]
            if others:
                found.append(
                    f"The tenant {quoted(tenant)} is also a tenant of {', '.join(others)}, so each partner's people "
                    "see the same data. If that is not meant, give it another tenant id."
                )
        if len(found) > _MOST_NAMED:
            return [*found[:_MOST_NAMED], f"{len(found) - _MOST_NAMED} more tenants are shared with other providers."]
        return found


def _tenant_ids(fixed_tenant: str, tenants: Mapping[str, str]) -> set[str]:
    return {fixed_tenant, *tenants.values()} - {""}


def _is_the_partners_name(tenant: str, provider: AnyProvider) -> bool:
    if provider.any_tenant:
        return not tenant.startswith(f"{provider.slug}:")
    return tenant in provider.tenants and tenant not in provider.tenants.values()


def _about_client(client: Client) -> Iterator[str]:
    if client.self_registered:
        yield "It registered itself: its name, keys and addresses were not entered by an operator."
    yield from obstacles(client)


def obstacles(client: Client) -> Iterator[str]:
    if client.token_endpoint_auth_method == "client_secret_basic" and not config().allow_client_secrets:
        yield "It cannot authenticate until HANDOFF_RP['ALLOW_CLIENT_SECRETS'] is True. Prefer private_key_jwt."
    if client.jwks == {"keys": []}:
        yield "The key set is empty, so it cannot authenticate."
    if "tls" in client.token_endpoint_auth_method and not config().client_cert_header:
        yield "It cannot authenticate until HANDOFF_RP['CLIENT_CERT_HEADER'] is set."
    if client.token_endpoint_auth_method == "tls_client_auth" and config().client_cert_cas is not None:
        try:
            mutual_tls.trusted_authorities()
        except Unavailable as error:
            yield f"It cannot authenticate: {error.reason}."
    if client.token_endpoint_auth_method == "none" and not profile().allows_public_clients:
        yield "It cannot be used: the iGov profile has no public clients."
    if isinstance(client.resource_server, str) and client.resource_server not in config().audiences:
        yield f"No token is issued for {quoted(client.resource_server)}: add it to HANDOFF_RP['AUDIENCES']."
