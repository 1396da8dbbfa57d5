import pytest
from django.db import transaction

from handoff_rp.internal.host import transactions


@pytest.mark.parametrize(
    "real_commits", [pytest.param(real, marks=pytest.mark.django_db(transaction=real)) for real in (False, True)]
)
def test_only_the_sites_own_transaction_counts(real_commits):
    assert not transactions.is_open("default")
    with transaction.atomic():
        assert transactions.is_open("default")


def test_a_connection_without_autocommit_is_always_in_one(site):
    transaction.set_autocommit(False)
    try:
        assert transactions.is_open("default")
    finally:
        transaction.rollback()
        transaction.set_autocommit(True)
