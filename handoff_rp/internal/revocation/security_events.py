"""Which security events of CAEP and RISC mean that a login or an account is over."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from handoff_rp.internal import text
from handoff_rp.internal.jose.tokens import BadToken
from handoff_rp.models import Identity, Provider

SESSION_REVOKED = "session-revoked"
# Google sends this event for one refresh token. It often names the token and no person.
TOKEN_REVOKED = "token-revoked"
_ALWAYS = {
    *(SESSION_REVOKED, "sessions-revoked", TOKEN_REVOKED, "tokens-revoked"),
    *("account-disabled", "account-purged", "identifier-recycled"),
    *("account-credential-change-required", "credential-compromise"),
}
# These events also end sessions, unless the given member has one of the given values.
_UNLESS = {
    "credential-change": ("change_type", ["create"]),
    "assurance-level-change": ("change_direction", ["increase"]),
    "device-compliance-change": ("current_status", ["compliant"]),
    "risk-level-change": ("current_level", ["low", "medium"]),
}


def name_of(uri: str) -> str:
    """Drafts and vendors give one event several URIs, which share their last part."""
    return uri.rstrip("/").rpartition("/")[2]


def why_ignored(name: str, event: Any) -> str:
    """Return why the event is ignored, or "" if it ends sessions."""
    if name in _UNLESS:
        member, harmless = _UNLESS[name]
        value = str(event.get(member)).lower() if isinstance(event, Mapping) else ""
        return f"its {member} is {value}" if value in harmless else ""
    return "" if name in _ALWAYS else "this type of event does not say that a login or an account is over"


# Whom a security event names: subject identifiers (RFC 9493), and the complex subjects of Shared Signals.

# Keycloak gives this as the session's id when it has ended all of a person's sessions.
_EVERY_SESSION = "ALL"
_MAX_ALIASES = 20
# Each format maps to the member that holds its value, which counts only if it is a stored identity's subject.
_OTHER_FORMATS = {"uri": "uri", "did": "url", "phone_number": "phone_number"}


@dataclass
class Subject:
    """Each name in ``people`` may be the IdP's own ``sub``, or the subject that the provider maps."""

    people: set[str] = field(default_factory=set)
    emails: set[str] = field(default_factory=set)
    sids: set[str] = field(default_factory=set)
    # The event is about the sessions in ``sids``, and not about all that the person has.
    only_sessions: bool = False
    # Our tenant id, if the event is about a whole tenant.
    tenant: str = ""

    def __bool__(self) -> bool:
        return bool(self.people or self.emails or self.sids or self.tenant)


def subjects_of(claims: Mapping[str, Any], event: Mapping[str, Any], provider: Provider) -> list[Subject]:
    """The final Shared Signals put the subject in ``sub_id``, its drafts in the event, and plain SETs in ``sub``."""
    given = [each for each in (claims.get("sub_id"), event.get("subject")) if each is not None]
    if not given:
        plain = {"user": claims.get("sub"), "session": claims.get("sid")}
        given = [{member: {"format": "opaque", "id": value} for member, value in plain.items()}]
    subjects, refusal = [], None
    for each in given:
        try:
            subjects += [_read(each, provider)] if isinstance(each, dict) else []
        except BadToken as error:
            refusal = error
    if refusal and not any(subjects):
        raise refusal
    return list(filter(None, subjects))


def _format(identifier: Any) -> str:
    """Google calls the member ``subject_type`` (RISC section 3.1), and writes ``iss-sub``."""
    name = identifier.get("format") or identifier.get("subject_type") if isinstance(identifier, dict) else None
    return name.replace("-", "_") if isinstance(name, str) else ""


def _read(given: dict[str, Any], provider: Provider) -> Subject:
    if _format(given) not in ("", "complex") and not given.keys() & {"user", "session"}:
        subject = _person(given, provider)
        if _format(given) == "opaque":  # nothing says whether this is a person or a session
            subject.sids = set(subject.people)
        return _with_addresses(subject)
    if given.keys() - {"format", "subject_type"} == {"tenant"}:
        theirs = _value(given["tenant"], provider)
        ours = f"{provider.slug}:{theirs}" if provider.any_tenant else provider.tenants.get(theirs, "")
        return Subject(tenant=(provider.fixed_tenant or ours) if theirs else "")
    user = given.get("user")
    subject = _person({"format": "opaque", "id": user} if isinstance(user, str) else user, provider)
    if (sid := _value(given.get("session"), provider)) in ("", _EVERY_SESSION):
        return _with_addresses(subject)
    return replace(subject, sids={sid}, only_sessions=True)


def _with_addresses(subject: Subject) -> Subject:
    """Also match by e-mail address, as an IdP may use one as an event's ``sub`` and another id in its tokens."""
    return replace(subject, emails=subject.emails | {name.casefold() for name in subject.people if "@" in name})


def _person(given: Any, provider: Provider) -> Subject:
    aliases = given.get("identifiers") if _format(given) == "aliases" else None
    if isinstance(aliases, list):
        given = [each for each in aliases if isinstance(each, dict) and _is_ours(each, provider)][:_MAX_ALIASES]
    subject = Subject()
    for identifier in given if isinstance(aliases, list) else [given]:
        subject.people.add(_value(identifier, provider))
        if email := _email(identifier):
            subject.emails.add(email.casefold())
    subject.people.discard("")
    return subject


def _is_ours(identifier: dict[str, Any], provider: Provider) -> bool:
    return identifier.get("iss", provider.issuer) in (provider.issuer, provider.events_issuer or provider.issuer)


def _value(identifier: Any, provider: Provider) -> str:
    form = _format(identifier)
    if form in ("iss_sub", "id_token_claims"):
        if not _is_ours(identifier, provider):
            raise BadToken("names a subject of another issuer; if that is the IdP's, set events_issuer to it")
        return text.identifier(identifier.get("sub"))
    if form in _OTHER_FORMATS:
        value = text.identifier(identifier.get(_OTHER_FORMATS[form]))
        return value if Identity.objects.filter(key=text.digest(f"{provider.slug}:{value}")).exists() else ""
    return text.identifier(identifier.get("id")) if form == "opaque" else ""


def _email(identifier: Any) -> str:
    member = {"email": "email", "id_token_claims": "email", "account": "uri"}.get(_format(identifier))
    email = text.identifier(identifier.get(member)).strip().removeprefix("acct:") if member else ""
    return email if "@" in email else ""
