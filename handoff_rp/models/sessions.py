"""The tables of handoff sessions and of revocations."""

import time

from django.conf import settings
from django.db import models
from django.utils.functional import cached_property
from django.utils.translation import gettext_lazy as _

from handoff_rp.internal.claims import AccessToken
from handoff_rp.internal.text import digest
from handoff_rp.models.base import BaseModel, PrimaryManager


class _Sessions(PrimaryManager["HandoffSession"]):
    def live(self) -> models.QuerySet["HandoffSession"]:
        """Return the sessions that have neither been ended nor expired."""
        return self.filter(ended_at=None, expires_at__gt=time.time())


class HandoffSession(BaseModel):
    """The authoritative record of a handoff session. Django's session only holds a reference to it."""

    # Release 0.1.0 set ``sid_key`` to this value when a second IdP login renewed a session. It wrote no SessionLogin.
    SEVERAL_LOGINS = -1
    # In ``email_key``, this value means that the person has no e-mail address. In ``actor_key``, it marks a session
    # that has a SessionLogin but no actor. Workers of release 0.1.0 do not know the SessionLogin table, but their
    # logouts check every session that has an ``actor_key``.
    NOBODY = 0

    # The code's digest is the primary key, so a code starts at most one session even if the store hands it out twice.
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
    # ``tokens`` lists a summary of each token that started or renewed the session, with the newest last.
    tokens = models.JSONField()
    staff = models.BooleanField(default=False)
    frame_ancestors = models.TextField(blank=True)
    # A revocation finds sessions by these four digests: of our ``sub``, the actor's, and the IdP's ``sub`` and ``sid``.
    sub_key = models.BigIntegerField(db_index=True)
    actor_key = models.BigIntegerField(db_index=True, null=True)
    idp_sub_key = models.BigIntegerField(db_index=True, null=True)
    sid_key = models.BigIntegerField(db_index=True, null=True)
    # ``email_key`` is the digest of the person's e-mail address. It is NULL in the rows that release 0.1.0 wrote.
    email_key = models.BigIntegerField(null=True)
    started_at = models.FloatField()
    granted_at = models.FloatField()
    expires_at = models.FloatField(db_index=True)
    ended_at = models.FloatField(null=True)
    # If the same person was handed over again in the same browser, ``successor`` is the newer session's key.
    successor = models.CharField(max_length=64, null=True)  # noqa: DJ001
    # The embed script knows the person by this id. It is set when the script first asks, and a successor inherits it.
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
        """Return the session's first token, with the permissions and the expiry of the session's last renewal."""
        return AccessToken.parse(self.claims)

    def source_tokens(self) -> list[AccessToken]:
        """Return the tokens that started and renewed the session, for checking them against revocations.

        Each is rebuilt from its summary, so its other claims are those that the session has now.
        """
        return [AccessToken.parse(self.claims | summary, summary["kid"]) for summary in self.tokens]

    @staticmethod
    def key_of(value: str) -> int:
        """Return a short digest for an indexed column. Two values can share one, so check the claims of each match."""
        return int(digest(value)[:15], 16)

    @property
    def is_live(self) -> bool:
        """Return whether the session has neither been ended nor expired."""
        return self.ended_at is None and self.expires_at > time.time()


class SessionLogin(BaseModel):
    """A further key by which an IdP's logout finds a session: the login of its actor, or a login that renewed it."""

    # The foreign key has no constraint, so that a worker of release 0.1.0, which does not know this table, can still
    # delete a session.
    session = models.ForeignKey(HandoffSession, models.DO_NOTHING, db_constraint=False, related_name="+")
    key = models.BigIntegerField(db_index=True)

    objects = PrimaryManager()

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return str(self.key)


class Cutoff(BaseModel):
    """A revocation. Whatever this key names is revoked if it dates from ``at`` or before."""

    key = models.CharField(max_length=64, primary_key=True)
    at = models.FloatField(db_index=True)

    objects = PrimaryManager()

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return self.key
