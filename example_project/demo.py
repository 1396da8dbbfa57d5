"""``make demo``: prepare the data, then run Reports and the portal until Ctrl-C."""

import io
import json
import os
import secrets
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from typing import Any

import django
from django.contrib.auth import get_user_model
from django.core.management import call_command

from example_project import local, member
from example_project.portal import idp

SERVERS = {"example_project.settings": local.SITE_PORT, "example_project.portal.settings": local.PORTAL_PORT}


def provider_file() -> dict[str, Any]:
    """All that Reports knows about the portal, and about its own app."""
    provider = {
        "slug": "portal",
        "name": "the portal",
        "issuer": local.PORTAL_URL,
        "jwks_uri": f"{local.PORTAL_URL}/keys",
        "audience": f"{local.SITE_URL}/",
        "tenants": {"t-1042": "acme", "t-2077": "globex"},
        "email_domains": {"acme.example": "acme"},
        "allowed_perms": ["reports:*"],
        "launch_url": f"{local.PORTAL_URL}/launch",
        "frame_ancestors": [local.PORTAL_URL],
        "allow_delegation": True,
        "clients": [{"client_id": "portal-backend", "jwks": idp.key_set("client")}],
    }
    return {"providers": [provider], "clients": [member.CLIENT]}


def prepare(admin_password: str) -> None:
    os.environ["DJANGO_SETTINGS_MODULE"] = "example_project.settings"
    django.setup()
    from django_otp.plugins.otp_totp.models import TOTPDevice

    from example_project.reports.models import Report

    call_command("migrate", verbosity=0)
    if not Report.objects.exists():
        call_command("loaddata", "reports", verbosity=0)

    idp.private_key("idp")  # made now, before two of the portal's threads could each make one
    path = local.DATA_DIR / "providers.json"
    path.write_text(json.dumps(provider_file(), indent=2) + "\n")
    call_command("handoff_providers", "import", str(path), stdout=io.StringIO())

    make_user("admin", admin_password, is_staff=True, is_superuser=True)
    # The reviewer had an account here before Acme had a portal. Their first handoff adopts it.
    get_user_model().objects.get_or_create(username="reviewer", defaults={"email": "reviewer@acme.example"})
    user = make_user(member.USERNAME, member.password())
    TOTPDevice.objects.update_or_create(user=user, name="demo", defaults={"key": member.otp_key()})


def make_user(username: str, password: str, **fields: bool) -> Any:
    user, _ = get_user_model().objects.update_or_create(username=username, defaults=fields)
    if not user.check_password(password):
        user.set_password(password)
        user.save()
    return user


def listening(port: int) -> bool:
    with suppress(OSError), socket.create_connection(("localhost", port), timeout=1):
        return True
    return False


def check_ports() -> None:
    if local.SITE_PORT == local.PORTAL_PORT:
        sys.exit(f"DEMO_SITE_PORT and DEMO_PORTAL_PORT must differ. Both are {local.SITE_PORT}.")
    for port in SERVERS.values():
        if listening(port):
            sys.exit(
                f"Port {port} is in use. Stop what listens there, or choose other ports:\n"
                f"  DEMO_SITE_PORT={port % 50000 + 1100} DEMO_PORTAL_PORT={port % 50000 + 1101} make demo"
            )


def start(settings: str, port: int) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-m", "django", "runserver", "--noreload", "--settings", settings, f"127.0.0.1:{port}"]
    environment = os.environ | {"no_proxy": "localhost,127.0.0.1"}  # the two call each other directly
    return subprocess.Popen(command, cwd=local.PROJECT_DIR.parent, env=environment, stdout=subprocess.DEVNULL)  # noqa: S603


def watch(servers: list[subprocess.Popen[bytes]]) -> None:
    time.sleep(0.1)
    if any(server.poll() is not None for server in servers):
        sys.exit("One of the servers has stopped, so the demo stops too.")


def main() -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    servers: list[subprocess.Popen[bytes]] = []
    try:
        check_ports()
        password = local.secret("admin-password", lambda: secrets.token_urlsafe(12))
        prepare(password)
        servers.extend(start(settings, port) for settings, port in SERVERS.items())
        while not all(map(listening, SERVERS.values())):
            watch(servers)
        tenants = " and ".join(f"{url}/" for url in local.TENANT_URLS.values())
        print(
            f"\n  Open     {local.PORTAL_URL}/  (the partner's portal)"
            f"\n  Reports  {tenants}  (the site that it hands you to)"
            f"\n  Admin    {local.SITE_URL}/admin/  user: admin  password: {password}"
            f"\n  App      'make demo-app' in another terminal  user: {member.USERNAME}  password: {member.password()}"
            "\n           (it shows the one-time password, so you need no phone)"
            f"\n\n  Ctrl-C stops both. To start afresh, delete {local.DATA_DIR}\n",
            flush=True,
        )
        while True:
            watch(servers)
    except KeyboardInterrupt:
        pass
    finally:
        for server in servers:
            server.terminate()
        for server in servers:
            server.wait()


if __name__ == "__main__":
    main()
