"""People who arrive, change IdP and leave, and the commands with which an operator follows them."""

import csv
import io
import tempfile

from django.contrib.auth.models import User
from django.core.management import call_command

from handoff_rp.models import AuditEvent
from tests.support.clients import Browser, Https, command

ADDRESS = "alice@acme.example"
VERIFIED = {"email": ADDRESS, "email_verified": True}
DOMAINS = {"acme.example": "acme"}
NEW_ISSUER = "https://new-idp.acme.example/"


def user_of(browser):
    primary_key = browser.get("/whoami/").json()["user"]
    return primary_key and User.objects.get(pk=primary_key)


def arrive(backend, claims=None, **more):
    """The user as whom a new browser is signed in, or None if the exchange or the redemption is refused."""
    answer, browser = backend.exchange((claims or {}) | more, handoff="true"), Browser()
    if answer.status_code != 200:
        return None
    status = browser.redeem(answer.json()["handoff_code"]).status_code
    assert status in (200, 400), status
    return user_of(browser)


def call_api(token):
    return Https().get("/api/me", headers={"Authorization": f"Bearer {token}"})


def last_refusal():
    return AuditEvent.objects.filter(event__endswith="_refused").latest("pk").reason


def change_idp(backend, issuer=NEW_ISSUER, **members):
    backend.issuer = issuer
    return backend.register(**members)


def identities(*arguments):
    """What handoff_identities prints on standard output."""
    output = io.StringIO()
    call_command("handoff_identities", *arguments, stdout=output, stderr=io.StringIO())
    return output.getvalue()


def listed(*options):
    return list(csv.DictReader(io.StringIO(identities("list", *options))))


def states():
    return {row["subject"]: row["state"] for row in listed()}


def link_file(content, *options):
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        file.write(content if isinstance(content, bytes) else content.encode())
        file.flush()
        return command("handoff_identities", "link", file.name, *options)


def as_csv(rows):
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]))
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def link(*pairs, provider="acme"):
    """Link each (subject, user)."""
    rows = [{"provider": provider, "subject": subject, "account": user.username} for subject, user in pairs]
    return link_file(as_csv(rows))
