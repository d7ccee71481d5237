"""A config file's bytes to plain tables, however an editor saved them."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from snfp_core.errors import InputError
from snfp_core.storage_faults import storage_faults
from snfp_core.validation import BACKSLASH_ADVICE

_LARGEST_BYTES = 1_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_HINTS = (
    (r"[\u201c\u201d\u2018\u2019]", 'Replace the curly quotes with straight ones (").'),
    (r'"[^"]*\\', BACKSLASH_ADVICE),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*-?\d+,\d", "Write numbers with a decimal point, and without thousands separators."),
    (r"=\s*\[?\s*-?\.\d", "Put a zero before the decimal point."),
    (r"=\s*(?!true|false)[A-Za-z./~]", 'Put text in quotes, as in layout = "table".'),
)


def read_tables(path: Path) -> dict[str, Any]:
    text = _decode(path, _read(path))
    # Word processors and web pages leave no-break spaces between keys and values; inside quotes they are kept.
    text = re.sub(r"""("[^"\n]*"|'[^'\n]*')|[\u00a0\u202f]""", lambda found: found[1] or " ", text)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path.name}: this is not valid TOML: {error}.{_advice(text, str(error))}") from None
    except RecursionError:
        raise InputError(f"{path.name}: its lists or tables are nested too deeply to be a config.") from None


def _read(path: Path) -> bytes:
    if path.is_dir():
        raise InputError(f"{path}: this is a folder. Name the config file, which ends in .toml.")
    try:
        with storage_faults(path), path.open("rb") as file:
            content = file.read(_LARGEST_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Name a config file; `snfp demo` writes one to copy.") from None
    if len(content) > _LARGEST_BYTES:
        raise InputError(f"{path}: too large for a config. Name the .toml file whose [data] path points at the data.")
    return content


def _decode(path: Path, content: bytes) -> str:
    # A byte order mark names the encoding. Without one, a zero byte in the first letter means UTF-16.
    marked = [encoding for mark, encoding in _MARKS if content.startswith(mark)]
    if not marked and b"\0" in content[:2]:
        marked = ["utf-16-be" if content[0] == 0 else "utf-16-le"]
    # A file with any UTF-8 letter in it is damaged if it fails as UTF-8; Windows-1252 would garble that letter.
    unmarked = ["utf-8", "cp1252"] if content.decode("utf-8", "ignore").isascii() else ["utf-8"]
    for encoding in marked or unmarked:
        try:
            if encoding == "cp1252":
                _require_western(path, content)
            return re.sub(r"\r*\n|\r", "\n", content.decode(encoding).lstrip("\ufeff").rstrip("\x1a"))
        except UnicodeDecodeError as error:
            line = content[: error.start].count(b"\n") + 1
    raise InputError(
        f"{path.name}: line {line} is not text in a known encoding. Retype it, and save the file as UTF-8."
    )


def _require_western(path: Path, content: bytes) -> None:
    from snfp.data_prep.tables.code_pages import foreign_word  # Slow to import, and seldom needed.

    if foreign := foreign_word(content):
        line = content[: foreign.start].count(b"\n") + 1
        raise InputError(f"{path.name}: line {line} is neither UTF-8 nor Western text. Save the file as UTF-8.")


def _advice(text: str, error: str) -> str:
    """The line at fault, and a hint. Before Python 3.14, tomllib gives the line and the cause only in its message."""
    place = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    if "overwrite" in error or "twice" in error:
        hint = "This key or table appears twice: keep one."
    else:
        hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), "A line reads key = value.")
    shown = "".join(letter if letter.isprintable() else " " for letter in line.strip()[:200])
    return f"\n    {shown}\n{hint}"
