"""An operator at the admin, who submits a page's form as a browser would."""

import re
import secrets

from django.apps import apps
from django.contrib.auth import get_user_model
from django.contrib.auth.management import create_permissions
from django.contrib.auth.models import Permission
from django.urls import reverse

from tests.support.clients import Browser
from tests.support.html_forms import controls


def url(page, *arguments):
    return reverse(f"admin:handoff_rp_{page}", args=arguments)


def key_boxes(response, field="jwks"):
    """The values of the Remove boxes of a field's stored keys, in the order of the page."""
    return re.findall(rf'name="{field}_remove" value="(\w+)"', response.text)


def messages_after(browser, response):
    """The messages on the page that follows a save, as one text."""
    assert response.status_code == 302, errors(response)
    return "\n".join(str(message) for message in browser.get(response.url).context["messages"])


def errors(response):
    """The form's errors by field, with those of the inline clients."""
    assert response.status_code == 200, "the form was accepted"
    forms = [response.context_data["adminform"].form]
    forms += [form for inline in response.context_data["inline_admin_formsets"] for form in inline.formset.forms]
    return {form.add_prefix(name): " ".join(found) for form in forms for name, found in form.errors.items()}


class Operator(Browser):
    """Staff with the given permissions, or a superuser if none is given."""

    def __init__(self, *permissions, user=None):
        super().__init__()
        if user is None:
            name = f"operator-{secrets.token_hex(4)}"
            user = get_user_model().objects.create(username=name, is_staff=True, is_superuser=not permissions)
            for label in ("auth", "handoff_rp"):
                create_permissions(apps.get_app_config(label), verbosity=0)
            user.user_permissions.set(Permission.objects.filter(codename__in=permissions))
        self.user = user
        self.force_login(user, "django.contrib.auth.backends.ModelBackend")
        self.cookies["csrftoken"] = secrets.token_hex(16)

    def save(self, path, changes=None, page=None, **more):
        """Open the form, change some fields, and submit it. None unticks a box."""
        page = page or self.get(path)
        assert page.status_code == 200
        fields = controls(page) | (changes or {}) | more
        return self.submit(path, **{name: value for name, value in fields.items() if value is not None})

    def saved(self, *arguments, **more):
        response = self.save(*arguments, **more)
        assert response.status_code == 302, errors(response)
        return response
