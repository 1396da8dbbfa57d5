"""These models link people at providers to Django's users."""

from typing import Any

from django.conf import settings
from django.db import models
from django.utils.translation import gettext_lazy as _

from handoff_rp.internal.text import digest
from handoff_rp.models.base import BaseModel, PrimaryManager
from handoff_rp.models.trust import Provider


class Identity(BaseModel):
    """The link between a person at a provider and a Django user."""

    key = models.CharField(max_length=64, unique=True, editable=False)
    provider = models.ForeignKey(Provider, models.CASCADE, related_name="+", verbose_name=_("provider"))
    subject = models.TextField(_("subject"))
    # At a person's first sign-in, we insert the identity before we create the user. The identity's unique ``key`` then
    # stops a concurrent request from creating a second user for that person. So ``user`` must allow NULL, but it is
    # NULL only inside that transaction.
    user = models.ForeignKey(
        settings.AUTH_USER_MODEL, models.CASCADE, null=True, related_name="handoff_identities", verbose_name=_("user")
    )
    follows_provider = models.BooleanField(
        _("follows the provider"),
        default=False,
        help_text=_("Copy the name and e-mail address from the provider to the user at each sign-in."),
    )
    # ``tenants`` lists this site's id for each tenant that the person has signed in to, with the newest last.
    tenants = models.JSONField(null=True, editable=False)

    objects = PrimaryManager()

    class Meta:
        verbose_name = _("identity")
        verbose_name_plural = _("identities")

    def __str__(self) -> str:
        return f"{self.provider.slug}:{self.subject}"

    def save(self, **kwargs: Any) -> None:
        self.key = digest(str(self))
        super().save(**kwargs)


class UserOrigin(BaseModel):
    """Each row records whether a handoff created a user. The row outlives the user's identity and provider."""

    # During an upgrade, some workers may still run release 0.1.0. That release deletes a user without deleting the
    # user's UserOrigin row. A database constraint on this foreign key would make that deletion fail, so we create no
    # constraint.
    user = models.OneToOneField(
        settings.AUTH_USER_MODEL, models.CASCADE, primary_key=True, db_constraint=False, related_name="+"
    )
    # ``is_partners`` is True if a handoff created the user. Such a user may log in another way, such as by password,
    # only while a provider would still sign them in. Deleting the user's last link to a provider (an Identity row) sets
    # this field to False, which lifts that restriction.
    is_partners = models.BooleanField()

    objects = PrimaryManager()

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return str(self.pk)
