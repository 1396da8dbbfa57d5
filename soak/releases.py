"""The package as it was at a commit, for a site to run in the place of the working tree's."""

import subprocess
from pathlib import Path

from tests.support.infrastructure import Site
from tests.support.servers import ROOT

LAST_RELEASE = "b88afa2"  # 0.2.0

# Read anew by each process, so that workers with different settings and packages can serve side by side.
SETTINGS = 'exec(__import__("pathlib").Path(__file__).with_name("current.txt").read_text())'


def unpack(site: Site, commit: str) -> Path:
    folder = site.folder / "releases" / commit
    if not folder.exists():
        archive = subprocess.run(["git", "archive", commit, "handoff_rp"], cwd=ROOT, capture_output=True)
        assert archive.returncode == 0, f"the soak needs a clone that has {commit}: {archive.stderr.decode()}"
        folder.mkdir(parents=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


def install(site: Site, commit: str | None, *settings: str) -> None:
    """For the commands and workers that start from now on. None is the working tree."""
    folder = unpack(site, commit) if commit else ROOT
    lines = [f"import sys; sys.path.insert(0, {str(folder)!r})", *settings]
    lines.append(f"import handoff_rp; assert handoff_rp.__path__ == [{str(folder / 'handoff_rp')!r}]")
    (site.folder / "mysite/current.txt").write_text("\n".join(lines))
