"""The configuration that Django loads for ``handoff_rp.contrib.firstparty``."""

from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from django.apps import AppConfig, apps
from django.core import checks
from django.core.exceptions import ImproperlyConfigured
from django.db.models.signals import post_delete, post_save, pre_save
from django.utils.translation import gettext_lazy as _

if TYPE_CHECKING:
    from handoff_rp.contrib.authorize.internal.grant_types import GrantHooks
    from handoff_rp.internal.extensions import Extension

_REQUIRED_APPS = ("handoff_rp.contrib.authorize", "django_otp", "django_otp.plugins.otp_totp")


class FirstPartyConfig(AppConfig):
    """This Django app lets users sign in inside the site's own mobile and desktop apps, without a browser."""

    name = "handoff_rp.contrib.firstparty"
    label = "handoff_firstparty"
    verbose_name = _("Native sign-in")
    default_auto_field = "django.db.models.BigAutoField"

    def import_models(self) -> None:
        """Raise ImproperlyConfigured if a required app or library is missing, before anything imports it."""
        missing = [name for name in _REQUIRED_APPS if not apps.is_installed(name)]
        if missing:
            raise ImproperlyConfigured(f"{self.name} needs {', '.join(missing)} in INSTALLED_APPS.")
        if find_spec("webauthn") is None:
            raise ImproperlyConfigured(f"{self.name} needs the package's 'firstparty' extra.")
        super().import_models()

    def ready(self) -> None:
        """Validate HANDOFF_FIRSTPARTY, register system checks and connect signal receivers. This is idempotent."""
        from handoff_rp.contrib.firstparty.checks import check_client_steps, check_dotted_paths, check_sms_sender
        from handoff_rp.contrib.firstparty.internal import conf, passkey_changes
        from handoff_rp.contrib.firstparty.models import Passkey
        from handoff_rp.internal.users import user_origins

        # Reading HANDOFF_FIRSTPARTY validates it, so an invalid setting stops the site from starting.
        conf.options()

        checks.register(check_dotted_paths, "handoff_firstparty")
        checks.register(check_sms_sender, "handoff_firstparty", checks.Tags.security, deploy=True)
        checks.register(check_client_steps, "handoff_firstparty", checks.Tags.database)

        user_origins.connect_to_user_models(pre_save, passkey_changes.note_password_change)
        user_origins.connect_to_user_models(post_save, passkey_changes.record_outliving_passkeys)
        post_delete.connect(passkey_changes.revoke_grants_of_passkey, sender=Passkey)

    def handoff_extension(self) -> "Extension":
        """Return the URLs, the server metadata and the callbacks that this app adds to ``handoff_rp``."""
        from handoff_rp.contrib.firstparty.internal import accounts, passkey_changes
        from handoff_rp.internal.extensions import Extension

        return Extension(
            metadata=[_add_metadata],
            url_modules=[f"{self.name}.urls"],
            credential_revokers=[passkey_changes.delete_at_adoption],
            exporters=[accounts.export],
        )

    def handoff_grant_hooks(self) -> "GrantHooks":
        """Return this app's callbacks for the token endpoint, which ``handoff_rp.contrib.authorize`` calls.

        One refuses a token refresh if the user must authenticate again. The other adds ``auth_session`` to a native
        app's token response.
        """
        from handoff_rp.contrib.authorize.internal.grant_types import GrantHooks
        from handoff_rp.contrib.firstparty.internal import resuming

        return GrantHooks(before_refresh=resuming.before_refresh, after_issue=resuming.after_issue)


def _add_metadata(members: dict[str, Any]) -> None:
    """Add the URL of the authorization challenge endpoint to the server's metadata (RFC 8414)."""
    from handoff_rp.internal.oauth import metadata

    members["authorization_challenge_endpoint"] = metadata.service_url("challenge")
