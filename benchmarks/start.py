"""How long the demo through Prefect takes to start, against the last commit that had neither TLS nor a password.

python -m benchmarks.start [--repeats N]

The clock stops when the first stage has ended, by when Prefect's server and Dask's workers have both done work.
The first use compiles the older commit's kernel.
"""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.first_release import CHECKOUT, DEMAND_ONLY, export
from benchmarks.measure import print_table, spread

_COMMAND = "import sys; from snfp.flows.commands.cli import main; sys.exit(main())"
_TARGET = 1.1


def seconds_to_start(source: Path, prefect_home: Path) -> float:
    ours = {name: value for name, value in os.environ.items() if not name.startswith("PREFECT_")}
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        with subprocess.Popen(
            [sys.executable, "-c", _COMMAND, "demo", Path(folder, "demo"), "--workers", "2"],
            cwd=source,
            env=ours | {"PYTHONPATH": str(source), "PREFECT_HOME": str(prefect_home)},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        ) as demo:
            printed = ""
            for line in demo.stdout or ():
                if line.startswith("clean "):
                    seconds = time.perf_counter() - started
                    demo.send_signal(signal.SIGTERM)
                    demo.communicate()
                    return seconds
                printed += line
    sys.exit(printed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    sources = (export(DEMAND_ONLY, CHECKOUT / "build" / DEMAND_ONLY), CHECKOUT)
    for source in sources:  # so that neither compiles anything while it is timed
        subprocess.run(
            [sys.executable, "-m", "compileall", "-q", "snfp_core", "data_prep", "flows"], cwd=source, check=True
        )
        subprocess.run(
            [sys.executable, "-c", "from snfp_core import kernel; kernel.compile_all()"], cwd=source, check=True
        )

    times: dict[str, list[list[float]]] = {"With a new database": [], "With the last run's": []}
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as homes:
            for pairs in times.values():
                pairs.append([seconds_to_start(source, Path(homes, source.name)) for source in sources])
    print_table(
        ["Start", "Before (s)", "Now (s)", "Ratio", "Target"],
        (
            [
                name,
                *(spread(side, 1) for side in zip(*pairs, strict=True)),
                spread(now / before for before, now in pairs),
                _TARGET,
            ]
            for name, pairs in times.items()
        ),
    )


if __name__ == "__main__":
    main()
