from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from django.apps import AppConfig, apps
from django.core.exceptions import ImproperlyConfigured
from django.db.models.signals import post_delete, post_save, pre_save
from django.utils.translation import gettext_lazy as _

if TYPE_CHECKING:
    from handoff_rp.internal.extensions import Extension

_NEEDED = ("handoff_rp.contrib.authorize", "django_otp", "django_otp.plugins.otp_totp")


class FirstPartyConfig(AppConfig):
    name = "handoff_rp.contrib.firstparty"
    label = "handoff_firstparty"
    verbose_name = _("Native sign-in")
    default_auto_field = "django.db.models.BigAutoField"

    def import_models(self) -> None:
        if missing := [name for name in _NEEDED if not apps.is_installed(name)]:
            raise ImproperlyConfigured(f"{self.name} needs {', '.join(missing)} in INSTALLED_APPS.")
        if find_spec("webauthn") is None:
            raise ImproperlyConfigured(f"{self.name} needs the package's 'firstparty' extra.")
        super().import_models()

    def ready(self) -> None:
        from handoff_rp.contrib.authorize.internal import grant_types
        from handoff_rp.contrib.firstparty.internal import conf, passkey_changes, resuming
        from handoff_rp.internal.users import user_origins

        conf.options()  # a bad setting stops the start
        import_module(f"{self.name}.checks")  # which registers itself
        user_origins.connect_to_user_models(pre_save, passkey_changes.before_save)
        user_origins.connect_to_user_models(post_save, passkey_changes.after_save)
        post_delete.connect(passkey_changes.revoke_grants_of_passkey, sender=self.get_model("Passkey"))
        if resuming.ask_again not in grant_types.before_refresh:
            grant_types.before_refresh.append(resuming.ask_again)
            grant_types.after_issue.append(resuming.follow_up)

    def handoff_extension(self) -> "Extension":
        """Return what this app adds to the token service."""
        from handoff_rp.internal.extensions import Extension
        from handoff_rp.internal.oauth import metadata

        def add_endpoint(members: dict[str, Any]) -> None:
            members["authorization_challenge_endpoint"] = metadata.service_url("challenge")

        return Extension(metadata=[add_endpoint], url_modules=[f"{self.name}.urls"])
