"""Applies a file for ``handoff_identities link``: gives identities their new subjects, and links accounts by hand."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from itertools import chain
from typing import Any, BinaryIO

from django.contrib.auth import get_user_model
from django.db import connections, router
from django.db.models import CharField, Value
from django.db.models.functions import Cast, Concat
from django.utils import timezone

from handoff_rp.internal import audit
from handoff_rp.internal.people import link_rows, spreadsheets
from handoff_rp.internal.people.link_plan import LINK, MOVE, Plan, Step
from handoff_rp.internal.text import quoted
from handoff_rp.internal.trust import mapping
from handoff_rp.internal.users import admission, closed_accounts, confirmation, leavers, user_origins
from handoff_rp.models import FormerSubject, Identity, Provider
from handoff_rp.models.base import batches
from handoff_rp.models.changes import changing_trust

# A function that is given a line of text about the progress.
Reporter = Callable[[str], None]


class Outdated(Exception):
    """Someone has changed a provider or an identity since the plan was made."""


@contextmanager
def planning(file: BinaryIO, report: Reporter) -> Iterator[Plan]:
    """Read and check the whole file, and yield its plan."""
    with closing(Plan()) as plan:
        reader = link_rows.Reader(plan.add_fault)
        for rows in batches(_readable_rows(file, plan)):
            plan.add(reader.requests(rows))
            report(f"Checked up to line {rows[-1].line}.")
        plan.finish()
        yield plan


def _readable_rows(file: BinaryIO, plan: Plan) -> Iterator[spreadsheets.Row]:
    try:
        yield from spreadsheets.read(file, link_rows.REQUIRED_COLUMNS)
    except spreadsheets.Unreadable as error:
        plan.add_fault(error.line, str(error))


def remarks(plan: Plan) -> Iterator[str]:
    """Yield a line for each row of a plan without faults that does something which the operator may not expect."""
    providers: dict[int, Provider] = {}
    for primary_keys in batches(plan.providers):
        providers |= Provider.objects.only("denied_subjects", "allow_staff").in_bulk(primary_keys)
    denied = {primary_key: set(provider.denied_subjects) for primary_key, provider in providers.items()}
    for steps in chain(plan.steps(MOVE), plan.steps(LINK)):
        accounts = user_origins.all_accounts().filter(pk__in=[step.user_pk for step in steps])
        users = {str(user.pk): user for user in accounts}
        for step in steps:
            if step.provider_pk not in providers or step.user_pk not in users:
                raise Outdated
            remark = _remark(step, users[step.user_pk], providers[step.provider_pk], denied[step.provider_pk])
            if remark:
                yield f"line {step.line}: {remark}"


def _remark(step: Step, user: Any, provider: Provider, denied: set[str]) -> str:
    if step.old_subject in denied and step.old_subject != step.subject:
        return f"the denial of {quoted(step.old_subject)} follows this person to {quoted(step.subject)}"
    if step.subject in denied:
        return f"the subject {quoted(step.subject)} is on the denylist"
    if not getattr(user, "is_active", True):
        return "the account is inactive, so this person cannot sign in"
    if admission.is_staff(user) and not provider.allow_staff:
        return "the account is staff, so this person cannot sign in until the provider has allow_staff"
    return ""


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

    def note_moves(self, steps: list[Step]) -> None:
        """Note that these identities have their new subjects.

        A new subject may be on the denylist already, or the IdP may have closed its account. That takes effect now.
        """
        self.moved += len(steps)
        for step in steps:
            if step.old_subject in self._denied:
                self._moved_denials[str(step.old_subject)] = step.subject
        leavers.owe_review(self.provider.slug, [step.subject for step in steps if step.subject in self._denied])
        closed_accounts.apply_earlier_events(self.provider, [step.subject for step in steps])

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
        # A newcomer has taken one of the subjects. On MariaDB and MySQL, the write below cannot name ``id`` as the
        # only key on which it may conflict.
        raise Outdated
    moving = Identity.objects.filter(pk__in=[step.identity_pk for step in steps])
    old_namespaces = {pk: namespaces for pk, *namespaces in moving.values_list("pk", "namespace", "former_namespace")}
    identities = []
    former_subjects = []
    for step in steps:
        change = changes[step.provider_pk]
        identity = _new_identity(step, change)
        identity.pk = step.identity_pk
        namespace, former_namespace = old_namespaces[identity.pk]
        if step.subject == step.old_subject:
            identity.former_namespace = namespace
        else:
            former_subjects += _former_subjects(step, change, [namespace, former_namespace])
        identities.append(identity)
    # Each row exists, so this only updates. ``bulk_update`` would build a CASE with a branch for each row.
    features = connections[router.db_for_write(Identity)].features
    Identity.objects.bulk_create(
        identities,
        update_conflicts=True,
        unique_fields=["id"] if features.supports_update_conflicts_with_target else None,
        update_fields=["key", "subject", "namespace", "former_namespace"],
    )
    FormerSubject.objects.bulk_create(former_subjects)
    for provider_pk in {step.provider_pk for step in steps}:
        changes[provider_pk].note_moves([step for step in steps if step.provider_pk == provider_pk])


def _former_subjects(step: Step, change: _ProviderChange, namespaces: list[str | None]) -> list[FormerSubject]:
    """Return an unsaved row for each namespace in which the person had the subject that they are giving up."""
    subject = str(step.old_subject)
    key = Identity.key_of(change.provider.slug, subject)
    values = {"subject": subject, "key": key, "new_key": step.key, "new_namespace": change.namespace}
    return [FormerSubject(**values, namespace=namespace, until=timezone.now()) for namespace in namespaces if namespace]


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
