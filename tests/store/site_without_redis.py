"""A script that runs a site whose CACHE is None through a whole handoff, and prints the packages that it imported."""

import json
import sys

import django
from django.conf import settings
from django.core.management import call_command

from tests import settings as suite_settings


def set_up_site():
    values = {name: getattr(suite_settings, name) for name in dir(suite_settings) if name.isupper()}
    values["DATABASES"] = {"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}}
    values["CACHES"] = {"default": suite_settings.CACHES["default"]}
    values["HANDOFF_RP"] = suite_settings.HANDOFF_RP | {"CACHE": None}
    settings.configure(**values)
    django.setup()
    call_command("check")
    call_command("check", deploy=True, fail_level="CRITICAL")
    call_command("migrate", verbosity=0)


def use_site():
    from tests.support.clients import Backend, Browser

    acme = Backend("acme").register()
    browser = acme.sign_in()
    assert browser.info()["sub"] == "acme:alice"
    assert Browser().redeem("no-such-code").status_code == 400
    assert Browser().get("/admin/login/").status_code == 200
    assert "handoff_rp.admin" in sys.modules


if __name__ == "__main__":
    set_up_site()
    use_site()
    print(json.dumps(sorted({name.partition(".")[0] for name in sys.modules})))
