import time

from django.conf import settings
from django.db import models
from django.utils.functional import cached_property
from django.utils.translation import gettext_lazy as _

from handoff_rp.internal.claims import AccessToken
from handoff_rp.internal.text import digest
from handoff_rp.models.base import PrimaryManager


class _Sessions(PrimaryManager["HandoffSession"]):
    def live(self) -> models.QuerySet["HandoffSession"]:
        return self.filter(ended_at=None, expires_at__gt=time.time())


class HandoffSession(models.Model):
    """The authoritative record of a handoff session. Django's session only holds a reference to it."""

    # This ``sid_key`` means that release 0.1.0 renewed the session under another IdP login, with no SessionLogin.
    SEVERAL_LOGINS = -1
    # As ``email_key``, this means no e-mail address. As ``actor_key``, it means a SessionLogin but no actor: workers of
    # 0.1.0 do not know that table, but their logouts check every session that has an ``actor_key``.
    NOBODY = 0

    # As the primary key, it lets a code start one session at most, whatever the store forgets or repeats.
    code_digest = models.CharField(max_length=64, primary_key=True)
    user = models.ForeignKey(
        settings.AUTH_USER_MODEL,
        models.CASCADE,
        related_name="+",
        related_query_name="handoff_rp_session",
        verbose_name=_("user"),
    )
    provider = models.CharField(_("provider"), max_length=50)
    claims = models.JSONField(_("claims"))
    # The ids, keys and IdP logins of the tokens that started and renewed it, newest last.
    tokens = models.JSONField()
    staff = models.BooleanField(default=False)
    frame_ancestors = models.TextField(blank=True)
    # Digests by which a person's sessions are found: our sub and the actor's, and the IdP's own sub and sid.
    sub_key = models.BigIntegerField(db_index=True)
    actor_key = models.BigIntegerField(db_index=True, null=True)
    idp_sub_key = models.BigIntegerField(db_index=True, null=True)
    sid_key = models.BigIntegerField(db_index=True, null=True)
    # The digest of the e-mail address, or NULL if release 0.1.0 wrote the row.
    email_key = models.BigIntegerField(null=True)
    started_at = models.FloatField()
    granted_at = models.FloatField()
    expires_at = models.FloatField(db_index=True)
    ended_at = models.FloatField(null=True)
    # The session that took its place, if the same person was handed over again in that browser.
    successor = models.CharField(max_length=64, null=True)  # noqa: DJ001
    # What the embed script knows this person by, once it has asked. Each successor takes it over.
    embed_id = models.CharField(max_length=16, null=True)  # noqa: DJ001

    objects = _Sessions()

    class Meta:
        default_permissions = ("view", "change")
        indexes = [models.Index(fields=["email_key"], name="handoff_rp_session_email")]
        verbose_name = _("session")
        verbose_name_plural = _("sessions")

    def __str__(self) -> str:
        return self.token.sub

    @cached_property
    def token(self) -> AccessToken:
        """Its claims as they are now: the first token's, with the permissions and the expiry of the last renewal."""
        return AccessToken.parse(self.claims)

    def source_tokens(self) -> list[AccessToken]:
        """The tokens that started and renewed it, as far as revocation needs them."""
        return [AccessToken.parse(self.claims | summary, summary["kid"]) for summary in self.tokens]

    @staticmethod
    def key_of(value: str) -> int:
        """Return a short digest for an index. It may collide, so check the claims of the rows that it finds."""
        return int(digest(value)[:15], 16)

    @property
    def is_live(self) -> bool:
        return self.ended_at is None and self.expires_at > time.time()


class SessionLogin(models.Model):
    """An extra lookup key for IdP logouts: the login of a session's actor, or a login that renewed the session."""

    # With no constraint, so that a worker of release 0.1.0, which does not know this table, can delete a session.
    session = models.ForeignKey(HandoffSession, models.DO_NOTHING, db_constraint=False, related_name="+")
    key = models.BigIntegerField(db_index=True)

    objects = PrimaryManager()

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return str(self.key)


class Cutoff(models.Model):
    """A revocation. Whatever this key names is revoked if it dates from ``at`` or before."""

    key = models.CharField(max_length=64, primary_key=True)
    at = models.FloatField(db_index=True)

    objects = PrimaryManager()

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return self.key
