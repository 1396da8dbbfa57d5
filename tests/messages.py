"""``make messages``: bring the catalogs up to date with the texts that people see, and compile them."""

import os
import subprocess
import sys
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "handoff_rp"
LOCALES = ("ar", "de", "es", "fr", "ja", "nl", "pt_BR", "zh_Hans")
# Only operators read the texts in these. Any other file's are extracted, so a new one cannot be forgotten.
FOR_OPERATORS = (
    *("admin", "admin.py", "apps.py", "management", "migrations", "models", "models.py"),
    *("internal/people", "internal/provisioning", "leavers.py", "owed_batches.py"),
)


def django_admin(package, *arguments):
    env = {name: value for name, value in os.environ.items() if name != "DJANGO_SETTINGS_MODULE"}
    # With -I, the package's own modules, such as channels.py, do not hide others of the same name.
    subprocess.run(
        [sys.executable, "-I", "-m", "django", *arguments, "--verbosity=0"], cwd=package, env=env, check=True
    )


def extract(package, locales=LOCALES):
    options = [f"--locale={locale}" for locale in locales] + [f"--ignore={name}" for name in FOR_OPERATORS]
    django_admin(package, "makemessages", "--extension=html,inc,py", "--no-location", "--no-obsolete", *options)


def catalog_path(locale, suffix="po", package=PACKAGE):
    return package / "locale" / locale / "LC_MESSAGES" / f"django.{suffix}"


if __name__ == "__main__":
    extract(PACKAGE)
    django_admin(PACKAGE, "compilemessages")
