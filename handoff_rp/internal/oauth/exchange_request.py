"""Reading the parameters of a token exchange (RFC 8693 section 2.1)."""

from dataclasses import dataclass, field

from handoff_rp.conf import config
from handoff_rp.errors import Refusal
from handoff_rp.internal.form import Form
from handoff_rp.internal.oauth import resources
from handoff_rp.internal.text import shown
from handoff_rp.internal.trust import clients, mapping
from handoff_rp.internal.trust.schema import HANDOFF
from handoff_rp.models import Client, Provider

JWT, ACCESS_TOKEN, ID_TOKEN = (
    f"urn:ietf:params:oauth:token-type:{name}" for name in ("jwt", "access_token", "id_token")
)
# OpenID clients add these to every request.
_OPENID_SCOPES = ("openid", "profile", "offline_access")


@dataclass(slots=True)
class Request:
    client: Client
    provider: Provider
    audiences: list[str]
    scopes: list[str]
    names_scopes: bool
    subject_token: str = field(repr=False)
    actor_token: str = field(repr=False)
    issued_token_type: str
    # The handoff draft's combined shape: the answer also holds a code.
    wants_code: bool
    # True if the token is to have no permission but those in ``scopes``, even where that names none.
    is_narrowed: bool = False


def read(form: Form, client: Client) -> Request:
    if (provider := client.provider) is None:
        raise Refusal("unauthorized_client", "only a provider's client may exchange tokens")
    subject_token, actor_token = _token(form, "subject"), ""
    if form.get("actor_token") or form.get("actor_token_type"):
        if not provider.allow_delegation:
            raise Refusal("invalid_request", "actor_token is not accepted: this provider does not allow delegation")
        actor_token = _token(form, "actor")
    wanted = form.get("requested_token_type") or ACCESS_TOKEN
    if wanted not in (ACCESS_TOKEN, JWT):
        raise Refusal("invalid_request", f"requested_token_type must be {ACCESS_TOKEN} or {JWT}")
    audiences = read_audiences(form)
    scopes = read_scopes((scope := form.get("scope")).split(), client, provider, audiences)
    wants_code = _wants_code(form, scopes)
    return Request(client, provider, audiences, scopes, bool(scope), subject_token, actor_token, wanted, wants_code)


def _token(form: Form, role: str) -> str:
    token = form.require(f"{role}_token")
    if form.require(f"{role}_token_type") not in (JWT, ACCESS_TOKEN, ID_TOKEN):
        raise Refusal("invalid_request", f"{role}_token_type must be {JWT}, {ACCESS_TOKEN} or {ID_TOKEN}")
    return token


def read_audiences(form: Form) -> list[str]:
    ours = config().audiences
    located = [ours[0] if each not in ours and resources.is_ours(each) else each for each in form.all("resource")]
    asked = list(dict.fromkeys(form.all("audience") + located))
    if not set(asked) <= set(ours):
        raise Refusal(
            "invalid_target", f"audience must be among {shown(list(ours))}, and resource too or a URL of this site"
        )
    return asked or [ours[0]]


def without_openid(asked: list[str], allowed: list[str]) -> list[str]:
    """Drop OpenID's scopes unless they are allowed. If none is left, keep them to be refused: no scope means all."""
    return [scope for scope in asked if scope in allowed or scope not in _OPENID_SCOPES] or asked


def read_scopes(asked: list[str], client: Client, provider: Provider, audiences: list[str]) -> list[str]:
    registered = clients.scopes_for(client, audiences)
    if not asked:
        return [HANDOFF] if HANDOFF in registered else registered
    # One that may be a permission stays. It limits the token's permissions, so to drop it could widen them.
    asked = without_openid(asked, registered + [each for each in _OPENID_SCOPES if mapping.may_grant(provider, each)])
    if len(asked) > mapping.MAX_LIST or any(
        scope not in registered and (scope == HANDOFF or not mapping.may_grant(provider, scope)) for scope in asked
    ):
        raise Refusal("invalid_scope", f"for this audience, scope may hold {shown(registered)} and permissions")
    return list(dict.fromkeys(asked))


def _wants_code(form: Form, scopes: list[str]) -> bool:
    value = form.get("handoff").lower()
    if value not in ("", "true", "false"):
        raise Refusal("invalid_request", "handoff must be true or false")
    if value == "true" and HANDOFF not in scopes:
        raise Refusal("invalid_request", "handoff=true needs the scope handoff, and this site as the only audience")
    return value == "true"
