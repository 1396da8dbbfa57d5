"""The ``HANDOFF_RP`` setting, checked once and frozen."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import Any, NoReturn
from urllib.parse import urlsplit

from django.conf import settings
from django.core.cache.backends.redis import RedisCache as DjangosRedisCache
from django.core.exceptions import ImproperlyConfigured
from django.utils.functional import Promise, cached_property
from django.utils.module_loading import import_string

from handoff_rp.internal import rules
from handoff_rp.internal.profiles import PROFILES, Profile
from handoff_rp.internal.state import follows_settings
from handoff_rp.internal.text import SCOPE, is_loopback, origin

# No session lasts longer than this, however often it is renewed, and no token does.
MAX_SESSION_LIFE = 12 * 3600
_RATES = {"exchange": "6000/m", "redeem": "120/m", "register": "20/h"}
_URL = rules.text(
    lambda url: origin(url) and "?" not in url and "#" not in url,
    "a URL with no query or fragment, such as 'https://your.site'",
)
_HEADER = rules.text(re.compile(r"[A-Za-z][A-Za-z0-9_-]*").fullmatch, "a header's name, such as 'X-Client-Cert'")
_RULES: dict[str, rules.Rule] = {
    "ISSUER": _URL,
    "SITE_URL": _URL,
    "AUDIENCES": (
        lambda value: value and rules.is_list(value, bool),
        "a list of strings, with this site first, such as ['https://your.site/']",
    ),
    "CACHE": rules.optional(rules.text(lambda alias: alias and alias in settings.CACHES, "an alias in CACHES")),
    "CODE_TTL": rules.number(1, 120),
    "TOKEN_TTL": rules.number(1, MAX_SESSION_LIFE),
    "CLOCK_SKEW": rules.number(0, 300),
    "SIGNING_ALG": rules.choice("ES256", "RS256", "PS256", "EdDSA"),
    "RATES": rules.DICT,
    "TRUSTED_PROXIES": rules.number(0, 20),
    "ALLOW_CLIENT_SECRETS": rules.FLAG,
    "ALLOW_INSECURE_LOOPBACK": rules.FLAG,
    "USER_RESOLVER": rules.FUNCTION,
    "POLICY": rules.FUNCTION,
    "CLIENT_CERT_HEADER": rules.optional(_HEADER),
    "CLIENT_CERT_CAS": rules.optional((lambda path: isinstance(path, str | PathLike), "the path of a PEM file")),
    "HANDOFF_ONLY": rules.FLAG,
    "REDACT_ERROR_REPORTS": rules.FLAG,
    "PROFILE": rules.choice(*PROFILES),
    "SCOPES": (
        lambda value: isinstance(value, Mapping) and rules.is_list(list(value), SCOPE.fullmatch),
        "a dict of scopes with no space or quote, such as {'reports:read': {'description': 'Read your reports'}}",
    ),
    "REGISTRATION": rules.choice("closed", "statement", "open"),
    "LOCAL_GRANT": rules.FUNCTION,
    "ORIGIN_RESOLVER": rules.FUNCTION,
    "SYNC_USER": rules.FUNCTION,
    "DJANGO_PERMS": (
        lambda value: (
            isinstance(value, Mapping)
            and rules.is_list(list(value), re.compile(r"[^\s*]+").fullmatch)
            and all(rules.is_list(names, re.compile(r"\w+\.\S.*").fullmatch) for names in value.values())
        ),
        "a dict from our permissions, with no *, to lists of Django's, such as {'reports:read': ['app.view_report']}",
    ),
}
_SCOPE_RULES: dict[str, rules.Rule] = {
    "description": (lambda value: isinstance(value, str | Promise), "a string"),
    "registrable": rules.FLAG,
    "acr": (
        lambda value: rules.is_list(value.split() if isinstance(value, str) else value, SCOPE.fullmatch),
        "an acr value or a list of them",
    ),
    "max_age": (lambda value: type(value) is int and value >= 0, "a whole number of seconds"),
}


@dataclass(frozen=True)
class Config:
    issuer: str
    site_url: str
    audiences: tuple[str, ...]
    rates: Mapping[str, str]
    cache: str | None = None
    code_ttl: int = 60
    token_ttl: int = 1800
    clock_skew: int = 60
    signing_alg: str = "ES256"
    trusted_proxies: int = 0
    allow_client_secrets: bool = False
    allow_insecure_loopback: bool = False
    user_resolver: str = "handoff_rp.users.create_user"
    policy: str | None = None
    client_cert_header: str | None = None
    client_cert_cas: str | PathLike[str] | None = None
    handoff_only: bool = False
    redact_error_reports: bool = True
    profile: str = "default"
    scopes: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    registration: str = "closed"
    local_grant: str | None = None
    origin_resolver: str | None = None
    sync_user: str | None = None
    django_perms: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @cached_property
    def issuer_origin(self) -> str:
        return str(origin(self.issuer))

    @property
    def insecure_loopback(self) -> bool:
        return self.allow_insecure_loopback and settings.DEBUG

    def is_secure_url(self, url: str) -> bool:
        if not origin(url):
            return False
        parts = urlsplit(url)
        return parts.scheme == "https" or (self.insecure_loopback and is_loopback(parts.hostname))


@follows_settings
def config() -> Config:
    given = getattr(settings, "HANDOFF_RP", {})
    rules.check("HANDOFF_RP", given, _RULES)
    if "ISSUER" not in given:
        _fail("ISSUER", "is required. Add HANDOFF_RP = {'ISSUER': 'https://your.site'} to your settings.")
    rules.check("HANDOFF_RP['RATES']", given.get("RATES", {}), dict.fromkeys(_RATES, rules.A_RATE))
    for scope, options in given.get("SCOPES", {}).items():
        rules.check(f"HANDOFF_RP['SCOPES'][{scope!r}]", options, _SCOPE_RULES)
    values: dict[str, Any] = {**PROFILES[given.get("PROFILE", "default")].setting_defaults}
    values |= {key.lower(): value for key, value in given.items() if value is not None}
    site_url = values["site_url"] = origin(given.get("SITE_URL", given["ISSUER"]))
    values["audiences"] = tuple(given.get("AUDIENCES", [f"{site_url}/"]))
    values["rates"] = {**_RATES, **given.get("RATES", {})}
    if header := given.get("CLIENT_CERT_HEADER"):  # as a key of request.META
        values["client_cert_header"] = "HTTP_" + header.upper().replace("-", "_").removeprefix("HTTP_")
    checked = Config(**values)
    _check_whole(checked, given)
    return checked


def profile() -> Profile:
    """Return the rules of the profile that the PROFILE setting names."""
    return PROFILES[config().profile]


def _check_whole(checked: Config, given: Mapping[str, Any]) -> None:
    for key in ("ISSUER", "SITE_URL"):
        url = given.get(key, checked.site_url)
        may_be_plain = checked.allow_insecure_loopback and is_loopback(urlsplit(url).hostname)
        if not url.startswith("https://") and not may_be_plain:
            _fail(key, "must start with https://. For http://localhost in development, set ALLOW_INSECURE_LOOPBACK.")
    if urlsplit(given.get("SITE_URL", "")).path.strip("/"):
        _fail("SITE_URL", "must have no path. A prefix comes from where you include handoff_rp.urls.")
    if checked.cache is not None:
        _check_cache(checked.cache)
    if checked.scopes.get("handoff", {}).keys() - {"description"}:
        _fail("SCOPES", "may give 'handoff' a description and nothing else.")
    _check_profile(checked)


def _check_cache(alias: str) -> None:
    from django_redis.cache import RedisCache  # here, so that a site without Redis never imports it

    given = cache_settings(alias)
    if _has_backend(alias, DjangosRedisCache):
        if not given.get("LOCATION"):
            _fail("CACHE", "names a cache with no LOCATION. Give it one, such as 'redis://127.0.0.1:6379/0'.")
        if foreign := next(filter(str.isupper, given.get("OPTIONS", {})), None):
            _fail("CACHE", f"has django-redis's option {foreign}. Django's RedisCache takes redis-py's, in lower case.")
    elif not _has_backend(alias, RedisCache):
        backends = "'django.core.cache.backends.redis.RedisCache' or 'django_redis.cache.RedisCache'"
        _fail("CACHE", f"must name a cache whose BACKEND is {backends}, or be None.")
    elif ".ShardClient" in str(given.get("OPTIONS")):
        _fail("CACHE", "cannot use ShardClient, which has no raw client. Use one Redis, Sentinel or Cluster.")


def _check_profile(checked: Config) -> None:
    demands = PROFILES[checked.profile]
    signing_algs, max_ttl = demands.signing_algorithms, demands.max_token_ttl or MAX_SESSION_LIFE
    for key, contradicts, fix in (
        ("ALLOW_CLIENT_SECRETS", checked.allow_client_secrets and not demands.allows_client_secrets, "Remove it"),
        (
            "ALLOW_INSECURE_LOOPBACK",
            checked.allow_insecure_loopback and not demands.allows_insecure_loopback,
            "Remove it",
        ),
        ("SIGNING_ALG", checked.signing_alg not in signing_algs, f"Use {' or '.join(signing_algs)}"),
        ("TOKEN_TTL", checked.token_ttl > max_ttl, f"Use at most {max_ttl}"),
        (
            "REGISTRATION",
            checked.registration == "closed" and demands.requires_authorize_app,
            "Use 'statement' or 'open'",
        ),
    ):
        if contradicts:
            _fail(key, f"contradicts PROFILE = {checked.profile!r}. {fix}.")


def cache_settings(alias: str) -> dict[str, Any]:
    caches: Any = settings.CACHES
    return dict(caches.get(alias, {}))


def timeout_options(alias: str) -> list[str]:
    """The names of Redis's two timeouts, as this cache's backend spells them."""
    names = ["socket_timeout", "socket_connect_timeout"]
    return names if _has_backend(alias, DjangosRedisCache) else [name.upper() for name in names]


def _has_backend(alias: str, base: type) -> bool:
    path = cache_settings(alias).get("BACKEND")
    return issubclass(import_string(path), base) if path else False


def hook(key: str) -> Callable[..., Any]:
    """The function that a setting names. It is imported late, as it may use the site's models."""
    path = getattr(config(), key.lower())
    try:
        function: Callable[..., Any] = import_string(path)
    except ImportError as error:
        _fail(key, f"cannot be imported ({error}). Give the dotted path of a function.")
    if not callable(function):
        _fail(key, "is not callable. Give the dotted path of a function.")
    return function


def _fail(key: object, problem: str) -> NoReturn:
    raise ImproperlyConfigured(f"HANDOFF_RP[{key!r}] {problem}")
