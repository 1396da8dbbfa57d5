"""The suite's site in a process of its own. LIVE_SETTINGS names a JSON file of settings that replace the suite's."""

import gc
import json
import os
from pathlib import Path

from tests.settings import *  # noqa: F403

gc.set_threshold(50_000)  # most of these processes only start up, which leaves little to collect

LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "handlers": {"stderr": {"class": "logging.StreamHandler"}},
    "root": {"handlers": ["stderr"], "level": "INFO"},
}
globals().update(json.loads(Path(os.environ["LIVE_SETTINGS"]).read_text()))
if DATABASES["default"]["ENGINE"].endswith("mysql"):  # noqa: F405
    import pymysql

    pymysql.install_as_MySQLdb()
