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

    # Releases 0.1.0 and 0.2.0 know none of the columns below, and leave each at NULL or its default.
    #
    # The latest address and name that the person's tokens have had. They are NULL until a token has one.
    email = models.TextField(null=True, editable=False)  # noqa: DJ001
    name = models.TextField(null=True, editable=False)  # noqa: DJ001
    # When the token that brought ``email`` was issued, by us and by the IdP. An older token leaves the address alone.
    email_issued_at = models.FloatField(null=True, editable=False)
    email_asserted_at = models.FloatField(null=True, editable=False)
    # Whether a token has shown that the person owns ``email``. See ``users.addresses``.
    owns_email = models.BooleanField(default=False, db_default=False, editable=False)
    # A subject means something only under one issuer and one subject claim. We call that pair the subject's namespace.
    # ``namespace`` is a digest of the pair under which we know this subject to be this person's. NULL stands for the
    # provider's present one. If the person kept their subject in a change of IdP, ``former_namespace`` is the one from
    # before that change. See ``users.confirmation``.
    namespace = models.CharField(max_length=16, null=True, editable=False)  # noqa: DJ001
    former_namespace = models.CharField(max_length=16, null=True, editable=False)  # noqa: DJ001
    # If the IdP has told us that the person's account is disabled or purged, this is when. A later token clears it.
    left_at = models.FloatField(null=True, editable=False)
    # The tenants for which the site's REMOVE_USER has been asked to remove the person, since they last arrived there.
    removed_tenants = models.JSONField(null=True, editable=False)
    # From a tenant id to a summary of the token that the site's SYNC_USER last got for it. See ``users.synced_tokens``.
    synced = models.JSONField(null=True, editable=False)

    objects = PrimaryManager()

    class Meta:
        indexes = [models.Index(fields=["provider", "namespace"], name="handoff_rp_identity_namespace")]
        verbose_name = _("identity")
        verbose_name_plural = _("identities")

    def __str__(self) -> str:
        return f"{self.provider.slug}:{self.subject}"

    def save(self, **kwargs: Any) -> None:
        self.key = self.key_of(self.provider.slug, self.subject)
        super().save(**kwargs)

    @staticmethod
    def key_of(slug: str, subject: str) -> str:
        """Return the value of ``key`` for a person, by which their identity is looked up."""
        return digest(f"{slug}:{subject}")


class FormerSubject(BaseModel):
    """Each row is a subject that a person had in one namespace, until ``handoff_identities link`` gave them another.

    Sessions and audit events name people by subject. With these rows we can still tell which of the older ones are
    whose. A row outlasts the identity and the provider, as those do.
    """

    subject = models.TextField()
    # ``key`` and ``namespace`` are what the identity had, and the next two columns what it got.
    key = models.CharField(max_length=64, db_index=True)
    namespace = models.CharField(max_length=16)
    new_key = models.CharField(max_length=64, db_index=True)
    new_namespace = models.CharField(max_length=16)
    until = models.DateTimeField()

    objects = PrimaryManager()

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return self.key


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
    # Whether the user has ever owned their address. No other user is then given that address.
    owns_address = models.BooleanField(default=False, db_default=False)
    # If we have withheld the person's address from this user, this is the account that had it. It lets us see that the
    # address is still taken without searching all accounts at each sign-in. It is only a hint, and may name a user
    # who has been deleted.
    address_holder = models.ForeignKey(
        settings.AUTH_USER_MODEL,
        models.DO_NOTHING,
        null=True,
        db_constraint=False,
        db_index=False,
        serialize=False,
        related_name="+",
    )

    objects = PrimaryManager()

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return str(self.pk)


class OwedRemoval(BaseModel):
    """Each row is one call of the site's REMOVE_USER that has yet to succeed.

    These are not OwedWork rows, because there may be very many of them, and every page view reads that table.
    """

    # Workers of earlier releases delete a user without deleting these rows, so we create no constraint.
    user = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE, db_constraint=False, related_name="+")
    # The provider's slug. This is no foreign key, because the provider may have been deleted.
    provider = models.CharField(max_length=50)
    tenant_id = models.TextField()
    created_at = models.FloatField(db_index=True)

    objects = PrimaryManager()

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return str(self.pk)
