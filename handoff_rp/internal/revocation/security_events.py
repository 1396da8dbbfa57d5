"""Parses OpenID CAEP and RISC security events, to decide whether an event ends sessions, and for which users.

An event's subject is either a subject identifier (RFC 9493) or a "complex subject" of the Shared Signals Framework. A
complex subject is a JSON object with separate subject identifiers for the user, the session and the tenant.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from handoff_rp.internal import text
from handoff_rp.internal.jose.tokens import BadToken
from handoff_rp.models import Identity, Provider

SESSION_REVOKED = "session-revoked"
# Google sends this event when one refresh token is revoked. The event often identifies only the refresh token. So if it
# names no user, we ignore the event and do not report an error.
TOKEN_REVOKED = "token-revoked"
# These events say that a person has left, and not merely that a login of theirs is over.
CLOSES_ACCOUNT = ("account-disabled", "account-purged")
_ALWAYS_ENDS_SESSIONS = (
    SESSION_REVOKED,
    "sessions-revoked",
    TOKEN_REVOKED,
    "tokens-revoked",
    *CLOSES_ACCOUNT,
    "identifier-recycled",
    "account-credential-change-required",
    "credential-compromise",
)
# The events in this dict end sessions, except in harmless cases. Each entry gives the name of a JSON field of the
# event, and the values of that field that are harmless. For example, we ignore a "credential-change" event if its
# ``change_type`` is "create".
_ENDS_SESSIONS_UNLESS: Mapping[str, tuple[str, tuple[str, ...]]] = {
    "credential-change": ("change_type", ("create",)),
    "assurance-level-change": ("change_direction", ("increase",)),
    "device-compliance-change": ("current_status", ("compliant",)),
    "risk-level-change": ("current_level", ("low", "medium")),
}

# Keycloak sends this value as the session's id when it has ended all of a person's sessions.
_EVERY_SESSION = "ALL"
_MAX_ALIASES = 20
# A subject identifier (RFC 9493) may name a person by a URI, a decentralized identifier (DID) or a phone number. This
# dict maps each of those formats to the JSON field that holds the value. We treat the value as a user id only if an
# Identity row shows that the provider has a user with that id.
_OTHER_FORMATS: Mapping[str, str] = {"uri": "uri", "did": "url", "phone_number": "phone_number"}
# A subject identifier (RFC 9493) can hold an e-mail address. This dict maps the identifier's format to the JSON field
# that holds the address.
_EMAIL_MEMBERS: Mapping[str, str] = {"email": "email", "id_token_claims": "email", "account": "uri"}


@dataclass(frozen=True, kw_only=True)
class Subject:
    """Says whom a logout token or a security event is about: people, IdP sessions or a tenant.

    A Subject that names none of these is falsy.
    """

    # Each user id in ``people`` is either the IdP's ``sub``, or the value of the claim that the provider is configured
    # to use as the subject.
    people: frozenset[str] = frozenset()
    emails: frozenset[str] = frozenset()
    sids: frozenset[str] = frozenset()
    # If this is true, the event is about only the IdP sessions in ``sids``, and not about a whole account.
    only_sessions: bool = False
    # If the event is about a whole tenant, this is our id for that tenant.
    tenant: str = ""

    def __bool__(self) -> bool:
        return bool(self.people or self.emails or self.sids or self.tenant)


def event_name(uri: str) -> str:
    """Return the last path segment of an event type's URI, such as "session-revoked".

    We compare only this segment, because vendors and versions of the specifications use different URI prefixes.
    """
    return uri.rstrip("/").rpartition("/")[2]


def reason_to_ignore(name: str, event: Any) -> str | None:
    """Return the reason to ignore this security event, or None if the event must end sessions."""
    if name in _ALWAYS_ENDS_SESSIONS:
        return None
    if name not in _ENDS_SESSIONS_UNLESS:
        return "this type of event does not say that a login or an account is over"
    member, harmless_values = _ENDS_SESSIONS_UNLESS[name]
    if isinstance(event, Mapping):
        value = str(event.get(member)).lower()
        if value in harmless_values:
            return f"its {member} is {value}"
    return None


def read_subjects(claims: Mapping[str, Any], event: Mapping[str, Any], provider: Provider) -> list[Subject]:
    """Return the Subjects that a security event refers to.

    Raises BadToken if the event refers only to subjects of an issuer other than the provider's.
    """
    subjects = []
    last_error = None
    for subject_claim in _subject_claims(claims, event):
        if not isinstance(subject_claim, dict):
            continue
        try:
            subject = _read_subject(subject_claim, provider)
        except BadToken as error:
            last_error = error
            continue
        if subject:
            subjects.append(subject)
    if last_error and not subjects:
        raise last_error
    return subjects


def _subject_claims(claims: Mapping[str, Any], event: Mapping[str, Any]) -> list[Any]:
    """Return the JSON values that identify the subject of one event in a security event token.

    The final Shared Signals Framework specification uses the token's ``sub_id`` claim, and earlier versions use the
    event's ``subject`` field. If neither is present, we build an object with ``user`` and ``session`` fields from the
    token's ``sub`` and ``sid`` claims.
    """
    subject_claims = [value for value in (claims.get("sub_id"), event.get("subject")) if value is not None]
    if subject_claims:
        return subject_claims
    return [{"user": _opaque(claims.get("sub")), "session": _opaque(claims.get("sid"))}]


def _read_subject(subject_claim: dict[str, Any], provider: Provider) -> Subject:
    """Return the people, IdP sessions or tenant that a security event's subject names.

    ``subject_claim`` is either a subject identifier (RFC 9493), or a JSON object with ``user``, ``session`` or
    ``tenant`` fields.
    """
    has_simple_format = _format(subject_claim) not in ("", "complex")
    has_user_or_session = "user" in subject_claim or "session" in subject_claim
    if has_simple_format and not has_user_or_session:
        return _read_simple_subject(subject_claim, provider)
    members = subject_claim.keys() - {"format", "subject_type"}
    if members == {"tenant"}:
        return Subject(tenant=_read_tenant(subject_claim["tenant"], provider))
    return _read_complex_subject(subject_claim, provider)


def _read_simple_subject(identifier: dict[str, Any], provider: Provider) -> Subject:
    subject = _read_person(identifier, provider)
    if _format(identifier) == "opaque":
        # An identifier of the format "opaque" does not say whether it is a user id or a session id, so we treat it as
        # both.
        subject = replace(subject, sids=subject.people)
    return _with_names_as_emails(subject)


def _read_complex_subject(subject_claim: dict[str, Any], provider: Provider) -> Subject:
    user = subject_claim.get("user")
    if isinstance(user, str):
        user = _opaque(user)
    subject = _read_person(user, provider)
    sid = _read_value(subject_claim.get("session"), provider)
    if sid in ("", _EVERY_SESSION):
        return _with_names_as_emails(subject)
    return replace(subject, sids=frozenset({sid}), only_sessions=True)


def _read_tenant(identifier: Any, provider: Provider) -> str:
    """Return our id for the tenant that a subject identifier names, or an empty string if the tenant is unknown."""
    idp_tenant = _read_value(identifier, provider)
    if not idp_tenant:
        return ""
    if provider.fixed_tenant:
        return provider.fixed_tenant
    if provider.any_tenant:
        return f"{provider.slug}:{idp_tenant}"
    tenant: str = provider.tenants.get(idp_tenant, "")
    return tenant


def _read_person(identifier: Any, provider: Provider) -> Subject:
    """Return a Subject with the user ids and e-mail addresses that a subject identifier gives for one person."""
    people = set()
    emails = set()
    for alias in _aliases(identifier, provider):
        name = _read_value(alias, provider)
        if name:
            people.add(name)
        email = _read_email(alias)
        if email:
            emails.add(email.casefold())
    return Subject(people=frozenset(people), emails=frozenset(emails))


def _aliases(identifier: Any, provider: Provider) -> list[Any]:
    """Return the list of subject identifiers inside an identifier whose format is ``aliases`` (RFC 9493).

    Identifiers from an issuer other than the provider's are left out. If ``identifier`` has any other format, return a
    list that holds only ``identifier``.
    """
    if _format(identifier) != "aliases" or not isinstance(identifier.get("identifiers"), list):
        return [identifier]
    objects = [alias for alias in identifier["identifiers"] if isinstance(alias, dict)]
    aliases = [alias for alias in objects if _is_from_provider(alias, provider)]
    return aliases[:_MAX_ALIASES]


def _with_names_as_emails(subject: Subject) -> Subject:
    """Return a copy of ``subject`` in which each user id that contains "@" is also listed as an e-mail address.

    An IdP may put a person's e-mail address in the ``sub`` of its security events, but an opaque id in the ``sub`` of
    its tokens. We can then find the person's sessions only by e-mail address.
    """
    addresses = {name.casefold() for name in subject.people if "@" in name}
    return replace(subject, emails=subject.emails | addresses)


def _read_value(identifier: Any, provider: Provider) -> str:
    """Return the user id, session id or tenant id in a subject identifier, or an empty string if there is no usable id.

    Raises BadToken if the identifier's ``iss`` field is not one of the provider's issuers.
    """
    format_name = _format(identifier)
    if format_name in ("iss_sub", "id_token_claims"):
        if not _is_from_provider(identifier, provider):
            raise BadToken("names a subject of another issuer; if that is the IdP's, set events_issuer to it")
        return text.identifier(identifier.get("sub"))
    if format_name == "opaque":
        return text.identifier(identifier.get("id"))
    if format_name in _OTHER_FORMATS:
        value = text.identifier(identifier.get(_OTHER_FORMATS[format_name]))
        if Identity.objects.filter(key=Identity.key_of(provider.slug, value)).exists():
            return value
    return ""


def _read_email(identifier: Any) -> str:
    """Return the e-mail address in a subject identifier, or an empty string if it has none."""
    member = _EMAIL_MEMBERS.get(_format(identifier))
    if member is None:
        return ""
    email = text.identifier(identifier.get(member)).strip().removeprefix("acct:")
    if "@" not in email:
        return ""
    return email


def _is_from_provider(identifier: dict[str, Any], provider: Provider) -> bool:
    """Return whether a subject identifier names one of the provider's issuers, or names no issuer."""
    issuers = [provider.issuer]
    if provider.events_issuer:
        issuers.append(provider.events_issuer)
    return identifier.get("iss", provider.issuer) in issuers


def _format(identifier: Any) -> str:
    """Return the ``format`` field of a subject identifier, or an empty string if the field is missing.

    Google names this field ``subject_type`` (RISC section 3.1), and writes ``iss-sub`` instead of ``iss_sub``.
    """
    if not isinstance(identifier, dict):
        return ""
    name = identifier.get("format") or identifier.get("subject_type")
    if not isinstance(name, str):
        return ""
    return name.replace("-", "_")


def _opaque(value: object) -> dict[str, object]:
    """Return a subject identifier of the format ``opaque`` with this value as its id."""
    return {"format": "opaque", "id": value}
