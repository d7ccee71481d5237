"""Prints the tables of docs/speed.md. Run it from the checkout, on an idle machine:

python -m benchmarks.speed               # everything: about 45 minutes, and 55 GB of disk for `scale`
python -m benchmarks.speed online peer   # some parts
"""

import argparse
import os
import tempfile
from pathlib import Path

PARTS = ("online", "avx2", "peer", "memory", "effects", "subsamples", "stages", "scale")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--scratch", type=Path, help="where to put the files (default: the temporary folder)")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # before NumPy loads: one core means one core
    from benchmarks import kernel_speed, pipeline_speed
    from snfp_core.kernel import compile_all

    compile_all()  # so that no timing includes it
    for part in options.parts or PARTS:
        print(f"## {part}\n", flush=True)
        with tempfile.TemporaryDirectory(dir=options.scratch) as scratch:
            getattr(kernel_speed if hasattr(kernel_speed, part) else pipeline_speed, part)(Path(scratch))


if __name__ == "__main__":
    main()
