"""Helpers that read every row, race several connections, or route users to a replica."""

from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

from django.apps import apps
from django.contrib.auth.models import User
from django.db import connection


def rows():
    return {model: list(model.objects.values()) for model in apps.get_app_config("handoff_rp").get_models()}


def race(action, count=8):
    barrier = Barrier(count)

    def run(_):
        barrier.wait()
        try:
            return action()
        finally:
            connection.close()

    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(run, range(count)))


class UsersOnAReplica:
    """There is no such database, so a read from it fails."""

    def db_for_read(self, model, **hints):
        return "replica" if model is User else None
