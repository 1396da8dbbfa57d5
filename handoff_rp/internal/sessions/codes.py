"""Handoff codes (handoff draft, section 4.1). A code is 256 random bits that stand for an access token.

It can be redeemed once, and by default only within a minute.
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
    # We keep only the digest of the User-Agent header that the partner saw.
    user_agent: str = ""
    code_challenge: str = ""


@dataclass(frozen=True)
class Code:
    """What the store keeps of a code: its digest and the token's claims, never the code or the token itself."""

    digest: str
    token: AccessToken
    options: Options

    def dump(self, ttl: float) -> str:
        """Return the JSON to put in the store, for a code that is valid for ``ttl`` seconds from now."""
        return json.dumps(
            {
                "v": 1,
                "until": time.time() + ttl,
                "options": asdict(self.options),
                "digest": self.digest,
                "claims": self.token.claims,
                "kid": self.token.kid,
            }
        )


def invalid(reason: str) -> Refusal:
    """Return the refusal for a code that cannot be redeemed.

    The browser is not told the reason, as every such failure must look the same (handoff draft, section 4.6).
    """
    return Refusal("invalid_code", reason)


def read_options(form: Form, client: Client) -> Options:
    """Return the options in a partner's request for a code, or raise a Refusal if one of them is not valid."""
    challenge = form.get("code_challenge")
    user_agent = form.get("user_agent")
    _check_challenge(challenge, form, client)

    next_url = form.get("next")
    # With ORIGIN_RESOLVER, a whole URL may be on the tenant's own host. The tenant is not known yet, so
    # ``landing_path`` checks such a URL later.
    may_be_on_tenants_host = config().origin_resolver and _WHOLE_URL.fullmatch(next_url)
    if not may_be_on_tenants_host:
        next_url = local_path(next_url, [config().site_url])

    user_agent_digest = digest(user_agent) if user_agent else ""
    return Options(next_url, user_agent_digest, challenge)


def _check_challenge(challenge: str, form: Form, client: Client) -> None:
    """Raise a Refusal if the ``code_challenge`` is malformed, or is missing although the provider requires one."""
    if challenge:
        is_s256 = RANDOM.fullmatch(challenge) and form.get("code_challenge_method") in ("", "S256")
        if not is_s256:
            raise Refusal("invalid_request", "code_challenge must be the value that session/start sent")
    elif client.provider and client.provider.require_browser_binding:
        raise Refusal("invalid_request", "code_challenge is required: send the browser to session/start first")


def landing_path(options: Options, tenants_origin: str) -> str:
    """Return the path that the partner's ``next`` names on the site's host or the tenant's, or raise a Refusal."""
    return local_path(options.next, [config().site_url, tenants_origin])


def local_path(value: str, own_origins: Collection[str] = ()) -> str:
    """Return a path on this site, given a path or a whole URL on one of these origins. Refuse any other value."""
    if not value:
        return ""
    value = _without_own_origin(value, own_origins)
    if not _may_leave_site(value):
        path = iri_to_uri(value)
        if len(path) <= MAX_NEXT:
            return path
    raise Refusal("invalid_request", f"next must be a path on this site, or its URL, of up to {MAX_NEXT} characters")


def _without_own_origin(value: str, own_origins: Collection[str]) -> str:
    """Return the path, query and fragment of a URL on one of these origins. Return any other value unchanged."""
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
    """Make and store a code for the token, and return the members of the response that give it to the partner."""
    tenants_origin = origins.origin_for(token.handoff)
    options = replace(options, next=landing_path(options, tenants_origin))
    code = secrets.token_urlsafe(32)
    page = tenants_origin + reverse("handoff_rp:handoff")

    seconds_left_of_token = token.expires_at - int(time.time())
    ttl = max(1, min(config().code_ttl, seconds_left_of_token))
    stored = Code(digest("code", code), token, options)
    store().put(stored.digest, stored.dump(ttl), ttl)

    query = {"code": code}
    # The handoff page must know the provider in two cases. One is to let the provider's pages frame it. The other is to
    # offer a new start to a browser that got its binding cookie on another of the site's hosts, and so cannot redeem.
    may_need_restart = options.code_challenge and config().origin_resolver
    if client.provider and (client.provider.frame_ancestors or may_need_restart):
        query["provider"] = client.provider.slug
    return {"handoff_code": code, "handoff_uri": f"{page}?{urlencode(query)}", "handoff_expires_in": ttl}


def peek(code: object) -> Code | None:
    """Return what is stored for the code, or None, without spending the code."""
    return _parse(store().peek(_store_key(code)))


def take(code: object) -> Code:
    """Spend the code and return what was stored for it. Raise a Refusal if it is unknown, expired or spent."""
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
    """Remove the code that the store holds under this key, and return it. Return None if there is none."""
    return _parse(store().take(key))


def session_started_by(code: object) -> HandoffSession | None:
    """Return the session that this code started, or None."""
    return HandoffSession.objects.filter(pk=_store_key(code)).first()


def _store_key(code: object) -> str:
    """Return the digest under which a code is stored, or raise a Refusal if the value is not in the form of a code."""
    if not isinstance(code, str) or not RANDOM.fullmatch(code):
        raise invalid("the code is missing or malformed")
    return digest("code", code)


def _parse(value: str | None) -> Code | None:
    """Turn a value from the store back into a Code. Raise a Refusal if it has expired, or is not one of this site's."""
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
    return Code(stored["digest"], token, Options(**stored["options"]))
