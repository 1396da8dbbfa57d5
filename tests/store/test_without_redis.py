"""A site that does not use Redis does not pay for importing it."""

import json
import os
import subprocess
import sys

from tests.support.servers import ROOT


def test_a_site_without_redis_imports_no_redis_client():
    # This must be a new interpreter. The suite's own process has imported redis, and so has the one that it forks from.
    command = [sys.executable, "-m", "tests.store.site_without_redis"]
    env = {name: value for name, value in os.environ.items() if name != "DJANGO_SETTINGS_MODULE"}
    done = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    packages = json.loads(done.stdout.splitlines()[-1])
    assert "handoff_rp" in packages
    assert "redis" not in packages
    assert "django_redis" not in packages
