"""The models for passkeys and phone numbers, with which users sign in to the site's own apps."""

from django.conf import settings
from django.core.validators import RegexValidator
from django.db import models
from django.utils import timezone
from django.utils.translation import gettext_lazy as _

from handoff_rp.models.base import BaseModel, PrimaryManager

E164 = r"\A\+[1-9][0-9]{6,14}\Z"


class Passkey(BaseModel):
    """A WebAuthn credential with which a user signs in to one of the site's own apps."""

    user = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE, related_name="+", verbose_name=_("user"))
    # A passkey is looked up by this digest of its credential id.
    key = models.CharField(max_length=64, unique=True)
    # The credential id, the public key and the user handle are stored in base64url.
    credential_id = models.TextField()
    public_key = models.TextField()
    user_handle = models.CharField(max_length=86)
    sign_count = models.PositiveBigIntegerField(default=0)
    created_at = models.DateTimeField(_("added"), default=timezone.now)
    last_used_at = models.DateTimeField(_("last used"), null=True)

    objects = PrimaryManager()

    class Meta:
        default_permissions = ("view", "delete")
        verbose_name = _("passkey")
        verbose_name_plural = _("passkeys")

    def __str__(self) -> str:
        return self.key[:12]


class PhoneNumber(BaseModel):
    """The phone number to which a user's SMS sign-in codes are sent.

    The number in a row is trusted, so any code that saves a row must first make sure that the number is the user's.
    """

    user = models.OneToOneField(settings.AUTH_USER_MODEL, models.CASCADE, related_name="+", verbose_name=_("user"))
    number = models.CharField(
        _("number"), max_length=16, unique=True, validators=[RegexValidator(E164, _("Write it as +15555550100."))]
    )

    objects = PrimaryManager()

    class Meta:
        verbose_name = _("phone number")
        verbose_name_plural = _("phone numbers")

    def __str__(self) -> str:
        return self.number
