"""This module warns an operator about provider and client settings that are valid, but are probably mistakes.

In this module, "gate" means a provider's ``audience``, ``required_scope`` and ``required_claims``. Those three settings
check that a token was issued for this site, and not for another application of the same IdP.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from urllib.parse import urlsplit

from django.conf import settings

from handoff_rp.conf import config, profile
from handoff_rp.errors import Unavailable
from handoff_rp.internal.jose import key_sets
from handoff_rp.internal.oauth import mutual_tls
from handoff_rp.internal.provisioning import email_domains, people
from handoff_rp.internal.text import is_loopback, origin, quoted
from handoff_rp.internal.trust import expressions, mapping
from handoff_rp.internal.trust.frozen import AnyProvider
from handoff_rp.internal.users import confirmation
from handoff_rp.models import Client, Identity, Provider
from handoff_rp.models.base import batches

# IdPs put these audiences and scopes in the tokens of every application, so none of them shows that a token was issued
# for this site.
_SHARED_AUDIENCE = re.compile(
    r"account|api://default|authenticated|urn:microsoft:userinfo|0000000[23]-0000-0000-c000-000000000000"
    r"|https://graph\.(microsoft\.com|windows\.net)/?|https://.*/userinfo"
)
_SHARED_SCOPES = frozenset(
    {"openid", "profile", "email", "phone", "address", "offline_access", "aws.cognito.signin.user.admin"}
)
# These claims describe the token or the user, but do not say which application the token was issued for. So requiring
# only these claims does not keep out tokens meant for the IdP's other applications.
_SHARED_CLAIMS = (
    *("iss", "typ", "token_use", "drn", "ver", "email_verified", "is_anonymous", "acr", "amr"),
    *("hd", "tid", "tenant_id", "org_id", "org_code"),
)
# These find a second "name = value" in a value, as in "north, org-2 = globex", and a first one in a name, as in
# "org-1=north, org-2". Neither matches a distinguished name, such as "CN=Staff, DC=acme".
_JOINED_VALUE = re.compile(r"[^=]*[\s,;][^=\s,;]+ ?=")
_JOINED_NAME = re.compile(r"[^=]+=[^=]*[,;][^=,;]+")
_MAX_LISTED = 5


def about(owner: AnyProvider | Client) -> list[str]:
    """Return warnings for the operator about settings of one provider or client that are probably mistakes.

    This function does not compare providers with each other. To warn that two providers sign users in to the same
    tenant, use ``TenantOwners.warnings``.
    """
    messages: list[str] = []
    if isinstance(owner, AnyProvider):
        messages.extend(_about_provider(owner))
    else:
        messages.extend(_about_client(owner))
    if owner.jwks and "skipped" in owner.jwks:
        for skipped_key in key_sets.load(owner.jwks).skipped:
            messages.append(f"In jwks, {skipped_key}.")
    return messages


def _about_provider(provider: AnyProvider) -> Iterator[str]:
    yield from _about_gate(provider)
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
    yield from _about_joined_lines(provider)
    yield from _about_dropped_perms(provider)
    yield from _about_denylists(provider)
    yield from email_domains.warnings(provider)
    yield from _about_frame_ancestors(provider)
    yield from _about_unreachable_tenants(provider)
    yield from _about_several_tenants(provider)
    yield from about_claims(provider, {})


def about_change(before: Provider, after: Provider) -> list[str]:
    """Return the warnings that can be given only while both the old and the new version of a provider are at hand."""
    messages = []
    if after.issuer != before.issuer and after.jwks_uri and after.jwks_uri == before.jwks_uri:
        messages.append(
            f"The issuer has changed, but its keys are still fetched from {quoted(after.jwks_uri)}. If that is the old "
            "IdP's URL, the new one's tokens are refused until you empty jwks_uri or correct it."
        )
    elif after.issuer != before.issuer and after.jwks and after.jwks == before.jwks:
        messages.append(
            "The issuer has changed, but its stored keys have not. If they are the old IdP's, the new one's tokens are "
            "refused."
        )
    messages += _about_new_denials(before, after) + _about_unconfirmed_denials(before, after)
    return _about_new_namespace(before, after) + messages


def _about_unconfirmed_denials(before: Provider, after: Provider) -> list[str]:
    """Return a warning if a new denial is an unconfirmed identity's subject, and so may be meant for someone else."""
    subjects: list[str] = []
    for batch in batches(sorted(set(after.denied_subjects) - set(before.denied_subjects))):
        keys = [Identity.key_of(after.slug, subject) for subject in batch]
        for identity in Identity.objects.filter(key__in=keys):
            is_changing_now = identity.namespace is None and mapping.changes_namespace(before, after)
            if is_changing_now or not confirmation.is_confirmed(identity, after):
                subjects.append(identity.subject)
    if not subjects:
        return []
    return [
        f"{quoted(subjects)} in denied_subjects denies the unconfirmed identity that had this subject at the old IdP, "
        "and will follow that person to a new one. If you mean the new IdP's person, deny them after 'link'."
    ]


def _about_new_namespace(before: Provider, after: Provider) -> list[str]:
    """Return a warning if the change gives the subjects of the provider's identities and denials another meaning."""
    if not mapping.changes_namespace(before, after):
        return []
    affected = confirmation.unconfirmed_by(after)
    count = affected.count()
    denials = len(set(before.denied_subjects) & set(after.denied_subjects))
    is_changing_back = count == 0 and Identity.objects.filter(provider=after.pk).exists()
    if is_changing_back or not (count or denials):
        return []
    cause = "issuer" if after.issuer != before.issuer else "subject claim"
    locked_out = confirmation.without_address(affected).count()
    return [
        f"Under the new {cause}, a subject may mean another person. This ends the provider's sessions, and leaves "
        f"{_counted(count, 'identity', 'identities')} unconfirmed and {_counted(denials, 'denial', 'denials')} naming "
        "an old subject. A token with an identity's subject and address confirms it. With no address, and so locked "
        f"out until you act: {locked_out}. If the subjects stay the same, run 'handoff_identities confirm "
        f"{after.slug}'. If not, put the new ones into the output of 'handoff_identities list', and give that to "
        "'handoff_identities link'. Changing back undoes this."
    ]


def _counted(count: int, singular: str, plural: str) -> str:
    return f"{count} {singular if count == 1 else plural}"


def _about_new_denials(before: Provider, after: Provider) -> list[str]:
    """Return a warning for each new denial that is an address which we know as someone else's, or as nobody's."""
    denied = set(after.denied_subjects)
    addresses = sorted(text for text in denied - set(before.denied_subjects) if "@" in text)
    messages = []
    unknown = []
    for address, subjects in sorted(people.subjects_meant(after.slug, addresses).items()):
        if not subjects:
            unknown.append(address)
        elif not denied.issuperset(subjects):
            messages.append(f"{quoted(address)} in denied_subjects denies nobody: the subject is {quoted(subjects)}.")
    if unknown:
        messages.append(
            f"{quoted(unknown)} in denied_subjects matches nobody: it is no known subject, and nobody has signed in "
            "with that address. Enter the person's subject, unless the IdP uses addresses as subjects."
        )
    return messages


def _about_joined_lines(provider: AnyProvider) -> Iterator[str]:
    """Yield a warning for a value that seems to hold a second entry, as when two were typed on one line."""
    for member in ("tenants", "required_claims", "acr_values", "email_domains"):
        for name, value in getattr(provider, member).items():
            if _JOINED_VALUE.match(str(value)) or _JOINED_NAME.fullmatch(name):
                yield (
                    f"In {member}, {quoted(name)} has the one value {quoted(value)}. If several entries were meant, "
                    "give each a line of its own."
                )
                break


def _about_gate(provider: AnyProvider) -> Iterator[str]:
    """Yield warnings if the provider's audience, scope and required claims may admit tokens not meant for this site."""
    has_only_audience = not provider.required_scope and not provider.required_claims
    audience_is_url = "//" in provider.audience
    if gate_is_loose(provider):
        yield (
            "The gate also admits tokens meant for other applications of this IdP. Ask the partner for an audience "
            "or a scope of our own, or pin the application with a required claim such as azp or client_id."
        )
    elif has_only_audience and not audience_is_url:
        yield (
            "The audience looks like a client id and is the only gate, so tokens that this client gets for its own "
            "sign-in also pass. If the IdP can issue one, require a scope as well."
        )
    if _is_scope_name(provider.audience):
        yield (
            "The audience is the name of a scope, which any application can ask for. Tokens with other scopes may have "
            "another audience, and are then refused. Ask the partner for an audience of our own."
        )


def gate_is_loose(provider: AnyProvider) -> bool:
    """Return whether the provider would accept tokens that its IdP issued for other applications.

    Section 6.3 of the handoff specification forbids accepting a token that was issued for an unrelated purpose.
    """
    if provider.audience and not is_shared_audience(provider.audience, provider.issuer):
        return False
    if provider.required_scope and provider.required_scope not in _SHARED_SCOPES:
        return False
    return all(name in _SHARED_CLAIMS for name in provider.required_claims)


def is_shared_audience(audience: str, issuer: str) -> bool:
    """Return whether the IdP probably puts this audience in the tokens of all its applications."""
    names_the_idp = audience.rstrip("/") in (issuer.rstrip("/"), origin(issuer))
    return names_the_idp or _is_scope_name(audience) or bool(_SHARED_AUDIENCE.fullmatch(audience))


def _is_scope_name(audience: str) -> bool:
    """Return whether the audience holds a common scope, such as "openid".

    Some IdPs, such as Glewlwyd, put the scopes that a client asked for in ``aud``.
    """
    return not _SHARED_SCOPES.isdisjoint(audience.split())


def _about_dropped_perms(provider: AnyProvider) -> Iterator[str]:
    """Yield a warning if the provider is set to give users permissions that it is not allowed to grant.

    A provider can give permissions to all its users (``default_perms``) or by role (``role_perms``). Any that are not
    on its allowlist (``allowed_perms``) are dropped at sign-in.
    """
    named_perms = set(provider.default_perms)
    for role_perms in provider.role_perms.values():
        named_perms.update(role_perms)
    dropped = sorted(perm for perm in named_perms if not mapping.may_grant(provider, perm))
    if dropped:
        yield f"{quoted(dropped)} will never be granted: allowed_perms does not admit them."


def _about_denylists(provider: AnyProvider) -> Iterator[str]:
    """Yield warnings about values in ``denied_subjects`` and ``denied_tenants`` that may block nobody.

    For example, an operator may have entered "acme:E1042" to block the subject "E1042" of the provider "acme". That
    value does not match, because ``denied_subjects`` takes subjects without the provider's slug.
    """
    subjects = [subject for subject in provider.denied_subjects if subject.startswith(f"{provider.slug}:")]
    if subjects:
        yield f"{quoted(subjects)} in denied_subjects begins with the slug. Leave it out, unless the IdP sends it."
    tenants = [tenant for tenant in provider.denied_tenants if _is_value_from_token(tenant, provider)]
    if tenants:
        yield f"{quoted(tenants)} in denied_tenants denies nobody: give our id for the tenant, not the token's value."


def _is_value_from_token(tenant: str, provider: AnyProvider) -> bool:
    """Return whether an operator seems to have entered the IdP's id for a tenant in place of this site's id.

    For example, a provider may map "org-1" in a token to this site's tenant "acme". The tenant denylist is compared
    with this site's ids, so listing "org-1" there would block nobody.
    """
    if provider.any_tenant:
        return not tenant.startswith(f"{provider.slug}:")
    return tenant in provider.tenants and tenant not in provider.tenants.values()


def _about_frame_ancestors(provider: AnyProvider) -> Iterator[str]:
    """Yield a warning if the provider lets pages on localhost embed this site in an iframe.

    Any program on a visitor's computer can serve such a page. There is no warning if this site itself runs on localhost
    with DEBUG on.
    """
    on_loopback = [ancestor for ancestor in provider.frame_ancestors if is_loopback(urlsplit(ancestor).hostname)]
    is_development_site = settings.DEBUG and is_loopback(urlsplit(config().site_url).hostname)
    if on_loopback and not is_development_site:
        yield (
            f"{quoted(on_loopback)} in frame_ancestors lets a program on any visitor's own computer frame this site. "
            "Remove it once the partner's developers are done."
        )


def _tenant_place(provider: AnyProvider) -> str:
    """Return the claim name or expression from which the provider reads a token's tenant."""
    place: str = provider.claims.get("tenant") or mapping.DEFAULTS["tenant"]
    return place


def _about_unreachable_tenants(provider: AnyProvider) -> Iterator[str]:
    """Yield warnings about tenants in ``provider.tenants`` that nobody can sign in to.

    For example, ``required_claims`` may demand that ``org_id`` is "acme". If the provider also reads its tenant from
    ``org_id``, then "acme" is the only tenant that a token can name. Likewise, the provider may read its tenant with a
    JMESPath expression that can return only one id.
    """
    place = _tenant_place(provider)
    only_values = {
        "claims.tenant": expressions.only_value(place),
        "required_claims": provider.required_claims.get(place),
    }
    for member, value in only_values.items():
        unreachable = [tenant for tenant in provider.tenants if tenant != str(value)]
        if isinstance(value, str | int) and unreachable:
            yield (
                f"No token can name the tenants {quoted(unreachable)}, because {member} admits only {quoted(value)}. "
                f"Change {member} too."
            )


def _about_several_tenants(provider: AnyProvider) -> Iterator[str]:
    """Yield warnings if the provider has several tenants, but reads claims in a way that suits only one of them.

    For example, a provider may read roles from the token's ``tenants.acme.roles``. A user's roles at "acme" would then
    apply in every other tenant too.
    """
    if len(provider.tenants) < 2:
        return
    required = expressions.required_values(_tenant_place(provider))
    if required:
        yield f"claims.tenant admits only people who also have {quoted(required)}, whichever tenant they name."
    for name in ("roles", "perms"):
        fields_read = expressions.fields(provider.claims.get(name, ""))
        for tenant in sorted(fields_read & provider.tenants.keys()):
            yield f"claims.{name} reads what a person has in {quoted(tenant)}, and grants it in every other tenant too."


def about_claims(provider: AnyProvider, claims: mapping.Claims) -> Iterator[str]:
    """Yield warnings about the provider's claim mapping. ``claims`` holds a sample token's claims, or is empty.

    A mapping can be ambiguous. For example, ``org.cost-centre`` may be the name of a claim. It may also be a mistake
    for the JMESPath expression ``org."cost-centre"``. If the sample token has an object called ``org`` and no claim
    called ``org.cost-centre``, we assume a mistake.
    """
    places = {f"claims.{name}": place for name, place in provider.claims.items()}
    places.update({f"attributes.{name}": place for name, place in provider.attributes.items()})
    for member, place in places.items():
        first_step, _, _ = str(place).partition(".")
        is_expression = isinstance(claims.get(first_step), dict) and place not in claims
        warning = expressions.warning(str(place), surely_meant=is_expression)
        if warning:
            yield f"{member}, {quoted(place)}, {warning}"


def _about_client(client: Client) -> Iterator[str]:
    if client.self_registered:
        yield "It registered itself: its name, keys and addresses were not entered by an operator."
    yield from obstacles(client)


def obstacles(client: Client) -> Iterator[str]:
    """Yield each reason why the client cannot work with its current keys and the site's current settings."""
    method = client.token_endpoint_auth_method
    if method == "client_secret_basic" and not config().allow_client_secrets:
        yield "It cannot authenticate until HANDOFF_RP['ALLOW_CLIENT_SECRETS'] is True. Prefer private_key_jwt."
    if client.jwks == {"keys": []}:
        yield "The key set is empty, so it cannot authenticate."
    if "tls" in method and not config().client_cert_header:
        yield "It cannot authenticate until HANDOFF_RP['CLIENT_CERT_HEADER'] is set."
    if method == "tls_client_auth" and config().client_cert_cas is not None:
        try:
            mutual_tls.trusted_authorities()
        except Unavailable as error:
            yield f"It cannot authenticate: {error.reason}."
    if method == "none" and not profile().allows_public_clients:
        yield "It cannot be used: the iGov profile has no public clients."
    if isinstance(client.resource_server, str) and client.resource_server not in config().audiences:
        yield f"No token is issued for {quoted(client.resource_server)}: add it to HANDOFF_RP['AUDIENCES']."


class TenantOwners:
    """This index tells which providers sign users in to each of this site's tenants.

    The index is built with one database query, and lookups need no further queries.
    """

    def __init__(self, about_to_be_saved: Iterable[Provider] = ()) -> None:
        """Build the index from all saved providers and from the providers in ``about_to_be_saved``.

        If a provider is in both groups, use its version in ``about_to_be_saved``.
        """
        tenants_by_slug = {}
        stored = Provider.objects.exclude(slug=Provider.TRY)
        for slug, fixed_tenant, tenants in stored.values_list("slug", "fixed_tenant", "tenants"):
            tenants_by_slug[slug] = _tenant_ids(fixed_tenant, tenants)
        for provider in about_to_be_saved:
            tenants_by_slug[provider.slug] = _tenant_ids(provider.fixed_tenant, provider.tenants)
        self._slugs_by_tenant: dict[str, list[str]] = {}
        for slug, tenant_ids in sorted(tenants_by_slug.items()):
            for tenant in tenant_ids:
                self._slugs_by_tenant.setdefault(tenant, []).append(slug)

    def slugs_for(self, tenant: str) -> list[str]:
        """Return the slugs of the providers that sign people in to this tenant, in alphabetical order."""
        return self._slugs_by_tenant.get(tenant, [])

    def warnings(self, provider: AnyProvider) -> list[str]:
        """Return a warning for each tenant that this provider shares with another provider.

        At most ``_MAX_LISTED`` tenants get a warning of their own. If more are shared, a final message says how many
        more.
        """
        messages = []
        for tenant in sorted(_tenant_ids(provider.fixed_tenant, provider.tenants)):
            first_slugs = self.slugs_for(tenant)[: _MAX_LISTED + 1]
            other_slugs = [slug for slug in first_slugs if slug != provider.slug]
            if other_slugs:
                messages.append(
                    f"The tenant {quoted(tenant)} is also a tenant of {', '.join(other_slugs)}, so each partner's "
                    "people see the same data. If that is not meant, give it another tenant id."
                )
        unlisted = len(messages) - _MAX_LISTED
        if unlisted > 0:
            return [*messages[:_MAX_LISTED], f"{unlisted} more tenants are shared with other providers."]
        return messages


def _tenant_ids(fixed_tenant: str, tenants: Mapping[str, str]) -> set[str]:
    """Return the set of this site's tenant ids that a provider uses in ``fixed_tenant`` and ``tenants``."""
    return {fixed_tenant, *tenants.values()} - {""}
