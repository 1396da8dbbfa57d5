from django.db import transaction

from handoff_rp.internal.host import transactions


def test_the_sites_own_transaction_is_open(site):
    assert not transactions.is_open("default")
    with transaction.atomic():
        assert transactions.is_open("default")


def test_none_is_open_inside_a_testcase(db):
    with transaction.atomic():
        assert not transactions.is_open("default")


def test_a_connection_without_autocommit_is_always_in_one(site):
    transaction.set_autocommit(False)
    try:
        assert transactions.is_open("default")
    finally:
        transaction.rollback()
        transaction.set_autocommit(True)
