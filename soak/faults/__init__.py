"""The faults. Each is a function of the rig, and prints what it measured."""

from soak.faults.database import freeze_database, pgbouncer, restart_database
from soak.faults.keys import rotate_keys
from soak.faults.large_partner import disable_a_large_partner
from soak.faults.neighbours import disturb_a_neighbour
from soak.faults.operators import change_partners
from soak.faults.store import fail_over, freeze_redis, stop_redis
from soak.faults.upgrade import upgrade
from soak.faults.workers import kill_workers

FAULTS = [
    upgrade,  # first, as the site starts on the last release
    kill_workers,
    stop_redis,
    freeze_redis,
    rotate_keys,
    change_partners,
    restart_database,
    freeze_database,
    fail_over,  # it uses up the replica, so it is the last of the faults of Redis
    disturb_a_neighbour,
    disable_a_large_partner,
    pgbouncer,  # the rest of the run goes through it
]
