from typing import TYPE_CHECKING

from django.apps import AppConfig, apps
from django.core.exceptions import ImproperlyConfigured
from django.db.models.signals import post_delete, post_save, pre_delete, pre_save
from django.utils.translation import gettext_lazy as _

if TYPE_CHECKING:
    from handoff_rp.internal.extensions import Extension


class AuthorizeConfig(AppConfig):
    name = "handoff_rp.contrib.authorize"
    label = "handoff_authorize"
    verbose_name = _("Application access")
    default_auto_field = "django.db.models.BigAutoField"

    def import_models(self) -> None:
        if not apps.is_installed("handoff_rp"):
            raise ImproperlyConfigured(f"{self.name} needs handoff_rp in INSTALLED_APPS.")
        super().import_models()

    def ready(self) -> None:
        from django.contrib.auth.signals import user_logged_in

        from handoff_rp.contrib.authorize.internal import people, registration
        from handoff_rp.contrib.authorize.models import StatementIssuer

        user_logged_in.connect(people.note_sign_in_time)
        pre_save.connect(registration.disable_clients_if_replaced, sender=StatementIssuer)
        pre_delete.connect(registration.disable_clients_of_issuer, sender=StatementIssuer)
        post_save.connect(registration.report_issuer_change, sender=StatementIssuer)
        post_delete.connect(registration.report_issuer_change, sender=StatementIssuer)

    def handoff_extension(self) -> "Extension":
        """Return what this app adds to the token service."""
        from handoff_rp.contrib.authorize.internal import discovery, grant_types, grants, registration
        from handoff_rp.internal.extensions import Extension

        return Extension(
            grant_types=grant_types.GRANT_TYPES,
            find_grant=grants.holder_of,
            metadata=[discovery.extend],
            url_modules=[f"{self.name}.urls"],
            revokers=[grants.revoke_refresh_token],
            cleanups=[grants.expired, registration.abandoned],
        )
