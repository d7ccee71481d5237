"""Prints the tables of docs/speed.md. Run it from the checkout, on an idle machine:

python -m benchmarks.speed  # everything: over an hour. `scale` fills most of the disk, and redraws docs/scale.png
python -m benchmarks.speed online peer  # some parts
"""

import argparse
import os
import tempfile
from importlib import import_module
from pathlib import Path

PARTS = {
    **dict.fromkeys(("online", "avx2", "peer"), "kernel_speed"),
    **dict.fromkeys(("stages", "workers", "effects", "subsamples"), "pipeline_speed"),
    **dict.fromkeys(("nested_passes", "nested_peer"), "nests"),
    **dict.fromkeys(("supply_passes", "supply_peer", "supply_cars", "supply_memory"), "supply"),
    **dict.fromkeys(("micro_peer", "micro_memory", "micro_coverage"), "micro"),
    "scale": "scaling",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--scratch", type=Path, help="where to put the files (default: the temporary folder)")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # before NumPy loads: one core means one core
    from snfp_core.kernel import compile_all

    compile_all()  # so that no timing includes it
    for part in options.parts or PARTS:
        print(f"## {part}\n", flush=True)
        with tempfile.TemporaryDirectory(dir=options.scratch) as scratch:
            getattr(import_module(f"benchmarks.{PARTS[part]}"), part)(Path(scratch))


if __name__ == "__main__":
    main()
