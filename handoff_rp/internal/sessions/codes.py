"""Issuing and consuming handoff codes (draft-moros-oauth-browser-session-handoff, section 4.1).

A handoff code is 256 random bits that refer to the stored claims of an access token. A browser can redeem the code for
a session once, and by default only within a minute.
"""

import json
import re
import secrets
import time
from collections.abc import Collection
from dataclasses import asdict, dataclass, replace
from typing import Any
from urllib.parse import urlencode

from django.urls import reverse
from django.utils.encoding import iri_to_uri

from handoff_rp.conf import config, profile
from handoff_rp.errors import Refusal
from handoff_rp.internal import audit, revocation
from handoff_rp.internal.claims import AccessToken
from handoff_rp.internal.form import Form
from handoff_rp.internal.sessions import languages
from handoff_rp.internal.store import store
from handoff_rp.internal.text import UNPRINTABLE, digest, origin, with_ascii_host
from handoff_rp.internal.trust import origins
from handoff_rp.models import Client, HandoffSession

# This matches 32 bytes in base64url, which is the form of a code, a PKCE verifier and a PKCE challenge.
RANDOM = re.compile(r"[A-Za-z0-9_-]{43}")
MAX_NEXT = 2000
_WHOLE_URL = re.compile(r"(?P<origin>https?://[^/?#]*)(?P<rest>.*)", re.IGNORECASE)


@dataclass(frozen=True)
class Options:
    """The optional parameters that a partner may send with its request for a code."""

    next: str = ""
    # The digest of the browser's User-Agent header, as reported by the partner. The header itself is not stored.
    user_agent: str = ""
    code_challenge: str = ""
    # The language that ``ui_locales`` chose from the site's LANGUAGES.
    language: str = ""


@dataclass(frozen=True)
class Code:
    """The stored data for a handoff code: the code's digest, the access token's claims and the partner's options.

    Neither the code itself nor the signed access token is ever stored.
    """

    digest: str
    token: AccessToken
    options: Options

    def dump(self, ttl: float) -> str:
        """Serialize this Code as JSON for storage, with an expiry time of ``ttl`` seconds from now."""
        options = asdict(self.options)
        # A worker of release 0.2.0 fails on an option that it does not know, so the language is stored beside them.
        language = options.pop("language")
        return json.dumps(
            {
                "v": 1,
                "until": time.time() + ttl,
                "options": options,
                "language": language,
                "digest": self.digest,
                "claims": self.token.claims,
                "kid": self.token.kid,
            }
        )


def invalid(reason: str) -> Refusal:
    """Return the Refusal for a handoff code that cannot be redeemed.

    The browser is not told the reason, because all such failures must look the same
    (draft-moros-oauth-browser-session-handoff, section 4.6).
    """
    return Refusal("invalid_code", reason)


def read_options(form: Form, client: Client) -> Options:
    """Parse the optional parameters of a request for a handoff code. Raise a Refusal if a parameter is invalid."""
    challenge = form.get("code_challenge")
    user_agent = form.get("user_agent")
    _check_challenge(challenge, form, client)

    next_url = form.get("next")
    # If the site sets ORIGIN_RESOLVER, each tenant has its own host, and ``next`` may be an absolute URL on the
    # tenant's host. We do not know the tenant yet, so we cannot validate an absolute URL here. We validate it later,
    # when the code is issued.
    may_be_on_tenants_host = config().origin_resolver and _WHOLE_URL.fullmatch(next_url)
    if not may_be_on_tenants_host:
        next_url = local_path(next_url, [config().site_url])

    user_agent_digest = digest(user_agent) if user_agent else ""
    return Options(next_url, user_agent_digest, challenge, languages.choose(form.get("ui_locales")))


def _check_challenge(challenge: str, form: Form, client: Client) -> None:
    """Raise a Refusal if the ``code_challenge`` is malformed, or is missing although the provider requires one."""
    if challenge:
        is_s256 = RANDOM.fullmatch(challenge) and form.get("code_challenge_method") in ("", "S256")
        if not is_s256:
            raise Refusal("invalid_request", "code_challenge must be the value that session/start sent")
    elif client.provider and client.provider.require_browser_binding:
        raise Refusal("invalid_request", "code_challenge is required: send the browser to session/start first")


def landing_path(options: Options, tenants_origin: str) -> str:
    """Return ``options.next`` as a local path to redirect to after sign-in.

    Raise a Refusal unless the value is a path, or a URL on SITE_URL or on the tenant's own origin.
    """
    return local_path(options.next, [config().site_url, tenants_origin])


def local_path(value: str, own_origins: Collection[str] = ()) -> str:
    """Return ``value`` as a path on this site that is safe to redirect to, or raise a Refusal.

    The value may be a path, or an absolute URL whose origin is in ``own_origins``.
    """
    if not value:
        return ""
    value = _without_own_origin(value, own_origins)
    if not _may_leave_site(value):
        path = iri_to_uri(value)
        if len(path) <= MAX_NEXT:
            return path
    raise Refusal("invalid_request", f"next must be a path on this site, or its URL, of up to {MAX_NEXT} characters")


def _without_own_origin(value: str, own_origins: Collection[str]) -> str:
    """Strip the scheme and host from a URL whose origin is in ``own_origins``. Return any other value unchanged."""
    url = _WHOLE_URL.fullmatch(value)
    if url is None or origin(with_ascii_host(url["origin"])) not in own_origins:
        return value
    return "/" + url["rest"].removeprefix("/")


def _may_leave_site(value: str) -> bool:
    """Return whether a redirect to this value could take a browser to another site.

    Browsers read a backslash as a slash, and skip tabs and newlines. So an attacker could use those characters to
    disguise ``//evil.example`` as a path.
    """
    if not value.startswith("/") or value.startswith("//"):
        return True
    return "\\" in value or UNPRINTABLE.search(value) is not None


def issue(token: AccessToken, client: Client, options: Options) -> dict[str, Any]:
    """Generate and store a handoff code for the access token, and return the JSON fields to send to the partner."""
    tenants_origin = origins.origin_for(token.handoff)
    options = replace(options, next=landing_path(options, tenants_origin))
    code = secrets.token_urlsafe(32)
    page = tenants_origin + reverse("handoff_rp:handoff")

    seconds_left_of_token = token.expires_at - int(time.time())
    ttl = max(1, min(config().code_ttl, seconds_left_of_token))
    stored = Code(digest("code", code), token, options)
    store().put(stored.digest, stored.dump(ttl), ttl)

    query = {"code": code}
    # The URL that we return (``handoff_uri``) opens our page that redeems the code. We add the provider's slug to that
    # URL in two cases:
    # - The provider may show the page in an iframe. The page uses the slug to find the origins that may frame it.
    # - The code is bound to a browser, and so fails if the person took too long at the partner, or began on another
    #   tenant's host. The error page uses the slug to offer a new sign-in with the same provider.
    if client.provider and (client.provider.frame_ancestors or options.code_challenge):
        query["provider"] = client.provider.slug
    return {"handoff_code": code, "handoff_uri": f"{page}?{urlencode(query)}", "handoff_expires_in": ttl}


def peek(code: object) -> Code | None:
    """Return the stored data for a handoff code without consuming the code, or None if nothing is stored."""
    return _parse(store().peek(_store_key(code)))


def take(code: object) -> Code:
    """Consume a handoff code and return its stored data. Raise a Refusal if the code is unknown, expired or used."""
    stored = take_stored(_store_key(code))
    if stored:
        return stored
    earlier_session = session_started_by(code)
    if earlier_session is None:
        raise invalid("the code is unknown, expired or already spent")
    audit.note(**audit.token_fields(earlier_session.token))
    if profile().ends_session_on_replay:
        revocation.end_sessions([earlier_session], "its code came again")
    raise invalid("the code was used before (replay)")


def take_stored(key: str) -> Code | None:
    """Fetch and delete the Code stored under this key, in Redis or the database. Return None if there is no entry."""
    return _parse(store().take(key))


def is_stored(key: str) -> bool:
    """Return whether a Code that has not expired is stored under this key."""
    value = store().peek(key)
    return value is not None and json.loads(value)["until"] > time.time()


def session_started_by(code: object) -> HandoffSession | None:
    """Return the session that this code started, or None."""
    return HandoffSession.objects.filter(pk=_store_key(code)).first()


def _store_key(code: object) -> str:
    """Return the digest under which a handoff code is stored. Raise a Refusal if the code is malformed."""
    if not isinstance(code, str) or not RANDOM.fullmatch(code):
        raise invalid("the code is missing or malformed")
    return digest("code", code)


def _parse(value: str | None) -> Code | None:
    """Deserialize the JSON that ``Code.dump`` produced, or return None if the value is None.

    Raise a Refusal if the code has expired, or was issued by another site or by a later release.
    """
    if value is None:
        return None
    stored = json.loads(value)
    if stored["v"] != 1:
        raise invalid("the code is from a later release")
    if stored["claims"]["iss"] != config().issuer:
        raise invalid("the code is from another site, which shares this Redis; give each site a KEY_PREFIX")
    token = AccessToken.parse(stored["claims"], stored["kid"])
    audit.note(authenticated=True, **audit.token_fields(token))
    if stored["until"] <= time.time():
        raise invalid("the code has expired")
    options = Options(**stored["options"], language=stored.get("language", ""))
    return Code(stored["digest"], token, options)
