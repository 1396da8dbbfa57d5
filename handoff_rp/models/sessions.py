"""These models store the browser sessions that handoffs started."""

import time

from django.conf import settings
from django.db import models
from django.utils.functional import cached_property
from django.utils.translation import gettext_lazy as _

from handoff_rp.internal.claims import AccessToken
from handoff_rp.internal.text import digest
from handoff_rp.models.base import BaseModel, PrimaryManager
from handoff_rp.models.trust import Provider


class _Sessions(PrimaryManager["HandoffSession"]):
    def live(self) -> models.QuerySet["HandoffSession"]:
        """Return the sessions that have neither been ended nor expired."""
        return self.filter(ended_at=None, expires_at__gt=time.time())


class HandoffSession(BaseModel):
    """This model holds the state of a browser session that a handoff started, such as its permissions and expiry.

    Django's own session only refers to a row of this model. The row decides whether the user is still signed in.
    """

    # A logout finds sessions by the IdP's session id (``sid``), whose digest is in the ``sid_key`` column. Release
    # 0.1.0 could index only one ``sid`` for each session. When a token with a second ``sid`` renewed a session, that
    # release stored ``SEVERAL_LOGINS`` in the column instead. Such a session cannot be found by ``sid``, so a logout
    # must check every session that has this marker.
    SEVERAL_LOGINS = -1
    # ``NOBODY`` is stored in an indexed column in place of a digest. In ``email_key``, it means that the person has no
    # e-mail address.
    #
    # The column ``actor_key`` normally identifies someone acting for the user. We also store ``NOBODY`` there, for the
    # sake of workers that still run release 0.1.0 during an upgrade. Renewing a session can add identifiers, such as a
    # new ``sid``, to the SessionLogin table. The old workers do not read that table, so a logout by such an identifier
    # would miss the session. But they do check every session whose ``actor_key`` is not NULL. So such a renewal changes
    # a NULL ``actor_key`` to ``NOBODY``.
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
    # A session starts from an access token, and newer tokens can renew it. ``tokens`` has a dict for each of those
    # tokens, with the newest last. Each dict holds the values needed to check whether that token has been revoked, such
    # as ``kid``, ``jti`` and ``sid``.
    tokens = models.JSONField()
    staff = models.BooleanField(default=False)
    frame_ancestors = models.TextField(blank=True)
    # A revocation finds sessions by the next four columns. Each holds the digest of one identifier. ``sub_key``
    # identifies the user by the ``sub`` in our access token. ``actor_key`` identifies anyone who is acting for the
    # user. ``idp_sub_key`` and ``sid_key`` hold the digests of the ``sub`` and ``sid`` in the IdP's token.
    sub_key = models.BigIntegerField(db_index=True)
    actor_key = models.BigIntegerField(db_index=True, null=True)
    idp_sub_key = models.BigIntegerField(db_index=True, null=True)
    sid_key = models.BigIntegerField(db_index=True, null=True)
    # ``email_key`` is the digest of the person's e-mail address, so that a revocation can find sessions by address.
    # Release 0.1.0 did not have this column, so it is NULL in the rows that 0.1.0 wrote.
    email_key = models.BigIntegerField(null=True)
    # ``tenant_key`` and ``client_key`` are the digests of the session's tenant id and client id. They are NULL in the
    # rows that releases 0.1.0 and 0.2.0 wrote.
    tenant_key = models.BigIntegerField(null=True)
    client_key = models.BigIntegerField(null=True)
    started_at = models.FloatField()
    granted_at = models.FloatField()
    expires_at = models.FloatField(db_index=True)
    ended_at = models.FloatField(null=True)
    # A new handoff for the same person in the same browser replaces this session. ``successor`` then holds the primary
    # key of the new session.
    successor = models.CharField(max_length=64, null=True)  # noqa: DJ001
    # ``embed_id`` is an opaque id for the signed-in person. A partner's page can embed this site in iframes, using our
    # script, and that script reloads the iframes when the id changes. We generate the id when the script first requests
    # it. If a new session replaces this session, the new session keeps the id.
    embed_id = models.CharField(max_length=16, null=True)  # noqa: DJ001

    objects = _Sessions()

    class Meta:
        default_permissions = ("view", "change")
        indexes = [
            models.Index(fields=["email_key"], name="handoff_rp_session_email"),
            models.Index(fields=["tenant_key"], name="handoff_rp_session_tenant"),
            models.Index(fields=["client_key"], name="handoff_rp_session_client"),
            models.Index(fields=["provider", "started_at"], name="handoff_rp_session_provider"),
        ]
        verbose_name = _("session")
        verbose_name_plural = _("sessions")

    def __str__(self) -> str:
        return self.token.sub

    @cached_property
    def token(self) -> AccessToken:
        """Return the claims of the session's access token, as an AccessToken object.

        A newer token can renew the session. The permissions and the expiry then come from the latest renewal.
        """
        return AccessToken.parse(self.claims)

    def source_tokens(self) -> list[AccessToken]:
        """Rebuild the access tokens that started and renewed the session, so that they can be checked for revocation.

        The ``tokens`` column stores only a few claims of each token. Each token's remaining claims are filled in from
        the session's ``claims`` column.
        """
        return [AccessToken.parse(self.claims | summary, summary["kid"]) for summary in self.tokens]

    def newest_dates(self) -> tuple[float, float]:
        """Return the ``dates`` that a token must be newer than, to be newer than all of the session's tokens."""
        latest_at_idp = max(source.login.asserted_at for source in self.source_tokens())
        return latest_at_idp, self.granted_at

    @staticmethod
    def key_of(value: str) -> int:
        """Return a 60-bit digest of the value, for an indexed column such as ``sub_key``.

        Two values can have the same digest, so a caller must also check the claims of each session that it finds.
        """
        return int(digest(value)[:15], 16)

    @property
    def is_live(self) -> bool:
        """Return whether the session has neither been ended nor expired.

        A session that ``handoff_try`` began counts as ended as soon as DEBUG is off.
        """
        if self.provider == Provider.TRY and not settings.DEBUG:
            return False
        return self.ended_at is None and self.expires_at > time.time()


class SessionLogin(BaseModel):
    """Each row holds an extra identifier of a browser session, so that an IdP's logout can find that session.

    The session's own row has indexed columns for only one ``sub``, one ``sid`` and one e-mail address from the IdP. A
    session can have more of these identifiers. For example, a token that renews the session may have a new ``sid``, and
    an actor (someone acting for the user) has identifiers of their own. The digest of each extra identifier is stored
    here, in ``key``.
    """

    # During an upgrade, some workers may still run release 0.1.0. That release deletes a session without deleting the
    # session's SessionLogin rows. A database constraint on this foreign key would make that deletion fail, so we create
    # no constraint.
    session = models.ForeignKey(HandoffSession, models.DO_NOTHING, db_constraint=False, related_name="+")
    key = models.BigIntegerField(db_index=True)

    objects = PrimaryManager()

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return str(self.key)
