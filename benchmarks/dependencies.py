"""Check the versions that pyproject.toml allows. Both checks need `uv` on the path, and a package index.

    python -m benchmarks.dependencies wheels [--pythons 3.11 3.12 3.13]
    python -m benchmarks.dependencies oldest FOLDER [PYTEST ARGUMENTS]

`wheels` asks whether a laptop can install snfp without a compiler. `oldest` makes an environment in FOLDER with every
dependency at its lower bound, and runs the tests there.
"""

import argparse
import itertools
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PLATFORMS = {
    "Windows": "x86_64-pc-windows-msvc",
    "Apple silicon": "aarch64-apple-darwin",
    "Intel Mac": "x86_64-apple-darwin",
    "Linux": "x86_64-manylinux_2_28",
}
PYTHONS = ("3.11", "3.12", "3.13")
CHOICES = {
    "newest": [],  # as `pip install .` chooses
    "pinned": ["--constraint", "constraints.txt"],  # as `make` does
    "oldest": ["--resolution", "lowest-direct", "--only-binary", ":all:"],
}


class Unresolved(Exception):
    pass


def resolve(requirements: str, *options: str) -> str:
    """The exact versions that meet these requirements, one a line."""
    command = ["uv", "pip", "compile", "-", "--quiet", "--no-header", "--no-annotate", *options]
    done = subprocess.run(command, input=requirements, capture_output=True, text=True, cwd=ROOT)
    if done.returncode:
        raise Unresolved(" ".join(done.stderr.split()))
    return done.stdout


def declared(extra: str | None = None) -> str:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    return "\n".join(project["optional-dependencies"][extra] if extra else project["dependencies"])


def check_wheels(pythons: list[str]) -> int:
    """pip takes the newest release even if it has only source, so versions are chosen first and then held to wheels."""
    failures = 0
    for (name, platform), python in itertools.product(PLATFORMS.items(), pythons):
        target = ["--python-platform", platform, "--python-version", python]
        for choice, options in CHOICES.items():
            try:
                chosen = resolve(declared(), *target, *options)
                versions = resolve(chosen, *target, "--only-binary", ":all:", "--offline").split()
                numba = next(version for version in versions if version.startswith("numba="))
                verdict = f"{len(versions)} wheels, with {numba}"
            except Unresolved as error:
                failures += 1
                verdict = f"FAILED: {error}"
            print(f"{name:<14} Python {python}  {choice:<7} {verdict}", flush=True)
    return 1 if failures else 0


def test_oldest(folder: Path, arguments: list[str]) -> int:
    """What snfp doesn't name itself, and the test tools, are the newest that go with those versions."""
    versions = resolve(declared(), "--python", sys.executable, *CHOICES["oldest"])
    python = folder / ("Scripts" if os.name == "nt" else "bin") / "python"
    subprocess.run(["uv", "venv", "--quiet", "--allow-existing", "--python", sys.executable, folder], check=True)
    install = ["uv", "pip", "install", "--quiet", "--python", python]
    subprocess.run(
        [*install, "--requirement", "-"], input=f"{versions}\n{declared('test')}\npip", text=True, check=True
    )
    subprocess.run([*install, "--no-deps", "--reinstall", ROOT], check=True)
    print(" ".join(versions.split()), flush=True)
    one_thread = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    return subprocess.run([python, "-m", "pytest", *arguments], cwd=ROOT, env=os.environ | one_thread).returncode


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    checks = parser.add_subparsers(dest="check", required=True)
    checks.add_parser("wheels").add_argument("--pythons", nargs="+", default=PYTHONS)
    oldest = checks.add_parser("oldest")
    oldest.add_argument("folder", type=Path)
    oldest.add_argument("arguments", nargs=argparse.REMAINDER)
    args = parser.parse_args()
    if not shutil.which("uv"):
        raise SystemExit("This needs uv: pip install uv")
    return check_wheels(args.pythons) if args.check == "wheels" else test_oldest(args.folder.absolute(), args.arguments)


if __name__ == "__main__":
    raise SystemExit(main())
