"""What an operator's work on 200,000 people costs: ``TEST_DATABASE=postgresql pytest bench/people.py -s``.

Each step runs once, in this process. Its memory is how far the process's peak rose during the step.
"""

import os
import resource
import time
from contextlib import contextmanager

from django.contrib.auth import get_user_model
from django.core.management import call_command
from django.db import connection

from handoff_rp.models import Identity, OwedRemoval, Provider
from handoff_rp.models.base import batches
from tests.support.admin_pages import Operator, url
from tests.support.fixtures import _fresh_worker, acme, configure, site  # noqa: F401
from tests.support.people import arrive, change_idp

PEOPLE = int(os.environ.get("PEOPLE", "200000"))


def remove_user(user, provider, tenant_id):
    pass


def _peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


@contextmanager
def measured(step):
    queries = 0

    def count(execute, *arguments):
        nonlocal queries
        queries += 1
        return execute(*arguments)

    began_at, peak_before = time.perf_counter(), _peak_megabytes()
    with connection.execute_wrapper(count):
        yield
    seconds, megabytes = time.perf_counter() - began_at, _peak_megabytes() - peak_before
    print(f"| {step} | {seconds:.2f} s | {queries:,} | {megabytes:.0f} MB |")
    if connection.vendor == "postgresql":
        connection.cursor().execute("ANALYZE")  # as autovacuum would have by the next step


def _link(path, row_of):
    with path.open("w") as file:
        file.write("provider,subject,account\n")
        file.writelines(f"acme,{row_of(number)}\n" for number in range(PEOPLE))
    call_command("handoff_identities", "link", path, verbosity=0)


def test_people(acme, configure, tmp_path):  # noqa: F811
    model, operator, path = get_user_model(), Operator(), tmp_path / "people.csv"
    for numbers in batches(range(PEOPLE)):
        model.objects.bulk_create(model(username=f"user-{each}", email=f"{each}@acme.example") for each in numbers)
    print("\n| step | time | queries | memory |\n| --- | --- | --- | --- |")
    with measured("`link` by hand, by username"):
        _link(path, lambda number: f"{number},user-{number}")
    with measured("`link` again, by address"):
        _link(path, lambda number: f"{number},{number}@acme.example")
    with measured("`list`"), open(os.devnull, "w") as nowhere:
        call_command("handoff_identities", "list", verbosity=0, stdout=nowhere)
    Identity.objects.update(namespace=None, tenants=["acme"])  # as release 0.2.0 leaves them
    with measured("a change of issuer"):
        change_idp(acme)
    with measured("a newcomer's handoff, while all are unconfirmed"):
        assert arrive(acme, sub="new", email="new@acme.example")
    with measured("`link`, where everyone swaps subjects"):
        _link(path, lambda number: f"{PEOPLE - number - 1},user-{number}")
    with measured("a newcomer's handoff"):
        assert arrive(acme, sub="newer", email="newer@acme.example")
    operator.get(url("provider_changelist"))
    with measured("the admin's list of people"):
        assert operator.get(url("identity_changelist")).status_code == 200
    with measured("a search in it"):
        assert operator.get(url("identity_changelist"), {"q": "77777@"}).status_code == 200
    configure(REMOVE_USER=f"{__name__}.remove_user")
    Identity.objects.filter(subject__endswith="7").update(tenants=["acme-labs"])
    with measured("denying a tenant that has a tenth of them, with an empty `REMOVE_USER`"):
        Provider.objects.update(denied_tenants=["acme-labs"])
    assert not OwedRemoval.objects.exists()
