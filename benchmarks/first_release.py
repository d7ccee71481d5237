"""The first release and one later commit, beside this code and on the same libraries, to measure against."""

import io
import json
import os
import subprocess
import sys
import tarfile
from functools import cache
from pathlib import Path
from typing import Any

from benchmarks.measure import timed

_COMMIT = "1a510b8"
DEMAND_ONLY = "dde33c4"  # it also had neither TLS nor a password
CHECKOUT = Path(__file__).resolve().parents[1]
_FOLDER = CHECKOUT / "build" / "first-release"


def python(code: str, *arguments: object) -> str:
    """What this code prints, with the first release's packages first on its path."""
    _install()
    return _python(code, *arguments)


def run_config(config: Path) -> tuple[dict[str, Any], float]:
    """`snfp run --direct` on two workers: its results and its seconds."""
    _install()
    command = "import sys; from flows.cli import main; sys.exit(main())"
    seconds, _ = timed(lambda: _python(command, "run", config, "--direct", "--workers", 2))
    return json.loads((config.parent / "run" / "results.json").read_text()), seconds


def run_demand_only(config: Path) -> float:
    """The seconds of `snfp run --direct` on two workers, at the last commit that knew demand alone."""
    folder = export(DEMAND_ONLY, CHECKOUT / "build" / DEMAND_ONLY)
    _python("from snfp_core.kernel import compile_all; compile_all()", folder=folder)
    command = "import sys; from snfp.flows.commands.cli import main; sys.exit(main())"
    return timed(lambda: _python(command, "run", config, "--direct", "--workers", 2, folder=folder))[0]


def export(commit: str, folder: Path) -> Path:
    """Put the source of a commit in a folder, unless it is there."""
    if not folder.exists():
        archive = subprocess.run(["git", "archive", commit], cwd=CHECKOUT, capture_output=True, check=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


@cache
def _install() -> None:
    export(_COMMIT, _FOLDER)
    _python("from snfp_core.kernel import compile_all; compile_all()")


def _python(code: str, *arguments: object, folder: Path = _FOLDER) -> str:
    command = [sys.executable, "-c", code, *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(folder)}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr + done.stdout)
    return done.stdout
