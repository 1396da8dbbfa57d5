"""Users whom a handoff made, their password login, and their Django permissions."""

from django.apps import apps
from django.contrib.auth import get_user_model
from django.contrib.auth.management import create_permissions
from django.contrib.auth.models import Permission

from tests.support.clients import Browser

MODEL_BACKEND = "django.contrib.auth.backends.ModelBackend"


def handed_in(backend, **claims):
    """The user of a first handoff, who has since given themselves a name and a password."""
    user = get_user_model().objects.get(pk=backend.sign_in(claims).get("/whoami/").json()["user"])
    user.username = claims.get("sub", "alice")
    user.set_password("pw")
    user.save()
    return user


def log_in(username="alice"):
    browser = Browser()
    browser.get("/login/")
    return browser, browser.submit("/login/", username=username, password="pw")


def permission(codename):
    create_permissions(apps.get_app_config("auth"), verbosity=0)
    return Permission.objects.get(codename=codename)
