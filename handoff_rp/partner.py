"""A partner's backend uses this client to sign its users in to a site. It needs no Django project or settings."""

import secrets
import time
from collections.abc import Mapping, Sequence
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

_TOKEN_EXCHANGE_GRANT = "urn:ietf:params:oauth:grant-type:token-exchange"
_JWT_BEARER_GRANT = "urn:ietf:params:oauth:grant-type:jwt-bearer"
_JWT_TOKEN_TYPE = "urn:ietf:params:oauth:token-type:jwt"
_JWT_ASSERTION_TYPE = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"
_METADATA_PATH = "/.well-known/oauth-authorization-server"
# These request form fields and JSON response keys hold secrets, so error reports must not show their values.
_SECRET_FIELDS = ("assertion", "subject_token", "actor_token", "token", "access_token", "handoff_code")
# These JWK parameters hold the private key, so error reports must not show them.
_SECRET_JWK_MEMBERS = ("d", "p", "q", "dp", "dq", "qi")


class HandoffError(Exception):
    """The base class of this module's errors.

    ``request_id`` is the response's X-Request-Id header, with which the site's operator can find the request in the
    site's log.
    """

    request_id: str | None = None


class Refused(HandoffError):
    """The site rejected the request, and retrying it unchanged will not help. ``error`` is the OAuth error code."""

    def __init__(self, error: str, description: str = "", status: int = 400) -> None:
        super().__init__(error, description, status)
        self.error = error
        self.description = description
        self.status = status

    def __str__(self) -> str:
        if self.description:
            return f"{self.error}: {self.description}"
        return self.error


class Unavailable(HandoffError):
    """The site did not respond, returned a server error, or rate-limited the request.

    Try again later. If ``retry_after`` is not None, wait for that many seconds first.
    """

    retry_after: int | None = None


@dataclass(frozen=True, kw_only=True)
class Token:
    """An access token that the site issued. ``handoff_uri`` is set only if a handoff was asked for."""

    access_token: str = field(repr=False)
    expires_in: int
    scope: str
    handoff_uri: str | None = field(default=None, repr=False)


@dataclass(frozen=True)
class _SigningKey:
    """A partner's private key and the signing algorithms that it supports, in order of preference."""

    private_key: Any = field(repr=False)
    algorithms: tuple[str, ...]
    kid: str | None


class HandoffClient:
    """The client that a partner's backend uses to call one site. Create it once and reuse it.

    Pass either ``private_key`` or ``client_secret``. A key may be PEM text, a private JWK or a ``cryptography`` key. If
    you also pass ``dpop_key``, the site binds its access tokens to that key (RFC 9449).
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
        self._credentials = (client_secret, private_key, dpop_key)
        _hide_from_sentry(*self._credentials)
        if (private_key is None) == (client_secret is None):
            raise ValueError("Give private_key or client_secret, and not both.")
        if not _is_secure(issuer):
            raise ValueError("issuer must be an https URL.")
        self._issuer = issuer
        self._client_id = client_id
        self._client_secret = client_secret
        self._kid = kid
        self._timeout = timeout
        self._session = session or requests.Session()
        self._dpop_nonce: str | None = None
        self._known_metadata: dict[str, Any] | None = None
        self._dpop_key = None
        if dpop_key is not None:
            self._dpop_key = _read_key(dpop_key, "dpop_key")
        if private_key is not None:
            self._client_key = _read_key(private_key, "private_key")

    def handoff_url(self, subject_token: str, **options: str | None) -> str:
        """Exchange the IdP's token for a URL that signs the user in to the site.

        ``options`` are passed on to ``exchange``. Redirect the user's browser to the URL immediately, because the
        single-use code in the URL expires quickly.
        """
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
        ui_locales: str | None = None,
    ) -> Token:
        """Exchange the IdP's token for an access token from the site.

        With ``handoff=True``, the result also has a ``handoff_uri``. That is a single-use URL, which signs the user's
        browser in to the site. ``ui_locales`` lists the languages that the user prefers there, such as "de-CH fr".
        """
        # The ``requests`` library omits form fields whose value is None.
        form = _exchange_form(subject_token) | {
            "actor_token": actor_token,
            "next": next,
            "user_agent": user_agent,
            "code_challenge": code_challenge,
            "scope": scope,
            "audience": audience,
            "ui_locales": ui_locales,
        }
        required_members = ["access_token", "expires_in"]
        if actor_token:
            form["actor_token_type"] = _JWT_TOKEN_TYPE
        if handoff:
            form["handoff"] = "true"
            required_members.append("handoff_uri")
        answer = self._post_as_client("token_endpoint", form, required_members)
        return Token(
            access_token=answer["access_token"],
            expires_in=answer["expires_in"],
            scope=answer.get("scope", ""),
            handoff_uri=answer.get("handoff_uri"),
        )

    def exchange_assertion(self, assertion: str, *, scope: str | None = None, audience: str | None = None) -> Token:
        """Get an access token for the site's API by the jwt-bearer grant. Each assertion can be used only once."""
        form = {"grant_type": _JWT_BEARER_GRANT, "assertion": assertion, "scope": scope, "audience": audience}
        answer = self._post_as_client("token_endpoint", form, ["access_token", "expires_in"])
        return Token(
            access_token=answer["access_token"], expires_in=answer["expires_in"], scope=answer.get("scope", "")
        )

    def check(self, subject_token: str) -> dict[str, Any]:
        """Ask the site whether it would accept the IdP's token. The site issues no token or code.

        Return the JSON response, which has the keys ``accepted``, ``checks`` and ``claims``.
        """
        return self._post_as_client("handoff_check_endpoint", _exchange_form(subject_token), ["accepted", "checks"])

    def renew(self, subject_token: str, *, actor_token: str | None = None, scope: str | None = None) -> int:
        """Extend the user's active sessions at the site, and update their permissions from a fresh IdP token.

        Return the number of sessions that were renewed.
        """
        token = self.exchange(subject_token, actor_token=actor_token, scope=scope)
        url = self._endpoint_url("handoff_renew_endpoint")
        answer = self._call("POST", url, ["renewed"], access_token=token.access_token)
        return int(answer["renewed"])

    def sign_out(self, subject_token: str, *, actor_token: str | None = None) -> int:
        """End the user's sessions at the site, in the tenant that the IdP's token names, and return their number.

        The IdP's token must be current, so call this before you sign the user out at the IdP. With ``actor_token``,
        only the sessions in which that actor acts for the user are ended.
        """
        token = self.exchange(subject_token, actor_token=actor_token)
        url = self._endpoint_url("handoff_end_endpoint")
        answer = self._call("POST", url, ["ended"], access_token=token.access_token)
        return int(answer["ended"])

    def revoke(self, access_token: str | Token) -> None:
        """Revoke an access token from ``exchange``, along with the handoff codes and sessions derived from it."""
        if isinstance(access_token, Token):
            access_token = access_token.access_token
        self._post_as_client("revocation_endpoint", {"token": access_token}, [])

    def _metadata(self) -> dict[str, Any]:
        """Return the site's OAuth metadata, fetching and caching it on first use."""
        metadata = self._known_metadata
        if metadata is None:
            metadata = self._discover()
            self._known_metadata = metadata
        return metadata

    def _discover(self) -> dict[str, Any]:
        """Fetch the site's OAuth metadata from the well-known URL that RFC 8414 defines.

        If that fails, try ``<issuer>/.well-known/oauth-authorization-server``. The fallback is needed when a proxy
        forwards only the URLs under the issuer's path to the site.
        """
        issuer_origin = origin(self._issuer)
        issuer_path = urlsplit(self._issuer).path.rstrip("/")
        try:
            return self._fetch_metadata(f"{issuer_origin}{_METADATA_PATH}{issuer_path}")
        except HandoffError as error:
            if not issuer_path:
                raise
            first_error = error
        try:
            return self._fetch_metadata(f"{issuer_origin}{issuer_path}{_METADATA_PATH}")
        except Unavailable:
            raise
        except HandoffError as second_error:
            if isinstance(first_error, Unavailable):
                raise first_error from None
            raise HandoffError(f"{first_error} {second_error}") from None

    def _fetch_metadata(self, url: str) -> dict[str, Any]:
        """Fetch the site's OAuth metadata from ``url``.

        Raise HandoffError if the metadata's ``issuer`` is not the configured issuer (RFC 8414 section 3.3).
        """
        metadata = self._call("GET", url, ["issuer"])
        if metadata["issuer"] != self._issuer:
            raise HandoffError(f"The site's issuer is {metadata['issuer']!r}, not {self._issuer!r}.")
        return metadata

    def _endpoint_url(self, endpoint: str) -> str:
        """Return an endpoint's URL from the site's OAuth metadata.

        Raise HandoffError if the URL is missing, or is neither HTTPS nor on a loopback host.
        """
        if self._known_metadata is not None and endpoint not in self._known_metadata:
            # The site may have been upgraded since we read its metadata.
            self._forget_metadata()
        url = str(self._metadata().get(endpoint))
        if not _is_secure(url):
            self._forget_metadata()
            raise HandoffError(f"The site's metadata has no https {endpoint}.")
        return url

    def _choose_algorithm(self, key: _SigningKey, purpose: str) -> str:
        """Return the first of the key's signing algorithms that the site's metadata lists as supported.

        If the metadata has no such list, return the key's first algorithm.
        """
        accepted = self._metadata().get(f"{purpose}_signing_alg_values_supported")
        for algorithm in key.algorithms:
            if not isinstance(accepted, list) or algorithm in accepted:
                return algorithm
        self._forget_metadata()
        names = ", ".join(key.algorithms)
        raise HandoffError(f"The key signs with {names}, and for {purpose} the site accepts only {accepted}.")

    def _forget_metadata(self) -> None:
        """Clear the cached metadata, so that it is fetched again on next use.

        We call this when the site's metadata is unusable, because the site's operator may fix the metadata.
        """
        self._known_metadata = None

    def _post_as_client(self, endpoint: str, form: dict[str, Any], required_members: Sequence[str]) -> dict[str, Any]:
        """Post the form to an endpoint with the client's credentials, and return the JSON response.

        The site may have changed its accepted signing algorithms since we cached its metadata. So if the site rejects
        the client's credentials or the DPoP proof, we fetch the metadata again, and retry once if the metadata has
        changed.
        """
        _hide_from_sentry(*self._credentials, form)
        earlier_metadata = self._metadata()
        try:
            return self._call("POST", self._endpoint_url(endpoint), required_members, form=form)
        except Refused as refusal:
            if refusal.error not in ("invalid_client", "invalid_dpop_proof"):
                raise
            with suppress(HandoffError):
                self._known_metadata = self._discover()
            if self._metadata() == earlier_metadata:
                raise
        return self._call("POST", self._endpoint_url(endpoint), required_members, form=form)

    def _call(
        self,
        method: str,
        url: str,
        required_members: Sequence[str],
        form: dict[str, Any] | None = None,
        access_token: str = "",
    ) -> dict[str, Any]:
        """Send a request to the site, and return the JSON body of the response.

        Raise HandoffError unless the status is 200 and the body has every key in ``required_members``. If the site asks
        for a DPoP nonce, retry once with that nonce.
        """
        response, answer = self._send(method, url, form, access_token)
        if answer.get("error") == "use_dpop_nonce":
            response, answer = self._send(method, url, form, access_token)
        is_complete = all(member in answer for member in required_members)
        if response.status_code == 200 and is_complete:
            return answer
        raise _error_for(url, response, answer)

    def _send(
        self, method: str, url: str, form: dict[str, Any] | None, access_token: str
    ) -> tuple[requests.Response, dict[str, Any]]:
        """Send one request, and return the response and its parsed JSON body ({} if the body is not a JSON object)."""
        options: dict[str, Any] = {"auth": _add_no_credentials}
        if form:
            options.update(self._authenticated_form(form))
        options["headers"] = self._headers(method, url, access_token)
        try:
            # We do not follow redirects, because that would send the request's tokens and credentials to the redirect's
            # target.
            response = self._session.request(method, url, timeout=self._timeout, allow_redirects=False, **options)
        except requests.RequestException as fault:
            cause = causes.describe_root(fault)
            raise Unavailable(f"{url} did not answer ({type(fault).__name__}). The cause was {cause}") from None
        try:
            answer = strictjson.load_object(response.content)
        except ValueError:
            answer = {}
        _hide_from_sentry(answer)
        self._dpop_nonce = response.headers.get("DPoP-Nonce", self._dpop_nonce)
        return response, answer

    def _authenticated_form(self, form: dict[str, Any]) -> dict[str, Any]:
        """Return keyword arguments for ``requests`` that send the form with the client secret or a client assertion."""
        if self._client_secret is not None:
            basic_credentials = (quote(self._client_id, safe=""), quote(self._client_secret, safe=""))
            return {"data": form, "auth": basic_credentials}
        assertion = {"client_assertion_type": _JWT_ASSERTION_TYPE, "client_assertion": self._client_assertion()}
        return {"data": form | assertion}

    def _client_assertion(self) -> str:
        """Return a new client assertion: a JWT, signed with the client's private key, that authenticates the client."""
        key = self._client_key
        header = {"alg": self._choose_algorithm(key, "token_endpoint_auth"), "typ": "client-authentication+jwt"}
        if self._kid:
            header["kid"] = self._kid
        elif key.kid:
            header["kid"] = key.kid
        now = int(time.time())
        claims = {
            "iss": self._client_id,
            "sub": self._client_id,
            "aud": self._issuer,
            "iat": now,
            "exp": now + 60,
            "jti": secrets.token_urlsafe(),
        }
        return tokens.sign(header, claims, key.private_key)

    def _headers(self, method: str, url: str, access_token: str) -> dict[str, str]:
        """Build a request's Authorization and DPoP headers, omitting either header if the request does not need it."""
        headers = {}
        if access_token and self._dpop_key:
            headers["Authorization"] = f"DPoP {access_token}"
        elif access_token:
            headers["Authorization"] = f"Bearer {access_token}"
        if self._dpop_key and method == "POST":
            headers["DPoP"] = self._dpop_proof(self._dpop_key, method, url, access_token)
        return headers

    def _dpop_proof(self, key: _SigningKey, method: str, url: str, access_token: str) -> str:
        """Return a new DPoP proof for one request (RFC 9449)."""
        claims = {"jti": secrets.token_urlsafe(), "htm": method, "htu": url, "iat": int(time.time())}
        if self._dpop_nonce:
            claims["nonce"] = self._dpop_nonce
        if access_token:
            claims["ath"] = keys.sha256(access_token)
        header = {
            "typ": "dpop+jwt",
            "alg": self._choose_algorithm(key, "dpop"),
            "jwk": keys.to_jwk(key.private_key.public_key()),
        }
        return tokens.sign(header, claims, key.private_key)


def _exchange_form(subject_token: str) -> dict[str, str | None]:
    """Return the form fields that every token exchange request must have (RFC 8693)."""
    return {"grant_type": _TOKEN_EXCHANGE_GRANT, "subject_token": subject_token, "subject_token_type": _JWT_TOKEN_TYPE}


def _add_no_credentials(request: requests.PreparedRequest) -> requests.PreparedRequest:
    """Return the request unchanged.

    Passing this function as ``auth`` stops the ``requests`` library from adding credentials from ~/.netrc.
    """
    return request


def _hide_from_sentry(*values: Any) -> None:
    """Register secrets to be redacted from the partner's Sentry events.

    The partner's code holds these secrets in local variables, and Sentry sends local variables with every error report.
    If a value is a dict, only its secret items, such as ``access_token``, are registered.
    """
    if not sentry.protect():
        return
    for value in values:
        if isinstance(value, Mapping):
            redaction.remember(value.get(member) for member in _SECRET_FIELDS + _SECRET_JWK_MEMBERS)
        else:
            redaction.remember([value])


def _read_key(key: Any, argument_name: str) -> _SigningKey:
    """Parse one of the partner's private keys.

    Raise ValueError if the key cannot be used. The error's message begins with ``argument_name``, such as "dpop_key".
    """
    try:
        private_key, algorithms, kid = private_keys.parse(key)
    except keys.BadKey as error:
        raise ValueError(f"{argument_name}: {error}.") from None
    return _SigningKey(private_key, algorithms, kid)


def _is_secure(url: str) -> bool:
    """Return whether the URL uses HTTPS, or uses plain HTTP to a loopback host."""
    if not origin(url):
        return False
    return url.startswith("https://") or is_loopback(urlsplit(url).hostname)


def _error_for(url: str, response: requests.Response, answer: dict[str, Any]) -> HandoffError:
    """Return the exception to raise for an error response or an incomplete response from the site."""
    status = response.status_code
    error: HandoffError
    if status == 429 or status >= 500:
        error = Unavailable(f"{url} answered HTTP {status}.")
        retry_after = response.headers.get("Retry-After", "")
        if retry_after.isdecimal():
            error.retry_after = int(retry_after)
    elif "error" in answer:
        error = Refused(str(answer["error"]), str(answer.get("error_description", "")), status)
    else:
        error = HandoffError(f"{url} gave an unexpected answer (HTTP {status}).")
    error.request_id = response.headers.get("X-Request-Id")
    return error
