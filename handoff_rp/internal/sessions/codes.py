"""Handoff codes (handoff draft, section 4.1): 256 random bits that stand for a token, once, for a minute."""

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

# 32 bytes in base64url: a code, a verifier, or the SHA-256 of one.
RANDOM = re.compile(r"[A-Za-z0-9_-]{43}")
MAX_NEXT = 2000
_WHOLE_URL = re.compile(r"(?P<origin>https?://[^/?#]*)(?P<rest>.*)", re.IGNORECASE)


@dataclass(frozen=True)
class Options:
    """What a partner may send with its request for a code."""

    next: str = ""
    user_agent: str = ""  # as a digest
    code_challenge: str = ""


@dataclass(frozen=True)
class Code:
    """What the store keeps of a code: its digest and the token's claims, never the code or the token itself."""

    digest: str
    token: AccessToken
    options: Options

    def dump(self, ttl: float) -> str:
        stored = {"digest": self.digest, "claims": self.token.claims, "kid": self.token.kid}
        return json.dumps({"v": 1, "until": time.time() + ttl, "options": asdict(self.options), **stored})


def invalid(reason: str) -> Refusal:
    """Every failure looks the same from outside (section 4.6)."""
    return Refusal("invalid_code", reason)


def local_path(value: str, own_origins: Collection[str] = ()) -> str:
    """Return a path on this site, from a path or from a whole URL on one of these origins.

    Browsers read a backslash as a slash, and skip tabs and newlines.
    """
    if not value:
        return ""
    if (url := _WHOLE_URL.fullmatch(value)) and origin(with_ascii_host(url["origin"])) in own_origins:
        value = url["rest"] if url["rest"].startswith("/") else "/" + url["rest"]
    leaves = not value.startswith("/") or value.startswith("//") or "\\" in value or UNPRINTABLE.search(value)
    if leaves or len(path := iri_to_uri(value)) > MAX_NEXT:
        raise Refusal(
            "invalid_request", f"next must be a path on this site, or its URL, of up to {MAX_NEXT} characters"
        )
    return path


def read_options(form: Form, client: Client) -> Options:
    challenge, user_agent = form.get("code_challenge"), form.get("user_agent")
    if challenge and (not RANDOM.fullmatch(challenge) or form.get("code_challenge_method") not in ("", "S256")):
        raise Refusal("invalid_request", "code_challenge must be the value that session/start sent")
    if not challenge and client.provider and client.provider.require_browser_binding:
        raise Refusal("invalid_request", "code_challenge is required: send the browser to session/start first")
    next_url = form.get("next")
    # A whole URL may be on the tenant's host, which is not known yet. ``landing_path`` judges it later.
    if not (config().origin_resolver and _WHOLE_URL.fullmatch(next_url)):
        next_url = local_path(next_url, [config().site_url])
    return Options(next_url, digest(user_agent) if user_agent else "", challenge)


def landing_path(options: Options, tenants_origin: str) -> str:
    return local_path(options.next, [config().site_url, tenants_origin])


def issue(token: AccessToken, client: Client, options: Options) -> dict[str, Any]:
    tenants_origin = origins.of(token.handoff)
    options = replace(options, next=landing_path(options, tenants_origin))
    code, page = secrets.token_urlsafe(32), tenants_origin + reverse("handoff_rp:handoff")
    ttl = max(1, min(config().code_ttl, token.expires_at - int(time.time())))
    stored = Code(digest("code", code), token, options)
    store().put(stored.digest, stored.dump(ttl), ttl)
    query = {"code": code}
    # A handoff that was bound on another of the site's hosts fails. The page then offers to begin again on this one.
    may_restart = options.code_challenge and config().origin_resolver
    if client.provider and (client.provider.frame_ancestors or may_restart):
        query["provider"] = client.provider.slug
    uri = f"{page}?{urlencode(query)}"
    return {"handoff_code": code, "handoff_uri": uri, "handoff_expires_in": ttl}


def _digest(code: object) -> str:
    if not isinstance(code, str) or not RANDOM.fullmatch(code):
        raise invalid("the code is missing or malformed")
    return digest("code", code)


def peek(code: object) -> Code | None:
    return _load(store().peek(_digest(code)))


def spent_on(code: object) -> HandoffSession | None:
    return HandoffSession.objects.filter(pk=_digest(code)).first()


def take(code: object) -> Code:
    if found := take_stored(_digest(code)):
        return found
    if earlier := spent_on(code):
        audit.note(**audit.about(earlier.token))
        if profile().ends_session_on_replay:
            revocation.end_sessions([earlier], "its code came again")
        raise invalid("the code was used before (replay)")
    raise invalid("the code is unknown, expired or already spent")


def take_stored(key: str) -> Code | None:
    return _load(store().take(key))


def _load(value: str | None) -> Code | None:
    if value is None:
        return None
    if (stored := json.loads(value))["v"] != 1:
        raise invalid("the code is from a later release")
    if stored["claims"]["iss"] != config().issuer:
        raise invalid("the code is from another site, which shares this Redis; give each site a KEY_PREFIX")
    token = AccessToken.parse(stored["claims"], stored["kid"])
    audit.note(authenticated=True, **audit.about(token))
    if stored["until"] <= time.time():
        raise invalid("the code has expired")
    return Code(stored["digest"], token, Options(**stored["options"]))
