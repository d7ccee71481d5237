"""Prints the first table of docs/speed.md: speed on wide markets, each figure a ratio within one run.

python -m benchmarks.wide                           # everything: about two hours on two cores
python -m benchmarks.wide beer cars --repeats 1     # some parts

It reads the beer panel if it is in --data, and otherwise simulates one of its shape. The first release is taken from
git into build/first-release, and runs on the same libraries.
"""

import argparse
import os
import tempfile
from collections import defaultdict
from importlib import import_module
from pathlib import Path

PARTS = {
    **dict.fromkeys(
        ("beer", "unburdened", "merger", "brand", "two_tastes", "tenfold", "subsamples", "new_week"), "whole_runs"
    ),
    **dict.fromkeys(("search_pass", "rows", "cars", "pyblp"), "in_one_process"),
    **dict.fromkeys(("online", "elasticities", "ingest"), "narrow_markets"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"), help="the folder of beer.parquet")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # before NumPy loads: one core means one core
    from benchmarks.measure import print_table, spread
    from benchmarks.wide.beer import Beer
    from snfp_core.kernel import compile_all

    def rows():
        for part in options.parts or PARTS:
            figures = defaultdict(list)
            for _ in range(options.repeats):
                with tempfile.TemporaryDirectory() as folder:
                    work = getattr(import_module(f"benchmarks.wide.{PARTS[part]}"), part)
                    for name, value in work(beer, Path(folder)):
                        figures[name].append(value)
            yield from ([f"`{part}`", name, spread(values)] for name, values in figures.items())

    compile_all()  # so that no timing includes it
    with tempfile.TemporaryDirectory() as scratch:
        beer = Beer.in_or_simulated(options.data, Path(scratch))
        print(f"On {'the real' if beer.real else 'a simulated'} beer panel.\n")
        print_table(["Part", "Figure", "Median (range)"], rows())


if __name__ == "__main__":
    main()
