"""This module reads and validates the ``HANDOFF_RP`` setting. Other modules get its values from ``config()``."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import Any, NoReturn
from urllib.parse import urlsplit

from django.conf import settings
from django.core.cache.backends.redis import RedisCache as DjangosRedisCache
from django.core.exceptions import ImproperlyConfigured
from django.utils.functional import Promise
from django.utils.module_loading import import_string

from handoff_rp.internal import rules
from handoff_rp.internal.profiles import PROFILES, Profile
from handoff_rp.internal.state import follows_settings
from handoff_rp.internal.text import SCOPE, is_loopback, origin

# The maximum lifetime of a session in seconds, including all renewals. It is also the upper limit for TOKEN_TTL.
MAX_SESSION_LIFE = 12 * 3600
_DEFAULT_RATES: Mapping[str, str] = {"exchange": "6000/m", "redeem": "120/m", "register": "20/h"}
_HEADER_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_-]*")
_OUR_PERMISSION = re.compile(r"[^\s*]+")
_DJANGO_PERMISSION = re.compile(r"\w+\.\S.*")


@dataclass(frozen=True)
class Config:
    """The validated HANDOFF_RP setting. Each field holds one key, so ``code_ttl`` is ``HANDOFF_RP["CODE_TTL"]``."""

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
    # The name of the header that carries the client certificate, as a key of ``request.META``, such as
    # "HTTP_X_CLIENT_CERT".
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
    remove_user: str | None = None
    django_perms: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @property
    def issuer_origin(self) -> str:
        """Return the origin of ISSUER, which is the URL without its path."""
        return str(origin(self.issuer))

    @property
    def insecure_loopback(self) -> bool:
        """Return whether plain HTTP is allowed on loopback. That needs both ALLOW_INSECURE_LOOPBACK and DEBUG."""
        return self.allow_insecure_loopback and settings.DEBUG

    def is_secure_url(self, url: str) -> bool:
        """Return whether the URL uses HTTPS.

        A plain HTTP URL on a loopback host also passes if the ALLOW_INSECURE_LOOPBACK and DEBUG settings are both on.
        """
        if not origin(url):
            return False
        parts = urlsplit(url)
        if parts.scheme == "https":
            return True
        return self.insecure_loopback and is_loopback(parts.hostname)


@follows_settings
def config() -> Config:
    """Return the validated HANDOFF_RP setting as a Config.

    If a value is invalid, raise ImproperlyConfigured with a message that names the key and says how to fix it.
    """
    setting = getattr(settings, "HANDOFF_RP", {})
    _check_each_key(setting)
    conf = _build_config(setting)
    _check_urls(conf, setting)
    if conf.cache is not None:
        _check_cache(conf.cache)
    _check_handoff_scope(conf)
    _check_profile(conf)
    return conf


@follows_settings
def profile() -> Profile:
    """Return the security rules, such as the allowed signing algorithms, that the PROFILE setting selects."""
    return PROFILES[config().profile]


def hook(key: str) -> Callable[..., Any]:
    """Import and return the hook function whose dotted path is in ``HANDOFF_RP[key]``.

    Hooks are imported here and not in ``config()``, because a hook's module may import models, and ``config()`` can run
    before Django has loaded the models.
    """
    path = getattr(config(), key.lower())
    try:
        function: Callable[..., Any] = import_string(path)
    except ImportError as error:
        _fail(key, f"cannot be imported ({error}). Give the dotted path of a function.")
    if not callable(function):
        _fail(key, "is not callable. Give the dotted path of a function.")
    return function


def cache_settings(alias: str) -> dict[str, Any]:
    """Return a copy of the entry in CACHES for this alias, or an empty dict if there is none."""
    caches: Any = settings.CACHES
    return dict(caches.get(alias, {}))


def timeout_options(alias: str) -> list[str]:
    """Return the names of the Redis read and connect timeout options, which depend on the cache's backend."""
    if _has_backend(alias, DjangosRedisCache):
        return ["socket_timeout", "socket_connect_timeout"]
    return ["SOCKET_TIMEOUT", "SOCKET_CONNECT_TIMEOUT"]


def _has_backend(alias: str, backend_class: type) -> bool:
    """Return whether the cache's backend is the given class or a subclass of it."""
    path = cache_settings(alias).get("BACKEND")
    if not path:
        return False
    return issubclass(import_string(path), backend_class)


def _is_url_without_query(url: str) -> bool:
    return origin(url) is not None and "?" not in url and "#" not in url


def _is_audience_list(value: object) -> bool:
    return bool(value) and rules.is_list(value, bool)


def _is_cache_alias(alias: str) -> bool:
    return bool(alias) and alias in settings.CACHES


def _is_scope_dict(value: object) -> bool:
    return isinstance(value, Mapping) and rules.is_list(list(value), SCOPE.fullmatch)


def _is_permission_map(value: object) -> bool:
    """Return whether the value is a dict that maps handoff permission names to lists of Django permission names."""
    if not isinstance(value, Mapping) or not rules.is_list(list(value), _OUR_PERMISSION.fullmatch):
        return False
    return all(rules.is_list(names, _DJANGO_PERMISSION.fullmatch) for names in value.values())


def _is_acr_values(value: object) -> bool:
    """Return whether the value is a list of acr values, or one string of them with spaces in between."""
    if isinstance(value, str):
        value = value.split()
    return rules.is_list(value, SCOPE.fullmatch)


_URL = rules.text(_is_url_without_query, "a URL with no query or fragment, such as 'https://your.site'")
# The validation rule for each key of the HANDOFF_RP setting.
_RULES: Mapping[str, rules.Rule] = {
    "ISSUER": _URL,
    "SITE_URL": _URL,
    "AUDIENCES": (_is_audience_list, "a list of strings, with this site first, such as ['https://your.site/']"),
    "CACHE": rules.optional(rules.text(_is_cache_alias, "an alias in CACHES")),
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
    "CLIENT_CERT_HEADER": rules.optional(
        rules.text(_HEADER_NAME.fullmatch, "a header's name, such as 'X-Client-Cert'")
    ),
    "CLIENT_CERT_CAS": rules.optional((lambda path: isinstance(path, str | PathLike), "the path of a PEM file")),
    "HANDOFF_ONLY": rules.FLAG,
    "REDACT_ERROR_REPORTS": rules.FLAG,
    "PROFILE": rules.choice(*PROFILES),
    "SCOPES": (
        _is_scope_dict,
        "a dict of scopes with no space or quote, such as {'reports:read': {'description': 'Read your reports'}}",
    ),
    "REGISTRATION": rules.choice("closed", "statement", "open"),
    "LOCAL_GRANT": rules.FUNCTION,
    "ORIGIN_RESOLVER": rules.FUNCTION,
    "SYNC_USER": rules.FUNCTION,
    "REMOVE_USER": rules.FUNCTION,
    "DJANGO_PERMS": (
        _is_permission_map,
        "a dict from our permissions, with no *, to lists of Django's, such as {'reports:read': ['app.view_report']}",
    ),
}
# The validation rule for each option of a scope in HANDOFF_RP["SCOPES"].
_SCOPE_RULES: Mapping[str, rules.Rule] = {
    "description": (lambda value: isinstance(value, str | Promise), "a string"),
    "registrable": rules.FLAG,
    "acr": (_is_acr_values, "an acr value or a list of them"),
    "max_age": (lambda value: type(value) is int and value >= 0, "a whole number of seconds"),
}


def _check_each_key(setting: Any) -> None:
    """Raise ImproperlyConfigured if HANDOFF_RP lacks ISSUER, has an unknown key, or has an invalid value."""
    rules.check("HANDOFF_RP", setting, _RULES)
    if "ISSUER" not in setting:
        _fail("ISSUER", "is required. Add HANDOFF_RP = {'ISSUER': 'https://your.site'} to your settings.")
    rules.check("HANDOFF_RP['RATES']", setting.get("RATES", {}), dict.fromkeys(_DEFAULT_RATES, rules.RATE_LIMIT))
    for scope, options in setting.get("SCOPES", {}).items():
        rules.check(f"HANDOFF_RP['SCOPES'][{scope!r}]", options, _SCOPE_RULES)


def _build_config(setting: Mapping[str, Any]) -> Config:
    """Build a Config from the HANDOFF_RP dict.

    A key that is absent or None gets a default. The default comes from the profile that PROFILE names. If the profile
    has no default for the key, the default comes from the Config class.
    """
    values: dict[str, Any] = dict(PROFILES[setting.get("PROFILE", "default")].setting_defaults)
    for key, value in setting.items():
        if value is not None:
            values[key.lower()] = value
    site_url = origin(setting.get("SITE_URL", setting["ISSUER"]))
    values["site_url"] = site_url
    values["audiences"] = tuple(setting.get("AUDIENCES", [f"{site_url}/"]))
    values["rates"] = {**_DEFAULT_RATES, **setting.get("RATES", {})}
    header = setting.get("CLIENT_CERT_HEADER")
    if header:
        values["client_cert_header"] = "HTTP_" + header.upper().replace("-", "_").removeprefix("HTTP_")
    return Config(**values)


def _check_urls(conf: Config, setting: Mapping[str, Any]) -> None:
    """Raise ImproperlyConfigured if ISSUER or SITE_URL does not use HTTPS, or if SITE_URL has a path.

    Plain HTTP is accepted for a loopback host if ALLOW_INSECURE_LOOPBACK is set.
    """
    for key in ("ISSUER", "SITE_URL"):
        url = setting.get(key, conf.site_url)
        may_use_http = conf.allow_insecure_loopback and is_loopback(urlsplit(url).hostname)
        if not url.startswith("https://") and not may_use_http:
            _fail(key, "must start with https://. For http://localhost in development, set ALLOW_INSECURE_LOOPBACK.")
    if urlsplit(setting.get("SITE_URL", "")).path.strip("/"):
        _fail("SITE_URL", "must have no path. A prefix comes from where you include handoff_rp.urls.")


def _check_cache(alias: str) -> None:
    """Raise ImproperlyConfigured unless the cache with this alias is a Redis cache that we can use."""
    # django-redis is imported only here, so that a site without Redis never imports it.
    from django_redis.cache import RedisCache

    cache = cache_settings(alias)
    if _has_backend(alias, DjangosRedisCache):
        _check_djangos_redis_cache(cache)
    elif not _has_backend(alias, RedisCache):
        backends = "'django.core.cache.backends.redis.RedisCache' or 'django_redis.cache.RedisCache'"
        _fail("CACHE", f"must name a cache whose BACKEND is {backends}, or be None.")
    elif ".ShardClient" in str(cache.get("OPTIONS")):
        _fail("CACHE", "cannot use ShardClient, which has no raw client. Use one Redis, Sentinel or Cluster.")


def _check_djangos_redis_cache(cache: Mapping[str, Any]) -> None:
    """Validate an entry of CACHES that uses Django's built-in Redis backend.

    Raise ImproperlyConfigured if the entry lacks a LOCATION, or if it has an option that is meant for django-redis.
    """
    if not cache.get("LOCATION"):
        _fail("CACHE", "names a cache with no LOCATION. Give it one, such as 'redis://127.0.0.1:6379/0'.")
    for option in cache.get("OPTIONS", {}):
        if option.isupper():
            _fail("CACHE", f"has django-redis's option {option}. Django's RedisCache takes redis-py's, in lower case.")


def _check_handoff_scope(conf: Config) -> None:
    """Raise ImproperlyConfigured if SCOPES gives the scope "handoff" any option other than a description."""
    for option in conf.scopes.get("handoff", {}):
        if option != "description":
            _fail("SCOPES", "may give 'handoff' a description and nothing else.")


def _check_profile(conf: Config) -> None:
    """Raise ImproperlyConfigured if a value in HANDOFF_RP is forbidden by the chosen security profile (PROFILE)."""
    demands = PROFILES[conf.profile]
    contradiction = f"contradicts PROFILE = {conf.profile!r}."
    if conf.allow_client_secrets and not demands.allows_client_secrets:
        _fail("ALLOW_CLIENT_SECRETS", f"{contradiction} Remove it.")
    if conf.allow_insecure_loopback and not demands.allows_insecure_loopback:
        _fail("ALLOW_INSECURE_LOOPBACK", f"{contradiction} Remove it.")
    if conf.signing_alg not in demands.signing_algorithms:
        _fail("SIGNING_ALG", f"{contradiction} Use {' or '.join(demands.signing_algorithms)}.")
    if demands.max_token_ttl is not None and conf.token_ttl > demands.max_token_ttl:
        _fail("TOKEN_TTL", f"{contradiction} Use at most {demands.max_token_ttl}.")
    if conf.registration == "closed" and demands.requires_authorize_app:
        _fail("REGISTRATION", f"{contradiction} Use 'statement' or 'open'.")


def _fail(key: object, problem: str) -> NoReturn:
    """Raise ImproperlyConfigured with a message that names a key of HANDOFF_RP and describes the problem."""
    raise ImproperlyConfigured(f"HANDOFF_RP[{key!r}] {problem}")
