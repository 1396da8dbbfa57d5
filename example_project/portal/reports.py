"""How the portal's server, and its IdP, reach Reports."""

import requests

from example_project.local import SITE_URL, TENANT_URLS
from example_project.portal import idp
from handoff_rp.partner import HandoffClient, HandoffError, Unavailable

client = HandoffClient(SITE_URL, "portal-backend", idp.private_key("client"), kid="client")
HOSTS = {"t-1042": TENANT_URLS["acme"], "t-2077": TENANT_URLS["globex"]}  # as the operator of Reports told us


def send_logout(sid: str) -> None:
    """End the sessions that came from one login at the IdP, in tabs and frames and on every tenant's host."""
    # Reports accepts a logout token only once, so each attempt makes a new one.
    body = f"logout_token={idp.logout_token(sid)}"
    _post("logout", body, "application/x-www-form-urlencoded", accepted_status=200)


def send_account_disabled(sub: str) -> None:
    _post("events", idp.account_disabled(sub), "application/secevent+jwt", accepted_status=202)


def _post(route: str, body: str, content_type: str, *, accepted_status: int) -> None:
    """Send a message of the IdP's, and raise HandoffError unless Reports says that it has accepted it."""
    url = f"{SITE_URL}/providers/portal/{route}"
    try:
        # A proxy may redirect to a maintenance page, whose 200 would look like success.
        answer = requests.post(url, body, headers={"Content-Type": content_type}, timeout=10, allow_redirects=False)
    except requests.RequestException as error:
        raise Unavailable(f"{url} did not answer.") from error
    if answer.status_code != accepted_status:
        raise HandoffError(f"{url} answered HTTP {answer.status_code}.")
