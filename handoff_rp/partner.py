"""For the partner's backend. It needs no Django project and no settings."""

import secrets
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import quote, urlsplit

import requests

from handoff_rp.internal import strictjson
from handoff_rp.internal.jose import keys, private_keys, tokens
from handoff_rp.internal.reporting import causes, redaction, sentry
from handoff_rp.internal.text import is_loopback, origin

__all__ = ["HandoffClient", "HandoffError", "Refused", "Token", "Unavailable"]
_URN = "urn:ietf:params:oauth:"
_WELL_KNOWN = "/.well-known/oauth-authorization-server"
# The members of a form, an answer or a private JWK that error reports must not show.
_SECRET = (
    "assertion",
    "subject_token",
    "actor_token",
    "token",
    "access_token",
    "handoff_code",
    "d",
    "p",
    "q",
    "dp",
    "dq",
    "qi",
)


class HandoffError(Exception):
    """The base of this module's errors. ``request_id`` finds the request in the site's log."""

    request_id: str | None = None


class Refused(HandoffError):
    """The site said no, and will say so again. ``error`` is the OAuth error code."""

    def __init__(self, error: str, description: str = "", status: int = 400) -> None:
        super().__init__(error, description, status)
        self.error, self.description, self.status = error, description, status

    def __str__(self) -> str:
        return f"{self.error}: {self.description}" if self.description else self.error


class Unavailable(HandoffError):
    """No answer, an outage or a rate limit. Try again, after ``retry_after`` seconds if that is not None."""

    retry_after: int | None = None


@dataclass(frozen=True, kw_only=True)
class Token:
    access_token: str = field(repr=False)
    expires_in: int
    scope: str
    handoff_uri: str | None = field(default=None, repr=False)


class HandoffClient:
    """``private_key`` is PEM text, a private JWK or a ``cryptography`` key. One instance serves many calls.

    With ``dpop_key``, a key in the same forms, tokens are bound to it (RFC 9449).
    """

    def __init__(
        self,
        issuer: str,
        client_id: str,
        private_key: Any = None,
        *,
        kid: str | None = None,
        client_secret: str | None = None,
        dpop_key: Any = None,
        timeout: float = 10,
        session: requests.Session | None = None,
    ) -> None:
        self._credentials = client_secret, private_key, dpop_key
        _conceal(*self._credentials)
        if (private_key is None) == (client_secret is None):
            raise ValueError("Give private_key or client_secret, and not both.")
        if not _is_secure(issuer):
            raise ValueError("issuer must be an https URL.")
        self._issuer, self._client_id, self._secret = issuer, client_id, client_secret
        self._timeout, self._session = timeout, session or requests.Session()
        self._dpop = None if dpop_key is None else _private(dpop_key, "dpop_key")
        self._nonce: str | None = None
        self._discovered: dict[str, Any] | None = None
        if private_key is not None:
            self._key, self._algorithms, own_kid = _private(private_key, "private_key")
            self._header = {"typ": "client-authentication+jwt"} | ({"kid": name} if (name := kid or own_kid) else {})

    def handoff_url(self, subject_token: str, **options: str | None) -> str:
        """Where to redirect the user's browser, at once. It takes the options of ``exchange``."""
        return str(self.exchange(subject_token, handoff=True, **options).handoff_uri)

    def exchange(
        self,
        subject_token: str,
        *,
        handoff: bool = False,
        next: str | None = None,
        user_agent: str | None = None,
        code_challenge: str | None = None,
        actor_token: str | None = None,
        scope: str | None = None,
        audience: str | None = None,
    ) -> Token:
        """Exchange the IdP's token for the site's. With ``handoff``, also get a ``handoff_uri``."""
        form = _exchange_form(subject_token) | {
            "actor_token": actor_token,
            "actor_token_type": actor_token and f"{_URN}token-type:jwt",
            "handoff": "true" if handoff else None,
            "next": next,
            "user_agent": user_agent,
            "code_challenge": code_challenge,
            "scope": scope,
            "audience": audience,
        }
        needed = ["access_token", "expires_in", "handoff_uri"] if handoff else ["access_token", "expires_in"]
        answer = self._as_client("token_endpoint", form, *needed)
        return Token(
            access_token=answer["access_token"],
            expires_in=answer["expires_in"],
            scope=answer.get("scope", ""),
            handoff_uri=answer.get("handoff_uri"),
        )

    def exchange_assertion(self, assertion: str, *, scope: str | None = None, audience: str | None = None) -> Token:
        """Get a token for the API by the jwt-bearer grant. An assertion works once."""
        form = {
            "grant_type": f"{_URN}grant-type:jwt-bearer",
            "assertion": assertion,
            "scope": scope,
            "audience": audience,
        }
        answer = self._as_client("token_endpoint", form, "access_token", "expires_in")
        return Token(
            access_token=answer["access_token"], expires_in=answer["expires_in"], scope=answer.get("scope", "")
        )

    def check(self, subject_token: str) -> dict[str, Any]:
        """Try an exchange, and get nothing issued. The answer has ``accepted``, ``checks`` and ``claims``."""
        return self._as_client("handoff_check_endpoint", _exchange_form(subject_token), "accepted", "checks")

    def renew(self, subject_token: str, *, actor_token: str | None = None, scope: str | None = None) -> int:
        """Extend this person's live sessions, with the permissions in a fresh token. Returns how many there are."""
        token = self.exchange(subject_token, actor_token=actor_token, scope=scope)
        answer = self._send("POST", self._url("handoff_renew_endpoint"), ["renewed"], access_token=token.access_token)
        return int(answer["renewed"])

    def revoke(self, access_token: str | Token) -> None:
        """End a token from ``exchange``, with its codes and sessions."""
        text = access_token.access_token if isinstance(access_token, Token) else access_token
        self._as_client("revocation_endpoint", {"token": text})

    @property
    def _metadata(self) -> dict[str, Any]:
        if (metadata := self._discovered) is None:
            metadata = self._discovered = self._discover()
        return metadata

    def _discover(self) -> dict[str, Any]:
        """Look where RFC 8414 says, and then under the issuer, as only that path of the host may reach the site."""
        host, path = origin(self._issuer), urlsplit(self._issuer).path.rstrip("/")
        try:
            return self._metadata_at(f"{host}{_WELL_KNOWN}{path}")
        except HandoffError as error:
            if not path:
                raise
            at_the_root = error
        try:
            return self._metadata_at(f"{host}{path}{_WELL_KNOWN}")
        except Unavailable:
            raise
        except HandoffError as error:
            if isinstance(at_the_root, Unavailable):
                raise at_the_root from None
            raise HandoffError(f"{at_the_root} {error}") from None

    def _metadata_at(self, url: str) -> dict[str, Any]:
        metadata = self._send("GET", url, ["issuer"])
        if metadata["issuer"] != self._issuer:  # RFC 8414 section 3.3
            raise HandoffError(f"The site's issuer is {metadata['issuer']!r}, not {self._issuer!r}.")
        return metadata

    def _url(self, endpoint: str) -> str:
        if not _is_secure(url := str(self._metadata.get(endpoint))):
            raise self._unsuited(f"The site's metadata has no https {endpoint}.")
        return url

    def _algorithm(self, ours: tuple[str, ...], purpose: str) -> str:
        """The first of a key's algorithms that the site lists, or the usual one if it lists none."""
        listed = self._metadata.get(f"{purpose}_signing_alg_values_supported")
        for alg in ours:
            if not isinstance(listed, list) or alg in listed:
                return alg
        names = ", ".join(ours)
        raise self._unsuited(f"The key signs with {names}, and for {purpose} the site accepts only {listed}.")

    def _unsuited(self, problem: str) -> HandoffError:
        """The metadata rules this call out. The site may change, so the next call reads it again."""
        self._discovered = None
        return HandoffError(problem)

    def _as_client(self, endpoint: str, form: dict[str, Any], *needed: str) -> dict[str, Any]:
        _conceal(*self._credentials, form)
        known = self._metadata
        try:
            return self._send("POST", self._url(endpoint), list(needed), form=form)
        except Refused as refusal:
            if refusal.error not in ("invalid_client", "invalid_dpop_proof"):
                raise
            with suppress(HandoffError):  # the site may have changed its algorithms since we read its metadata
                self._discovered = self._discover()
            if self._metadata == known:
                raise
        return self._send("POST", self._url(endpoint), list(needed), form=form)

    def _authenticate(self, form: dict[str, Any]) -> dict[str, Any]:
        if self._secret is not None:
            return {"data": form, "auth": (quote(self._client_id, safe=""), quote(self._secret, safe=""))}
        now = int(time.time())
        claims = {"iss": self._client_id, "sub": self._client_id, "aud": self._issuer, "iat": now, "exp": now + 60}
        header = {"alg": self._algorithm(self._algorithms, "token_endpoint_auth")} | self._header
        assertion = {
            "client_assertion_type": f"{_URN}client-assertion-type:jwt-bearer",
            "client_assertion": tokens.sign(header, claims | {"jti": secrets.token_urlsafe()}, self._key),
        }
        return {"data": form | assertion}

    def _headers(self, method: str, url: str, access_token: str) -> dict[str, str]:
        headers = {"Authorization": f"{'DPoP' if self._dpop else 'Bearer'} {access_token}"} if access_token else {}
        if self._dpop and method == "POST":
            key, algorithms, _ = self._dpop
            claims = {"jti": secrets.token_urlsafe(), "htm": method, "htu": url, "iat": int(time.time())}
            claims |= {"nonce": self._nonce} if self._nonce else {}
            claims |= {"ath": keys.sha256(access_token)} if access_token else {}
            header = {
                "typ": "dpop+jwt",
                "alg": self._algorithm(algorithms, "dpop"),
                "jwk": keys.to_jwk(key.public_key()),
            }
            headers["DPoP"] = tokens.sign(header, claims, key)
        return headers

    def _send(
        self, method: str, url: str, needed: list[str], form: dict[str, Any] | None = None, access_token: str = ""
    ) -> dict[str, Any]:
        for _ in range(2):  # once more if the site asks for a DPoP nonce
            # With no auth at all, requests would add credentials from ~/.netrc.
            options = {"auth": lambda request: request, **(self._authenticate(form) if form else {})}
            response = self._request(method, url, headers=self._headers(method, url, access_token), **options)
            try:
                answer = strictjson.load_object(response.content)
            except ValueError:
                answer = {}
            _conceal(answer)
            self._nonce = response.headers.get("DPoP-Nonce", self._nonce)
            if answer.get("error") != "use_dpop_nonce":
                break
        if response.status_code == 200 and all(member in answer for member in needed):
            return answer
        raise _error(url, response, answer)

    def _request(self, method: str, url: str, **options: Any) -> requests.Response:
        try:
            # A redirect would carry the tokens to wherever it points.
            return self._session.request(method, url, timeout=self._timeout, allow_redirects=False, **options)
        except requests.RequestException as fault:
            cause = causes.describe_root(fault)
            raise Unavailable(f"{url} did not answer ({type(fault).__name__}). The cause was {cause}") from None


def _exchange_form(subject_token: str) -> dict[str, str | None]:
    return {
        "grant_type": f"{_URN}grant-type:token-exchange",
        "subject_token": subject_token,
        "subject_token_type": f"{_URN}token-type:jwt",
    }


def _conceal(*given: Any) -> None:
    """The caller holds these too, in frames that Sentry would send with any later error."""
    if sentry.protect():
        for each in given:
            redaction.remember(map(each.get, _SECRET) if isinstance(each, Mapping) else [each])


def _private(given: Any, argument: str) -> tuple[Any, tuple[str, ...], str | None]:
    try:
        return private_keys.parse(given)
    except keys.BadKey as error:
        raise ValueError(f"{argument}: {error}.") from None


def _is_secure(url: str) -> bool:
    return bool(origin(url)) and (url.startswith("https://") or is_loopback(urlsplit(url).hostname))


def _error(url: str, response: requests.Response, answer: dict[str, Any]) -> HandoffError:
    status = response.status_code
    error = HandoffError(f"{url} gave an unexpected answer (HTTP {status}).")
    if status == 429 or status >= 500:
        error = Unavailable(f"{url} answered HTTP {status}.")
        wait = response.headers.get("Retry-After", "")
        error.retry_after = int(wait) if wait.isdecimal() else None
    elif "error" in answer:
        error = Refused(str(answer["error"]), str(answer.get("error_description", "")), status)
    error.request_id = response.headers.get("X-Request-Id")
    return error
