"""System checks. An id keeps its meaning for ever."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from difflib import get_close_matches
from typing import Any
from urllib.parse import urlsplit

from django.apps import apps
from django.conf import settings
from django.contrib.auth import get_permission_codename, get_user_model
from django.core import checks
from django.core.checks import CheckMessage, Error, Warning
from django.core.exceptions import ImproperlyConfigured
from django.db import Error as DatabaseError
from django.db import router
from django.urls import NoReverseMatch, reverse

from handoff_rp.conf import cache_settings, config, hook, profile, timeout_options
from handoff_rp.internal import extensions
from handoff_rp.internal.browser.loading import BACKEND
from handoff_rp.internal.http import mounting
from handoff_rp.internal.http.request_state import MIDDLEWARE
from handoff_rp.internal.provisioning import warnings
from handoff_rp.internal.tokens import signing_keys
from handoff_rp.internal.trust import keysets
from handoff_rp.models import Client, Provider

_AUTHENTICATION = "django.contrib.auth.middleware.AuthenticationMiddleware"
_METADATA = "/.well-known/oauth-authorization-server"
_HOOKS = ("USER_RESOLVER", "POLICY", "LOCAL_GRANT", "ORIGIN_RESOLVER", "SYNC_USER")
_Finder = Callable[[], Iterator[CheckMessage]]


def _say(code: str, message: str, hint: str) -> CheckMessage:
    return (Error if code.startswith("E") else Warning)(message, hint=hint, id=f"handoff_rp.{code}")


def _cache_backend(alias: str) -> str:
    return str(cache_settings(alias).get("BACKEND", "")).rpartition(".")[2]


def _registered(*tags: str, deploy: bool = False) -> Callable[[_Finder], _Finder]:
    """Register a generator of messages. While the settings are bad, only E001 speaks."""

    def register(find: _Finder) -> _Finder:
        def check(databases: Any = None, **kwargs: Any) -> list[CheckMessage]:
            try:
                config()
            except ImproperlyConfigured as error:
                return [_say("E001", str(error), "Correct HANDOFF_RP.")] if find is _wiring else []
            if checks.Tags.database in tags and router.db_for_write(Provider) not in (databases or ()):
                return []
            return list(find())

        checks.register(check, "handoff_rp", *tags, deploy=deploy)
        return find

    return register


@_registered()
def _wiring() -> Iterator[CheckMessage]:
    listed = list(settings.MIDDLEWARE)
    if MIDDLEWARE not in listed:
        yield _say("E002", "HandoffMiddleware is missing.", f"Add {MIDDLEWARE!r} to MIDDLEWARE.")
    elif _AUTHENTICATION in listed[listed.index(MIDDLEWARE) :]:
        yield _say("E003", "HandoffMiddleware comes too early.", "Move it after AuthenticationMiddleware.")
    if BACKEND not in settings.AUTHENTICATION_BACKENDS:
        yield _say("E004", "HandoffBackend is missing.", f"Add {BACKEND!r} to AUTHENTICATION_BACKENDS.")
    for key in filter(lambda key: getattr(config(), key.lower()), _HOOKS):
        try:
            hook(key)
        except ImproperlyConfigured as error:
            yield _say("E005", str(error), "Correct the dotted path.")
    if not config().cache and _cache_backend("default") in ("DummyCache", ""):
        yield _say(
            "E006",
            "The default cache keeps nothing, so no rate would be limited (handoff draft, section 6.8).",
            "Use another default cache, or set HANDOFF_RP['CACHE'] to a Redis cache.",
        )
    if config().client_cert_header and not config().trusted_proxies:
        yield _say("W015", "CLIENT_CERT_HEADER is ignored, as no proxy is trusted.", "Set TRUSTED_PROXIES.")
    if profile().requires_authorize_app and "authorization_code" not in extensions.installed().grant_types:
        yield _say(
            "W016",
            "The iGov profile needs the authorization code grant and dynamic registration (sections 3.1.1, 3.1.3).",
            "Add the optional authorize app to INSTALLED_APPS.",
        )
    if settings.SESSION_COOKIE_DOMAIN:
        yield _say(
            "W001",
            "SESSION_COOKIE_DOMAIN sends the session cookie to every subdomain (handoff draft, section 6.5).",
            "Remove it, unless you trust every host under that domain.",
        )
    if settings.SESSION_ENGINE.endswith("signed_cookies"):
        yield _say(
            "W002",
            "With signed_cookies, session data lives in the browser. Expiry and ending still hold.",
            "Use a server-side SESSION_ENGINE (handoff draft, section 4.5).",
        )


@_registered()
def _schemas() -> Iterator[CheckMessage]:
    """For django-tenants."""
    if (tenant_apps := getattr(settings, "TENANT_APPS", None)) is None:
        return
    shared = ("handoff_rp", "django.contrib.sessions", get_user_model()._meta.app_config.name)
    for app in (app for app in tenant_apps if any(f"{app}.".startswith(f"{each}.") for each in shared)):
        yield _say(
            "W019",
            f"{app} is in TENANT_APPS. We know nothing of schemas, and could take one tenant's row for another's.",
            "List handoff_rp, the sessions app and the app of your user model in SHARED_APPS only.",
        )
    if not config().origin_resolver:
        yield _say("W023", "Each tenant's access tokens count on every tenant's host.", "Set ORIGIN_RESOLVER.")


@_registered()
def _permissions() -> Iterator[CheckMessage]:
    declared = {
        f"{meta.app_label}.{codename}"
        for meta in (model._meta for model in apps.get_models())
        for codename in [
            *(get_permission_codename(each, meta) for each in meta.default_permissions),
            *dict(meta.permissions),
        ]
    }
    for name in sorted({name for names in config().django_perms.values() for name in names} - declared):
        close = "".join(f" Did you mean {each!r}?" for each in get_close_matches(name, declared, n=1))
        yield _say(
            "W020", f"DJANGO_PERMS names {name!r}, which no model declares.", f"Use 'app_label.codename'.{close}"
        )


@_registered(checks.Tags.urls)
def _routes() -> Iterator[CheckMessage]:
    if not getattr(settings, "ROOT_URLCONF", None):
        return
    try:
        reverse("handoff_rp:token")
    except NoReverseMatch:
        yield _say("E007", "The routes are missing.", "Add path('', include('handoff_rp.urls')) to urlpatterns.")
        return
    if not mounting.is_served(_METADATA):
        yield _say(
            "W003",
            f"Clients look for {_METADATA} at the site's root, and it is not there (RFC 8414 section 3).",
            "Add path('', include('handoff_rp.well_known_urls')) to urlpatterns, before any catch-all.",
        )
    prefix = (settings.FORCE_SCRIPT_NAME or "").rstrip("/")
    if prefix and not f"{urlsplit(config().issuer).path}/".startswith(f"{prefix}/"):
        yield _say(
            "W003",
            f"The site is served under {prefix}/, and clients look for {_METADATA} at the host's root or under ISSUER.",
            f"End ISSUER with {prefix}, or have your proxy pass that path at the root on to this site.",
        )
    if mounting.has_language_prefix():
        yield _say(
            "W021",
            "The routes are under i18n_patterns, so their URLs change with the language. Partners need fixed ones.",
            "Move the include() of handoff_rp's URLs out of i18n_patterns, and before it.",
        )
    if shadowed := mounting.shadowed():
        path = min(shadowed, key=lambda path: path.endswith("/"))  # we publish the spelling with no final slash
        which = "Our routes, when called with a final slash," if path.endswith("/") else "Our routes"
        yield _say(
            "W022",
            f"{which} are shadowed: {path} goes to the earlier pattern '{shadowed[path]}'.",
            "Move the include() of handoff_rp.urls before that pattern in urlpatterns.",
        )


@_registered(checks.Tags.security, deploy=True)
def _deployment() -> Iterator[CheckMessage]:
    ours = config()
    if ours.allow_insecure_loopback:
        yield _say("W004", "ALLOW_INSECURE_LOOPBACK is for development.", "Remove it, and use an https ISSUER.")
    if ours.allow_client_secrets:
        yield _say(
            "W005",
            "Client secrets should not be used in production (handoff draft, section 3.1).",
            "Move the clients to private_key_jwt, and remove ALLOW_CLIENT_SECRETS.",
        )
    if not ours.cache and _cache_backend("default") in ("LocMemCache", "FileBasedCache", "DatabaseCache"):
        yield _say(
            "W006",
            "The default cache cannot count rates exactly across workers, and drops counters when it is full.",
            "Set HANDOFF_RP['CACHE'] to a Redis cache, or make the default cache Redis or Memcached.",
        )
    timeouts = timeout_options(ours.cache) if ours.cache else []
    if ours.cache and not all(map(cache_settings(ours.cache).get("OPTIONS", {}).get, timeouts)):
        yield _say(
            "W007",
            "A frozen Redis would hold requests up instead of giving a quick 503.",
            f"Set {' and '.join(timeouts)} (say 1) in CACHES[{ours.cache!r}]['OPTIONS'].",
        )
    if settings.SECURE_PROXY_SSL_HEADER and not ours.trusted_proxies:
        yield _say(
            "W008",
            "The site is behind a proxy, so all browsers may share the proxy's allowance of redemptions.",
            "Set HANDOFF_RP['TRUSTED_PROXIES'] to the number of proxies that append to X-Forwarded-For.",
        )
    if "HANDOFF_ONLY" not in settings.HANDOFF_RP:
        yield _say(
            "W017",
            "Someone who leaves a partner unannounced can still get in by this site's password reset or e-mail link.",
            "Set HANDOFF_RP['HANDOFF_ONLY'] to True, or to False if partners' users are to have other logins.",
        )
    if ours.client_cert_header and not ours.client_cert_cas:
        yield _say(
            "W018",
            "tls_client_auth believes any certificate that the proxy forwards, and some proxies check none.",
            "Set HANDOFF_RP['CLIENT_CERT_CAS'] to a PEM file of the CAs that issue your clients' certificates.",
        )
    if not 900 <= ours.token_ttl <= 3600:
        yield _say("W009", "Tokens should live 15 to 60 minutes (handoff draft, section 5.4).", "Set TOKEN_TTL so.")
    if not 30 <= ours.clock_skew <= 60:
        yield _say("W010", "The skew should be 30 to 60 seconds (handoff draft, section 6.7).", "Set CLOCK_SKEW so.")
    if ours.cache and ours.cache == settings.SESSION_CACHE_ALIAS and ".cache" in settings.SESSION_ENGINE:
        yield _say(
            "W011",
            "Django's sessions are in the same Redis as the codes, so an outage also stops live sessions.",
            "Use the db SESSION_ENGINE, or another cache for sessions.",
        )


@_registered(checks.Tags.database)
def _stored() -> Iterator[CheckMessage]:
    # Warnings only: an error here would stop the migrate that runs these checks.
    with suppress(DatabaseError):
        if signing_keys.unreadable():
            yield _say(
                "W012",
                "A signing key cannot be opened.",
                f"{signing_keys.LOST_SECRET[0].upper()}{signing_keys.LOST_SECRET[1:]}.",
            )
        for provider in Provider.objects.filter(enabled=True):
            if warnings.gate_is_loose(provider):
                yield _say("W013", f"The provider {provider.slug} has a loose gate.", warnings.about(provider)[0])
        for client in Client.objects.filter(enabled=True):
            for problem in warnings.obstacles(client):
                yield _say("W014", f"The client {client.client_id} cannot authenticate.", problem)
        for message in _forbidden_keys():
            yield _say("W024", message, f"It needs a key for one of {', '.join(profile().algorithms)}.")


def _forbidden_keys() -> Iterator[str]:
    """Nothing is fetched, so keys at a URL are judged as they were last seen."""
    signers = [each for each in Client.objects.filter(enabled=True) if each.token_endpoint_auth_method.endswith("jwt")]
    owners: dict[str, Provider | Client] = {f"client {each.client_id}": each for each in signers}
    owners |= {f"provider {each.slug}": each for each in Provider.objects.filter(enabled=True)}
    for name, owner in owners.items():
        offered = {alg for key in keysets.held_keys(owner).keys for alg in key.algorithms}
        if offered and offered.isdisjoint(profile().algorithms):
            yield f"The keys of the {name} are for {', '.join(sorted(offered))}, which PROFILE forbids."
