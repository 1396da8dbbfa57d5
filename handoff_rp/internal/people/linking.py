"""Applies a file for ``handoff_identities link``: gives identities their new subjects, and links accounts by hand."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any, BinaryIO

from django.contrib.auth import get_user_model
from django.db import connections, router
from django.db.models import CharField, Value
from django.db.models.functions import Cast, Concat
from django.utils import timezone

from handoff_rp.internal import audit
from handoff_rp.internal.people import link_rows, spreadsheets
from handoff_rp.internal.people.link_plan import LINK, MOVE, Plan, Step
from handoff_rp.internal.trust import mapping
from handoff_rp.internal.users import confirmation
from handoff_rp.models import FormerSubject, Identity, Provider
from handoff_rp.models.base import batches
from handoff_rp.models.changes import changing_trust

# A function that is given a line of text about the progress.
Reporter = Callable[[str], None]


class Outdated(Exception):
    """Someone has changed a provider or an identity since the plan was made."""


@contextmanager
def planning(file: BinaryIO, report: Reporter) -> Iterator[Plan]:
    """Read and check the whole file, and yield its plan. Raise ``spreadsheets.Unreadable``."""
    with closing(Plan()) as plan:
        reader = link_rows.Reader(plan.add_fault)
        for rows in batches(spreadsheets.read(file, link_rows.REQUIRED_COLUMNS)):
            plan.add(reader.requests(rows))
            report(f"Checked up to line {rows[-1].line}.")
        plan.finish()
        yield plan


def apply(plan: Plan, report: Reporter) -> None:
    """Apply a plan that has no faults, in one transaction. Raise Outdated or IntegrityError if it no longer fits."""
    with changing_trust():
        changes = _current_providers(plan)
        total = plan.count(MOVE) + plan.count(LINK)
        done = 0
        # People may swap subjects, so all give up their keys before any takes a new one.
        for steps in plan.steps(MOVE):
            _release_keys(steps, changes)
        for action, apply_batch in ((MOVE, _move), (LINK, _link)):
            for steps in plan.steps(action):
                apply_batch(steps, changes)
                done += len(steps)
                report(f"Applied {done} of {total} rows.")
        for change in changes.values():
            change.finish()


class _ProviderChange:
    """What the file does to one provider's people. It moves the denials of those who get a new subject."""

    def __init__(self, provider: Provider) -> None:
        self.provider = provider
        self.namespace = mapping.subject_namespace(provider)
        self.linked = 0
        self.moved = 0
        self._denied = set(provider.denied_subjects)
        self._moved_denials: dict[str, str] = {}

    def note_move(self, old_subject: str, new_subject: str) -> None:
        self.moved += 1
        if old_subject in self._denied:
            self._moved_denials[old_subject] = new_subject

    def finish(self) -> None:
        """Save the provider's denylist, and write the audit row."""
        if self._moved_denials:
            denied = [self._moved_denials.get(subject, subject) for subject in self.provider.denied_subjects]
            self.provider.denied_subjects = list(dict.fromkeys(denied))
            self.provider.save(update_fields=["denied_subjects"])
        if self.linked or self.moved:
            reason = f"identities linked by hand: {self.linked}; confirmed by link: {self.moved}"
            audit.record("trust_changed", provider=self.provider.slug, reason=reason)


def _current_providers(plan: Plan) -> dict[int, _ProviderChange]:
    """Read the plan's providers again, now that we hold the lock on trust."""
    changes = {}
    for primary_keys in batches(plan.providers):
        for provider in Provider.objects.filter(pk__in=primary_keys):
            changes[provider.pk] = _ProviderChange(provider)
    for primary_key, planned in plan.providers.items():
        if primary_key not in changes or changes[primary_key].namespace != mapping.subject_namespace(planned):
            raise Outdated
    return changes


def _release_keys(steps: list[Step], changes: dict[int, _ProviderChange]) -> None:
    """Lock the identities that are to move, check that they are still as planned, and give them temporary keys."""
    rows = Identity.objects.filter(pk__in=[step.identity_pk for step in steps])
    columns = ("user", "subject", "namespace", "former_namespace")
    identities = {identity.pk: identity for identity in rows.select_for_update().order_by("pk").only(*columns)}
    for step in steps:
        identity = identities.get(step.identity_pk)
        if identity is None or (identity.subject, str(identity.user_id)) != (step.old_subject, step.user_pk):
            raise Outdated
        # The person may have signed in meanwhile, and a confirmed identity is never moved.
        is_confirmed = confirmation.is_confirmed(identity, changes[step.provider_pk].provider)
        if is_confirmed and step.subject != step.old_subject:
            raise Outdated
    rows.update(key=Concat(Value("moving "), Cast("pk", CharField())))


def _move(steps: list[Step], changes: dict[int, _ProviderChange]) -> None:
    """Give each step's identity its subject, under the provider's present namespace."""
    if Identity.objects.filter(key__in=[step.key for step in steps]).exists():
        # A newcomer has taken one of the subjects. MariaDB and MySQL would overwrite that identity below.
        raise Outdated
    moving = Identity.objects.filter(pk__in=[step.identity_pk for step in steps])
    old_namespaces = dict(moving.values_list("pk", "namespace"))
    now = timezone.now()
    identities = []
    former_subjects = []
    for step in steps:
        change = changes[step.provider_pk]
        old_subject = str(step.old_subject)
        identity = _new_identity(step, change)
        identity.pk = step.identity_pk
        if step.subject == old_subject:
            identity.former_namespace = old_namespaces[identity.pk]
        else:
            old_key = Identity.key_of(change.provider.slug, old_subject)
            former_subjects.append(FormerSubject(identity_id=identity.pk, subject=old_subject, key=old_key, until=now))
        identities.append(identity)
        change.note_move(old_subject, step.subject)
    # Each row exists, so this only updates. It takes a tenth of the time that ``bulk_update`` does.
    names_conflict = connections[router.db_for_write(Identity)].features.supports_update_conflicts_with_target
    Identity.objects.bulk_create(
        identities,
        update_conflicts=True,
        unique_fields=["id"] if names_conflict else None,
        update_fields=["key", "subject", "namespace", "former_namespace"],
    )
    FormerSubject.objects.bulk_create(former_subjects)


def _link(steps: list[Step], changes: dict[int, _ProviderChange]) -> None:
    identities = []
    for step in steps:
        change = changes[step.provider_pk]
        identities.append(_new_identity(step, change))
        change.linked += 1
    Identity.objects.bulk_create(identities)


def _new_identity(step: Step, change: _ProviderChange) -> Identity:
    user_model: Any = get_user_model()
    return Identity(
        key=step.key,
        provider_id=step.provider_pk,
        subject=step.subject,
        user_id=user_model._meta.pk.to_python(step.user_pk),
        namespace=change.namespace,
    )
