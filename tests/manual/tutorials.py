"""Follows a tutorial as a reader would. After a change, this rewrites the tutorials' Python output and figures:

    python -m tests.manual.tutorials

The output of a command is an excerpt, so edit that by hand.
"""

import io
import os
import re
import shlex
import shutil
import tempfile
import textwrap
from contextlib import chdir, redirect_stdout
from pathlib import Path

import matplotlib

from snfp.flows.commands.cli import main
from tests.flows.support import ROOT

DOCS = ROOT / "docs"
TUTORIALS = ("juice.md", "merger.md", "store.md")  # each may use what those before it made
STEP = re.compile(
    r"^```(?P<language>python|toml|sh)\n(?P<code>.*?)^```\n(?:\n```text\n(?P<shown>.*?)^```)?", re.M | re.S
)
NUMBER = re.compile(r"(-?\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?)")


def prepare(folder, data):
    """The reader's folder, once the tables are made."""
    matplotlib.use("agg")
    for name in ("orange_juice.csv", "beer.parquet"):
        (folder / name).symlink_to(data / name)


def follow(page, names, command):
    """Yields each step of a page with what it printed. Only a config that the page itself shows is run."""
    text = (DOCS / page).read_text(encoding="utf-8")
    for step in STEP.finditer(text):
        if step["language"] == "toml":
            Path(page).with_suffix(".toml").write_text(step["code"])
        elif step["language"] == "python":
            with redirect_stdout(io.StringIO()) as printed:
                exec(step["code"], names)
            yield step, printed.getvalue()
        elif step["shown"] is not None:
            for table in Path().glob("*.parquet"):
                if not table.is_symlink():
                    os.utime(table, (0, 0))  # or the run would wait for it to settle
            yield step, command(*shlex.split(step["code"])[1:])


def shows(shown, printed):
    """Whether `shown` is a stretch of `printed`, but for line breaks and the last digits of numbers."""
    ours, theirs = (NUMBER.sub(r" \1 ", text).split() for text in (shown, printed))
    starts = range(len(theirs) - len(ours) + 1)
    return bool(ours) and any(all(map(_alike, ours, theirs[start:])) for start in starts)


def _alike(shown, printed):
    if not (NUMBER.fullmatch(shown) and NUMBER.fullmatch(printed)):
        return shown == printed
    one, other = (float(word.replace(",", "")) for word in (shown, printed))
    if "e" in shown:  # a tiny p-value moves a good deal with the estimate's last digit
        return abs(one - other) < 1e-4
    decimals = len(shown.partition(".")[2])
    return abs(one - other) <= (max(1.01 * 10**-decimals, 0.002 * abs(one)) if decimals else 0)


def refresh():
    names = {}
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        prepare(Path(folder), ROOT.parent / "shared" / "data")
        for page in TUTORIALS:
            text = (DOCS / page).read_text(encoding="utf-8")
            for step, printed in reversed(list(follow(page, names, lambda *words: main(list(words))))):
                if step["language"] == "python" and step["shown"] is not None:
                    lines = (textwrap.fill(line, 100, subsequent_indent="  ") for line in printed.splitlines())
                    text = text[: step.start("shown")] + "\n".join(lines) + "\n" + text[step.end("shown") :]
            (DOCS / page).write_text(text, encoding="utf-8")
        for figure in Path().glob("*.png"):
            shutil.copy(figure, DOCS / "figures")


if __name__ == "__main__":
    refresh()
