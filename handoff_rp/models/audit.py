"""The table of the audit log."""

from django.db import models
from django.utils import timezone
from django.utils.translation import gettext_lazy as _

from handoff_rp.models.base import BaseModel, PrimaryManager


class AuditEvent(BaseModel):
    """An entry in the audit log.

    It names providers, clients and people in text columns instead of foreign keys, so it survives their deletion.
    """

    at = models.DateTimeField(_("time"), default=timezone.now, db_index=True)
    event = models.CharField(_("event"), max_length=40)
    request_id = models.CharField(_("request id"), max_length=32, blank=True)
    provider = models.CharField(_("provider"), max_length=50, blank=True)
    client_id = models.CharField(_("client id"), max_length=255, blank=True)
    subject = models.TextField(_("subject"), blank=True)
    # The namespace of the subject and the actor, as in ``Identity.namespace``. It is NULL if no token gave one.
    namespace = models.CharField(max_length=16, null=True, editable=False)  # noqa: DJ001
    tenant_id = models.TextField(_("tenant"), blank=True)
    actor = models.TextField(_("actor"), blank=True)
    reason = models.TextField(_("reason"), blank=True)

    objects = PrimaryManager()

    class Meta:
        default_permissions = ("view",)
        verbose_name = _("audit event")
        verbose_name_plural = _("audit events")

    def __str__(self) -> str:
        return f"{self.event} {self.request_id}"
