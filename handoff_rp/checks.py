"""Django system checks for this app. A message id, such as W001, is never reused for a different problem."""

from collections.abc import Callable, Iterator
from difflib import get_close_matches
from typing import Any
from urllib.parse import urlsplit

from django.apps import apps
from django.conf import settings
from django.contrib.auth import get_permission_codename, get_user_model
from django.core import checks
from django.core.checks import CheckMessage, Error, Tags, Warning
from django.core.exceptions import ImproperlyConfigured
from django.db import Error as DatabaseError
from django.db import router
from django.urls import NoReverseMatch, reverse

from handoff_rp.conf import cache_settings, config, hook, profile, timeout_options
from handoff_rp.internal import extensions
from handoff_rp.internal.host import site_settings
from handoff_rp.internal.http import mounting
from handoff_rp.internal.provisioning import warnings
from handoff_rp.internal.tokens import signing_keys
from handoff_rp.internal.trust import keysets
from handoff_rp.internal.users import user_fields
from handoff_rp.models import Client, Provider

_AUTHENTICATION_MIDDLEWARE = "django.contrib.auth.middleware.AuthenticationMiddleware"
_METADATA = "/.well-known/oauth-authorization-server"
_HOOKS = ("USER_RESOLVER", "POLICY", "LOCAL_GRANT", "ORIGIN_RESOLVER", "SYNC_USER", "REMOVE_USER")


def register() -> None:
    """Register this app's system checks with Django."""
    checks.register(check_settings, "handoff_rp")
    checks.register(check_routes, "handoff_rp", Tags.urls)
    checks.register(check_deployment, "handoff_rp", Tags.security, deploy=True)
    checks.register(check_database, "handoff_rp", Tags.database)


def check_settings(**kwargs: Any) -> list[CheckMessage]:
    """Check that this app is installed correctly, and that the site's other settings are compatible with it."""
    try:
        config()
    except ImproperlyConfigured as error:
        return [_message("E001", str(error), "Correct HANDOFF_RP.")]
    return _run(_installation, _hooks, _options, _session_settings, _django_tenants, _django_perms)


def check_routes(**kwargs: Any) -> list[CheckMessage]:
    """Check that this app's URLs are in the URLconf, at paths that partners can reach."""
    return _run(_routes)


def check_deployment(**kwargs: Any) -> list[CheckMessage]:
    """Warn about settings that are acceptable in development but unsuitable for production."""
    return _run(_development_settings, _caches, _proxies, _lifetimes)


def check_database(databases: Any = None, **kwargs: Any) -> list[CheckMessage]:
    """Warn about signing keys, providers and clients in the database that will not work.

    These problems are reported as warnings, because a system check error would prevent ``migrate`` from running.
    """
    if router.db_for_write(Provider) not in (databases or ()):
        return []
    try:
        return _run(_signing_keys, _providers_and_clients, _forbidden_keys, _frame_options_order)
    except DatabaseError:
        # ``migrate`` runs the system checks before it creates any table, so our tables may not exist yet.
        return []


def _run(*finders: Callable[[], Iterator[CheckMessage]]) -> list[CheckMessage]:
    """Run the given check functions, and return all their errors and warnings.

    If the HANDOFF_RP setting is invalid, run none of them and return an empty list. A separate check reports the
    invalid setting as error E001.
    """
    try:
        config()
    except ImproperlyConfigured:
        return []
    return [message for finder in finders for message in finder()]


def _message(code: str, text: str, hint: str) -> CheckMessage:
    level = Error if code.startswith("E") else Warning
    return level(text, hint=hint, id=f"handoff_rp.{code}")


def _cache_backend(alias: str) -> str:
    """Return the class name of a cache's backend, or an empty string if there is no such cache."""
    return str(cache_settings(alias).get("BACKEND", "")).rpartition(".")[2]


def _installation() -> Iterator[CheckMessage]:
    if site_settings.middleware_position(site_settings.HANDOFF_MIDDLEWARE) is None:
        hint = f"Add {site_settings.HANDOFF_MIDDLEWARE!r} to MIDDLEWARE."
        yield _message("E002", "HandoffMiddleware is missing.", hint)
    elif site_settings.middleware_comes_before(site_settings.HANDOFF_MIDDLEWARE, _AUTHENTICATION_MIDDLEWARE):
        yield _message("E003", "HandoffMiddleware comes too early.", "Move it after AuthenticationMiddleware.")
    if not site_settings.handoff_backends():
        hint = f"Add {site_settings.HANDOFF_BACKEND!r} to AUTHENTICATION_BACKENDS."
        yield _message("E004", "HandoffBackend is missing.", hint)


def _hooks() -> Iterator[CheckMessage]:
    for key in _HOOKS:
        if not getattr(config(), key.lower()):
            continue
        try:
            hook(key)
        except ImproperlyConfigured as error:
            yield _message("E005", str(error), "Correct the dotted path.")
    if config().remove_user == "handoff_rp.users.deactivate" and not user_fields.has_field("is_active"):
        yield _message("E005", "deactivate needs a field is_active on the user model.", "Write your own REMOVE_USER.")


def _options() -> Iterator[CheckMessage]:
    conf = config()
    if not conf.cache and _cache_backend("default") in ("DummyCache", ""):
        yield _message(
            "E006",
            "The default cache keeps nothing, so no rate would be limited (handoff draft, section 6.8).",
            "Use another default cache, or set HANDOFF_RP['CACHE'] to a Redis cache.",
        )
    if conf.client_cert_header and not conf.trusted_proxies:
        yield _message("W015", "CLIENT_CERT_HEADER is ignored, as no proxy is trusted.", "Set TRUSTED_PROXIES.")
    if profile().requires_authorize_app and "authorization_code" not in extensions.installed().grant_types:
        yield _message(
            "W016",
            "The iGov profile needs the authorization code grant and dynamic registration (sections 3.1.1, 3.1.3).",
            "Add the optional authorize app to INSTALLED_APPS.",
        )


def _session_settings() -> Iterator[CheckMessage]:
    if settings.SESSION_COOKIE_DOMAIN:
        yield _message(
            "W001",
            "SESSION_COOKIE_DOMAIN sends the session cookie to every subdomain (handoff draft, section 6.5).",
            "Remove it, unless you trust every host under that domain.",
        )
    if settings.SESSION_ENGINE.endswith("signed_cookies"):
        yield _message(
            "W002",
            "With signed_cookies, session data lives in the browser. Expiry and ending still hold.",
            "Use a server-side SESSION_ENGINE (handoff draft, section 4.5).",
        )
    if settings.SESSION_EXPIRE_AT_BROWSER_CLOSE:
        yield _message(
            "W025",
            "SESSION_EXPIRE_AT_BROWSER_CLOSE does not apply to handoff sessions. Their cookie must have a Max-Age "
            "(handoff draft, section 6.5), so it outlasts the browser for up to TOKEN_TTL.",
            "Keep HANDOFF_RP['TOKEN_TTL'] as short as you can accept, and add this id to SILENCED_SYSTEM_CHECKS.",
        )
    token_ttl = config().token_ttl
    if token_ttl > settings.SESSION_COOKIE_AGE:
        yield _message(
            "W027",
            f"SESSION_COOKIE_AGE does not apply to handoff sessions. They last for TOKEN_TTL, {token_ttl} seconds, "
            "which is longer.",
            "Lower HANDOFF_RP['TOKEN_TTL'] to match, or add this id to SILENCED_SYSTEM_CHECKS.",
        )


def _django_tenants() -> Iterator[CheckMessage]:
    tenant_apps = getattr(settings, "TENANT_APPS", None)
    if tenant_apps is None:
        return
    must_be_shared = ("handoff_rp.", "django.contrib.sessions.", f"{get_user_model()._meta.app_config.name}.")
    for app in tenant_apps:
        if f"{app}.".startswith(must_be_shared):
            yield _message(
                "W019",
                f"{app} is in TENANT_APPS. We know nothing of schemas, and could take one tenant's row for another's.",
                "List handoff_rp, the sessions app and the app of your user model in SHARED_APPS only.",
            )
    if not config().origin_resolver:
        yield _message("W023", "Each tenant's access tokens count on every tenant's host.", "Set ORIGIN_RESOLVER.")


def _django_perms() -> Iterator[CheckMessage]:
    declared = _declared_permissions()
    mapped = {name for names in config().django_perms.values() for name in names}
    for name in sorted(mapped - declared):
        hint = "Use 'app_label.codename'."
        similar = get_close_matches(name, declared, n=1)
        if similar:
            hint += f" Did you mean {similar[0]!r}?"
        yield _message("W020", f"DJANGO_PERMS names {name!r}, which no model declares.", hint)


def _declared_permissions() -> set[str]:
    """Return every permission that the site's models declare, as "app_label.codename"."""
    names: set[str] = set()
    for model in apps.get_models():
        meta = model._meta
        codenames = [get_permission_codename(action, meta) for action in meta.default_permissions]
        codenames += [codename for codename, _ in meta.permissions]
        names.update(f"{meta.app_label}.{codename}" for codename in codenames)
    return names


def _routes() -> Iterator[CheckMessage]:
    if not getattr(settings, "ROOT_URLCONF", None):
        return
    try:
        reverse("handoff_rp:token")
    except NoReverseMatch:
        yield _message("E007", "The routes are missing.", "Add path('', include('handoff_rp.urls')) to urlpatterns.")
        return
    yield from _metadata_location()
    if mounting.has_language_prefix():
        yield _message(
            "W021",
            "The routes are under i18n_patterns, so their URLs change with the language. Partners need fixed ones.",
            "Move the include() of handoff_rp's URLs out of i18n_patterns, and before it.",
        )
    shadowed = mounting.shadowed_paths()
    if shadowed:
        # An earlier URL pattern of the site catches these paths before our views can. The warning names only one path.
        # We prefer one without a trailing slash, because the URLs that we publish have none.
        path = min(shadowed, key=lambda path: path.endswith("/"))
        which = "Our routes, when called with a final slash," if path.endswith("/") else "Our routes"
        yield _message(
            "W022",
            f"{which} are shadowed: {path} goes to the earlier pattern '{shadowed[path]}'.",
            "Move the include() of handoff_rp.urls before that pattern in urlpatterns.",
        )


def _metadata_location() -> Iterator[CheckMessage]:
    if not mounting.is_served(_METADATA):
        yield _message(
            "W003",
            f"Clients look for {_METADATA} at the site's root, and it is not there (RFC 8414 section 3).",
            "Add path('', include('handoff_rp.well_known_urls')) to urlpatterns, before any catch-all.",
        )
    prefix = (settings.FORCE_SCRIPT_NAME or "").rstrip("/")
    issuer_path = urlsplit(config().issuer).path
    if prefix and not f"{issuer_path}/".startswith(f"{prefix}/"):
        yield _message(
            "W003",
            f"The site is served under {prefix}/, and clients look for {_METADATA} at the host's root or under ISSUER.",
            f"End ISSUER with {prefix}, or have your proxy pass that path at the root on to this site.",
        )


def _development_settings() -> Iterator[CheckMessage]:
    conf = config()
    if conf.allow_insecure_loopback:
        yield _message("W004", "ALLOW_INSECURE_LOOPBACK is for development.", "Remove it, and use an https ISSUER.")
    if conf.allow_client_secrets:
        yield _message(
            "W005",
            "Client secrets should not be used in production (handoff draft, section 3.1).",
            "Move the clients to private_key_jwt, and remove ALLOW_CLIENT_SECRETS.",
        )
    if "HANDOFF_ONLY" not in settings.HANDOFF_RP:
        yield _message(
            "W017",
            "Someone who leaves a partner unannounced can still get in by this site's password reset or e-mail link.",
            "Set HANDOFF_RP['HANDOFF_ONLY'] to True, or to False if partners' users are to have other logins.",
        )
    if not conf.redact_error_reports:
        yield _message(
            "W026",
            "REDACT_ERROR_REPORTS is off, so Sentry and error mail can receive live tokens, codes and session keys.",
            "Remove it, unless your own filters keep those out.",
        )


def _caches() -> Iterator[CheckMessage]:
    alias = config().cache
    if not alias:
        if _cache_backend("default") in ("LocMemCache", "FileBasedCache", "DatabaseCache"):
            yield _message(
                "W006",
                "The default cache cannot count rates exactly across workers, and drops counters when it is full.",
                "Set HANDOFF_RP['CACHE'] to a Redis cache, or make the default cache Redis or Memcached.",
            )
        return
    timeouts = timeout_options(alias)
    options = cache_settings(alias).get("OPTIONS", {})
    if not all(options.get(name) for name in timeouts):
        yield _message(
            "W007",
            "A frozen Redis would hold requests up instead of giving a quick 503.",
            f"Set {' and '.join(timeouts)} (say 1) in CACHES[{alias!r}]['OPTIONS'].",
        )
    if alias == settings.SESSION_CACHE_ALIAS and ".cache" in settings.SESSION_ENGINE:
        yield _message(
            "W011",
            "Django's sessions are in the same Redis as the codes, so an outage also stops live sessions.",
            "Use the db SESSION_ENGINE, or another cache for sessions.",
        )


def _proxies() -> Iterator[CheckMessage]:
    conf = config()
    if settings.SECURE_PROXY_SSL_HEADER and not conf.trusted_proxies:
        yield _message(
            "W008",
            "The site is behind a proxy, so all browsers may share the proxy's allowance of redemptions.",
            "Set HANDOFF_RP['TRUSTED_PROXIES'] to the number of proxies that append to X-Forwarded-For.",
        )
    if conf.client_cert_header and not conf.client_cert_cas:
        yield _message(
            "W018",
            "tls_client_auth believes any certificate that the proxy forwards, and some proxies check none.",
            "Set HANDOFF_RP['CLIENT_CERT_CAS'] to a PEM file of the CAs that issue your clients' certificates.",
        )


def _lifetimes() -> Iterator[CheckMessage]:
    conf = config()
    if not 900 <= conf.token_ttl <= 3600:
        yield _message("W009", "Tokens should live 15 to 60 minutes (handoff draft, section 5.4).", "Set TOKEN_TTL so.")
    if not 30 <= conf.clock_skew <= 60:
        yield _message(
            "W010", "The skew should be 30 to 60 seconds (handoff draft, section 6.7).", "Set CLOCK_SKEW so."
        )


def _signing_keys() -> Iterator[CheckMessage]:
    if signing_keys.has_unreadable_key():
        advice = signing_keys.LOST_SECRET
        yield _message("W012", "A signing key cannot be opened.", f"{advice[0].upper()}{advice[1:]}.")


def _providers_and_clients() -> Iterator[CheckMessage]:
    for provider in Provider.objects.filter(enabled=True).exclude(slug=Provider.TRY):
        if warnings.gate_is_loose(provider):
            yield _message("W013", f"The provider {provider.slug} has a loose gate.", warnings.about(provider)[0])
    for client in Client.objects.filter(enabled=True).exclude(provider__slug=Provider.TRY):
        for problem in warnings.obstacles(client):
            yield _message("W014", f"The client {client.client_id} cannot authenticate.", problem)


def _forbidden_keys() -> Iterator[CheckMessage]:
    """Warn if the PROFILE setting forbids the algorithms of every public key that a client or provider has.

    If the keys are published at a JWKS URL, we check the copy that we fetched most recently.
    """
    signers: dict[str, Provider | Client] = {}
    for client in Client.objects.filter(enabled=True):
        if client.token_endpoint_auth_method.endswith("jwt"):
            signers[f"client {client.client_id}"] = client
    for provider in Provider.objects.filter(enabled=True):
        signers[f"provider {provider.slug}"] = provider
    allowed = profile().algorithms
    for name, signer in signers.items():
        offered = {algorithm for key in keysets.known_keys(signer).keys for algorithm in key.algorithms}
        if offered and offered.isdisjoint(allowed):
            yield _message(
                "W024",
                f"The keys of the {name} are for {', '.join(sorted(offered))}, which PROFILE forbids.",
                f"It needs a key for one of {', '.join(allowed)}.",
            )


def _frame_options_order() -> Iterator[CheckMessage]:
    """Warn if HandoffMiddleware comes before XFrameOptionsMiddleware while a partner is allowed to frame the site.

    For a partner's iframe, we override the site's default X-Frame-Options header, but not a header that a view has set.
    If HandoffMiddleware is listed first, it sees the response after the default has been added, and cannot tell the two
    apart. So ``@xframe_options_deny`` would not keep a view out of the partner's iframe.
    """
    if not site_settings.frame_options_are_added_before_us():
        return
    if any(Provider.objects.filter(enabled=True).values_list("frame_ancestors", flat=True)):
        yield _message(
            "W028",
            "@xframe_options_deny cannot keep a view out of a partner's frame, as it looks like the site's default.",
            "Move HandoffMiddleware after XFrameOptionsMiddleware.",
        )
