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
    """The authoritative state of a browser session that a handoff started. Django's session only refers to this row."""

    # Release 0.1.0 could index only one ``sid`` for each session. If a token from a second IdP login renewed the
    # session, that release stored this marker in ``sid_key``. Such a session cannot be found by its ``sid``, so a
    # logout must check every session that has the marker.
    SEVERAL_LOGINS = -1
    # ``NOBODY`` is a placeholder for the columns ``email_key`` and ``actor_key``. In ``email_key``, it means that the
    # person has no e-mail address.
    #
    # In ``actor_key``, the placeholder matters during an upgrade, while some workers still run release 0.1.0. On a
    # logout, those workers ignore the SessionLogin table, but check every session whose ``actor_key`` is not NULL. So
    # when a renewal adds SessionLogin rows, it also replaces a NULL ``actor_key`` with ``NOBODY``.
    NOBODY = 0

    # The primary key is the digest of the single-use code that started the session. The database therefore rejects a
    # second session for the same code, even if a fault lets the code be redeemed twice.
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
    # ``tokens`` has a dict for each access token that started or renewed the session, with the newest last. Each dict
    # holds the values that a revocation check needs, such as ``kid``, ``jti`` and ``sid``.
    tokens = models.JSONField()
    staff = models.BooleanField(default=False)
    frame_ancestors = models.TextField(blank=True)
    # A revocation looks up sessions by the next four columns, each of which holds a digest. ``sub_key`` is for the
    # ``sub`` in our access token. ``actor_key`` is for the ``sub`` of an actor (someone acting for the user).
    # ``idp_sub_key`` and ``sid_key`` are for the ``sub`` and ``sid`` in the IdP's token.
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
    # A new handoff for the same person in the same browser replaces this session. ``successor`` then holds the primary
    # key of the new session.
    successor = models.CharField(max_length=64, null=True)  # noqa: DJ001
    # An opaque id for the signed-in person. Our script in the partner's page reloads its iframes when this id changes.
    # The id is generated when the script first requests it, and is copied to a session that replaces this session.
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
        """Return the access token that started the session, with the permissions and expiry from its latest renewal."""
        return AccessToken.parse(self.claims)

    def source_tokens(self) -> list[AccessToken]:
        """Rebuild the access tokens that started and renewed the session, so that they can be checked for revocation.

        The ``tokens`` column stores only a few claims of each token. The remaining claims are copied from the
        ``claims`` column.
        """
        return [AccessToken.parse(self.claims | summary, summary["kid"]) for summary in self.tokens]

    @staticmethod
    def key_of(value: str) -> int:
        """Return a 60-bit digest of the value, for an indexed column such as ``sub_key``.

        Two values can have the same digest, so a caller must also check the claims of each session that it finds.
        """
        return int(digest(value)[:15], 16)

    @property
    def is_live(self) -> bool:
        """Return whether the session has neither been ended nor expired."""
        return self.ended_at is None and self.expires_at > time.time()


class SessionLogin(BaseModel):
    """An extra identifier that lets a logout from an IdP find a HandoffSession.

    A HandoffSession has indexed columns for one ``sub``, ``sid`` and e-mail address from the IdP. A token that renews
    the session may bring different values, and so may an actor (someone acting for the user). Each extra value gets a
    row in this table, with the value's digest in ``key``.
    """

    # During an upgrade, some workers may still run release 0.1.0, which deletes a session without deleting its rows in
    # this table. A database constraint would make that deletion fail, so this foreign key has none.
    session = models.ForeignKey(HandoffSession, models.DO_NOTHING, db_constraint=False, related_name="+")
    key = models.BigIntegerField(db_index=True)

    objects = PrimaryManager()

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return str(self.key)


class Cutoff(BaseModel):
    """A revocation of all matching tokens and codes that were issued up to the Unix time ``at``.

    ``key`` is a digest that identifies the target of the revocation, such as a client, a tenant or a person.
    """

    key = models.CharField(max_length=64, primary_key=True)
    at = models.FloatField(db_index=True)

    objects = PrimaryManager()

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return self.key
