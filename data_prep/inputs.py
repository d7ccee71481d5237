"""Which files a run reads. This goes by names alone and imports nothing heavy, so that it is quick."""

import os
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePath

from snfp.data_prep.listing import files_at, is_file, literal_start, matching
from snfp.data_prep.market_settings import Markets, check_together
from snfp.data_prep.settings import Data
from snfp_core.errors import InputError, SnfpError, suggest

Stamp = tuple[int, int]

_PACKED = r"(\.(gz|bz2|xz|zip))?"
_FORMATS = "csv|tsv|txt|tab|dat|parquet|pq|xlsx|xlsm|xls|dta|sas7bdat|xpt|rda|rdata|rds"
_TABLE = re.compile(rf".*\.(({_FORMATS}){_PACKED}|zip|gz|bz2|xz|tar|tgz)")
_UNFINISHED = (".part", ".partial", ".crdownload", ".filepart", ".download", ".tmp", ".bak", ".old")
_ARCHIVES = (".tgz", ".tar.gz", ".tar", ".zip")
_IRI_STUB = r"prod(?:\d\d)?_({})\.(?:xlsx?|csv)" + _PACKED
# The other names that IRI gives a category's stubs in some vintages.
_IRI_RENAMED = {"factiss": ("tissue",)}
_NIELSEN_LOOKUP = re.compile(
    r"(products_extra|products|rms_versions|stores|productdesc|productattributes|producthierarchy)(_\d{4})?"
)


class StillCopying(SnfpError):
    """A file is still being written. Trying again later will help."""


def input_files(data: Data) -> list[Path]:
    """Every file that `clean` reads."""
    return delivered_files(data) + ([_existing(data.mapping, "[data] mapping")] if data.mapping else [])


def side_files(data: Data, markets: Markets) -> list[Path]:
    """Every file of the user's that `build_markets` reads."""
    check_together(data, markets)
    tables = [("size", markets.size), ("index", markets.index), *(("join", join) for join in markets.join)]
    return [_existing(table.file, f"[markets] {key}") for key, table in tables if table and table.file]


def delivered_files(data: Data) -> list[Path]:
    """The files under `path` that belong to this layout and its categories, in a fixed order."""
    if data.layout in ("table", "markets") and is_file(data.path):
        return [data.path]
    found = sorted(set(_matches(data.path)) - {data.mapping})
    kinds = {path: kind for path in found if (kind := kind_of(path, data))}
    if not {"sales", "archive"} & set(kinds.values()):
        raise InputError(_nothing_found(data, found))
    return list(kinds)


def kind_of(path: PurePath, data: Data) -> str | None:
    """What a file or an archive's member is, by its name: "sales", the name of a lookup table, or nothing."""
    folders = folders_below(path, data)
    name = path.name.lower()
    if is_litter(path.name) or "__MACOSX" in folders:
        return None
    if data.layout == "nielsen":
        return _nielsen_kind(path, folders, data)
    categories = [re.escape(category.lower()) for category in data.categories]
    patterns = {"sales": _TABLE.pattern}
    if data.layout == "iri":
        stub = "|".join(map(re.escape, stub_names(data)))
        singular = "|".join(category.removesuffix("s") for category in categories)
        patterns = {
            "sales": rf"({singular})s?_(groc|drug)_\d+_\d+(\.txt|\.dat)?{_PACKED}",
            "stub": _IRI_STUB.format(stub),
            "stores": rf"delivery_stores(\.txt|\.dat)?{_PACKED}",
        }
    elif data.layout == "dominicks":
        ending = rf"([._]csv{_PACKED}|\.zip)"
        ending = f"({'|'.join(categories)}){ending}"
        patterns = {"sales": f"w{ending}", "upcs": f"upc{ending}"}
    return next((kind for kind, pattern in patterns.items() if re.fullmatch(pattern, name)), None)


def root_of(data: Data) -> Path:
    """The file or folder that the user named, or for a glob the folder that it starts from."""
    return literal_start(data.path)


def folders_below(path: PurePath, data: Data) -> tuple[str, ...]:
    """The folders between the root and a file, or those of an archive's member. No other may hide or date a file."""
    if not isinstance(path, Path):
        return path.parts[:-1]
    return path.relative_to(root_of(data)).parts[:-1]


def stub_names(data: Data) -> list[str]:
    """What IRI's stubs of these categories may be called, with the user's names first."""
    names = []
    for category in data.categories:
        names += [name.strip().lower() for name in data.stub_categories(category)]
        singular = category.lower().removesuffix("s")
        names += [category.lower(), singular, f"{singular}s", *_IRI_RENAMED.get(category.lower(), ())]
    return list(dict.fromkeys(names))


def stub_name(path: PurePath) -> str | None:
    """The category in the name of any IRI stub."""
    match = re.fullmatch(_IRI_STUB.format(r"[^.]+(?<!_sz)"), path.name.lower())
    return match[1] if match else None


def every_stub(data: Data) -> list[Path]:
    """The delivery's stubs of all categories."""
    return sorted(path for path in _matches(data.path) if stub_name(path))


def is_litter(name: str) -> bool:
    """Hidden files, editors' locks, backups and unfinished downloads."""
    return name.startswith((".", "~$")) or name.lower().endswith(_UNFINISHED)


def fold(name: str) -> str:
    """A name without its letter case, blanks and punctuation, so that `Unit Price ` is `unit_price`."""
    return re.sub(r"[\W_]+", "_", name.casefold()).strip("_") or name.strip()


def bare_name(path: PurePath) -> str:
    """A file's folded name without the endings of formats and archives."""
    return fold(re.sub(r"(\.(tsv|csv|txt|dat|tar|tgz|gz|bz2|xz|zip))+$", "", path.name.lower()))


def stamp(path: Path) -> Stamp:
    try:
        status = path.stat()
    except FileNotFoundError:
        raise StillCopying(f"{path}: it went away during the run. Run again when the delivery is complete.") from None
    return status.st_size, status.st_mtime_ns


def require_unchanged(path: Path, before: Stamp) -> None:
    if stamp(path) != before:
        raise StillCopying(f"{path}: it is changing, so it is still being copied. Run again when it is complete.")


def _nielsen_kind(path: PurePath, below: tuple[str, ...], data: Data) -> str | None:
    name = path.name.lower()
    bare = bare_name(path)
    folders = [fold(part) for part in below]
    if {"hms", "reference_documentation"} & set(folders) or re.search(r"(^|_)(hms|panel)(_|$)", bare):
        return None
    if not name.endswith((".tsv", ".tsv.gz", *_ARCHIVES)):
        return None
    if lookup := _NIELSEN_LOOKUP.fullmatch(bare):
        return lookup[1]
    if _words(re.sub(r"_(19|20)\d\d$", "", bare)) in map(_words, data.categories):
        return "sales"
    if isinstance(path, Path) and path != root_of(data):
        folders.append(fold(root_of(data).name))
    among_movement = any(f == "movement_files" or f.endswith("movementdata") for f in folders)
    return "archive" if name.endswith(_ARCHIVES) and (not among_movement or "annual" in bare) else None


@cache
def _words(name: str) -> list[str]:
    return [word.lstrip("0") for word in fold(name).split("_") if word != "and"]


def _matches(path: Path) -> Iterator[Path]:
    for root in matching(path) or [_existing(path, "[data] path")]:
        yield from files_at(root)


def _existing(path: Path, place: str) -> Path:
    if is_file(path):
        return path
    near = sorted(os.listdir(path.parent)) if path.parent.is_dir() else []
    hint = suggest(path.name, near) if near else "Paths are relative to the config file."
    raise InputError(f"{place}: there is no file {path}. {hint}")


def _nothing_found(data: Data, found: list[Path]) -> str:
    if data.layout in ("table", "markets"):
        return f"[data] path: {data.path} holds no CSV, Parquet, Excel, Stata, SAS or R file. Point it at the sales."
    category = data.categories[0]
    expected, pattern = {
        "iri": (f"{category}_groc_1114_1165", r"(.+)_(?:groc|drug)_\d+_\d+"),
        "nielsen": (f"{category}_2012.tsv or {category}.tsv", r"(.+?)(?:_\d{4})?"),
        "dominicks": (f"w{category}.csv or w{category}.zip", r"w([a-z]{3})(?:_csv)?"),
    }[data.layout]
    others = sorted({match[1] for path in found if (match := re.fullmatch(pattern, bare_name(path)))})
    hint = suggest(category, others) if others else "Point path at the delivery's top folder."
    return f"[data] category: {data.path} holds no sales file named like {expected}. {hint}"
