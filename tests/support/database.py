"""Helpers that read every row, race several connections, or route users to a replica."""

from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

from django.apps import apps
from django.contrib.auth.models import User
from django.db import connections


def rows():
    return {model: list(model.objects.values()) for model in apps.get_app_config("handoff_rp").get_models()}


def elsewhere(action):
    """Start the action on a connection of its own, and return its future."""

    def run():
        try:
            return action()
        finally:
            connections.close_all()

    pool = ThreadPoolExecutor(1)
    future = pool.submit(run)
    pool.shutdown(wait=False)
    return future


def together(*actions):
    """Run the actions at the same moment, each on its own connection, and return their results."""
    barrier = Barrier(len(actions))
    futures = [elsewhere(lambda action=action: (barrier.wait(20), action())[1]) for action in actions]
    return [future.result(120) for future in futures]


def race(action, count=8):
    return together(*[action] * count)


class UsersOnAReplica:
    """There is no such database, so a read from it fails."""

    def db_for_read(self, model, **hints):
        return "replica" if model is User else None
