"""The configuration that Django loads for ``handoff_rp.contrib.authorize``."""

from typing import TYPE_CHECKING

from django.apps import AppConfig, apps
from django.core.exceptions import ImproperlyConfigured
from django.db.models.signals import post_delete, post_save, pre_delete, pre_save
from django.utils.translation import gettext_lazy as _

if TYPE_CHECKING:
    from handoff_rp.internal.extensions import Extension


class AuthorizeConfig(AppConfig):
    """This Django app lets users authorize other applications to call the site's API on their behalf."""

    name = "handoff_rp.contrib.authorize"
    label = "handoff_authorize"
    verbose_name = _("Application access")
    default_auto_field = "django.db.models.BigAutoField"

    def import_models(self) -> None:
        """Raise ImproperlyConfigured if ``handoff_rp`` is not installed, before this app's models import from it."""
        if not apps.is_installed("handoff_rp"):
            raise ImproperlyConfigured(f"{self.name} needs handoff_rp in INSTALLED_APPS.")
        super().import_models()

    def ready(self) -> None:
        """Connect the app's signal receivers. It is safe to call this more than once."""
        from django.contrib.auth.signals import user_logged_in

        from handoff_rp.contrib.authorize.internal import people, statements
        from handoff_rp.contrib.authorize.models import StatementIssuer
        from handoff_rp.internal.browser import signing_in

        # The order of the next two receivers matters when a user whom a handoff signed in then logs in at this site.
        # ``on_logged_in`` ends the session that the handoff started. ``note_sign_in_time`` saves the time of the login,
        # but only once that session has ended, so it must run second.
        #
        # Django calls receivers in the order of connection. The main ``handoff_rp`` app connects ``on_logged_in``, but
        # may be listed after this app in INSTALLED_APPS. So we connect it here too. Django ignores the duplicate.
        user_logged_in.connect(signing_in.on_logged_in)
        user_logged_in.connect(people.note_sign_in_time)
        pre_save.connect(statements.disable_clients_if_replaced, sender=StatementIssuer)
        pre_delete.connect(statements.disable_clients_of_issuer, sender=StatementIssuer)
        post_save.connect(statements.record_issuer_saved, sender=StatementIssuer)
        post_delete.connect(statements.record_issuer_deleted, sender=StatementIssuer)

    def handoff_extension(self) -> "Extension":
        """Return the grant types, URLs, server metadata and callbacks that this app adds to ``handoff_rp``."""
        from handoff_rp.contrib.authorize.internal import grant_types, grants, registration, requests
        from handoff_rp.internal.extensions import Extension

        return Extension(
            grant_types=grant_types.GRANT_TYPES,
            find_grant=grants.holder_of,
            metadata=[requests.add_metadata, registration.add_metadata],
            url_modules=[f"{self.name}.urls"],
            revokers=[grants.revoke_refresh_token],
            cleanups=[grants.expired, registration.abandoned],
            credential_revokers=[grants.revoke_at_adoption],
            exporters=[grants.export],
        )
