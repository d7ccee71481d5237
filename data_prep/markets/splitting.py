"""Clean rows to cells. Each cell gets a folder like the one that cleaning its rows alone would have made.

The split comes before the markets, so a cell's market sizes, lags, shelf and best sellers are its own.
"""

import re
from collections import Counter
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from snfp.data_prep import storage
from snfp.data_prep.inputs import stamp
from snfp.data_prep.ledger import Ledger
from snfp.data_prep.market_settings import Markets
from snfp.data_prep.markets.account import warnings
from snfp.data_prep.markets.cell_keys import KeyFinder
from snfp.data_prep.markets.description import Summary
from snfp.data_prep.readers import Facts
from snfp.data_prep.readers.cleaning import ROW_GROUP, described_part
from snfp.data_prep.readers.labels import LABELS
from snfp.data_prep.readers.left_out import REASON
from snfp.data_prep.settings import Data
from snfp.data_prep.storage import Manifest
from snfp.data_prep.tables.weeks import Origin
from snfp.data_prep.tallies import all_in_words
from snfp_core.cell_results import CellKeys, key_order, plain_key, require_few_cells
from snfp_core.errors import InputError
from snfp_core.files import link
from snfp_core.keys import mix, text_keys
from snfp_core.runner import Runner
from snfp_core.wording import counted

_LONGEST_KEY = 40  # letters in a folder's name


@dataclass(frozen=True)
class CellRows:
    keys: CellKeys
    name: str  # of its folder
    rows: int
    digest: str  # stays the same while its rows do, in whatever files and order they come


def split(
    clean: Path, data: Data, markets: Markets, by: tuple[str, ...], out: Path, cache: Path, run: Runner
) -> dict[str, Any]:
    """Write each cell's folder below `out`, and give the account of all the data. `cache` keeps what each part gave."""
    manifest = storage.read_manifest(clean)
    ledger = Ledger(**manifest["ledger"] | {"period": manifest["period"]})
    cells: dict[tuple[Any, ...], _Cell] = {}
    for folder in _split_parts(clean, manifest, data, markets, by, cache, run):
        result = storage.read_manifest(folder)["result"]
        ledger.add(Ledger(**result["ledger"]))
        for piece in result["pieces"]:
            cells.setdefault(tuple(piece["keys"]), _Cell()).add(piece, folder)
        require_few_cells(by, len(cells))

    # Rows that a filter left out still tell the shelf something, but make no cell.
    found = [(dict(zip(by, key, strict=True)), cell) for key, cell in cells.items() if cell.ledger.input_rows]
    if not any(cell.sales for _, cell in found) and manifest["whole"]:
        raise InputError(
            f"[cells] by: no cell has any of the {counted(ledger.input_rows, 'row')}. Left out: "
            f"{ledger.largest(list(ledger.rows)) or 'none'}. Check the settings behind these reasons."
        )
    found.sort(key=lambda pair: key_order(pair[0]))
    names = _folder_names([keys for keys, _ in found])
    written = [cell.write(keys, out / name, manifest) for (keys, cell), name in zip(found, names, strict=True)]
    if (clean / LABELS).exists():
        for name in names:
            link(clean / LABELS, out / name / LABELS)
    storage.write_manifest(out, {"cells": list(map(asdict, written))})

    ledger.add(_passed_on([cell for _, cell in found]))
    texts = {f"{name} {value!r}" for keys, _ in found for name, value in keys.items() if isinstance(value, str)}
    facts = {"layout": data.layout, "files": manifest["files"], "input_rows": ledger.input_rows}
    return {
        "data": facts | {"notes": manifest["notes"] + all_in_words(ledger.tallies)},
        "ledger": ledger.entries(),
        "warnings": manifest["warnings"] + warnings(Summary(ledger, names=texts)),
    }


def cells_in(folder: Path) -> list[CellRows]:
    """Those that `split` wrote there, in the order of their keys."""
    return [CellRows(**cell) for cell in storage.read_manifest(folder)["cells"]]


def _split_parts(
    clean: Path, manifest: Manifest, data: Data, markets: Markets, by: tuple[str, ...], cache: Path, run: Runner
) -> list[Path]:
    if not manifest["parts"]:
        return []
    columns = storage.scan(clean / manifest["parts"][0]["name"]).collect_schema().names()
    finder = KeyFinder.of(by, columns, data, markets, Origin.of(manifest))
    joins = [(join, stamp(join.file), data.decimal, data.encoding) for join, _ in finder.joins]
    tasks = [
        (clean / part["name"], cache / storage.fingerprint(part["source"], by, joins, Origin.of(manifest)))
        for part in (*manifest["parts"], *manifest["left_out"])
    ]
    cache.mkdir(parents=True, exist_ok=True)
    missing = [task for task in tasks if not storage.is_kept(task[1])]
    list(run.map(_Splitter(finder, data, manifest["ledger"]["week_names"]), missing, "Splitting into cells"))
    storage.prune(cache, {folder for _, folder in tasks})
    return [folder for _, folder in tasks]


@dataclass(frozen=True)
class _Splitter:
    """Cuts one part of the clean rows, or of those that were left out, into a piece for each cell."""

    finder: KeyFinder
    data: Data
    week_names: dict[str, str]

    def __call__(self, task: tuple[Path, Path]) -> None:
        storage.keep(task[1], lambda folder: self._pieces(task[0], folder))

    def _pieces(self, path: Path, folder: Path) -> Facts:
        rows = storage.scan(path).collect().rechunk()
        left_out = REASON in rows.columns
        keys, unwanted, seen = self.finder.keys(rows)
        homeless = keys.select(pl.any_horizontal(pl.all().is_null())).to_series() & ~unwanted
        ledger = Ledger(week_names=self.week_names, sought=seen.sought)
        if not left_out:
            ledger.count(self._sales(rows.filter(unwanted)), "filtered")
            ledger.count(self._sales(rows.filter(homeless)), "no_cell")

        groups = keys.with_row_index("_row").filter(~unwanted & ~homeless).group_by(keys.columns).agg("_row")
        require_few_cells(self.finder.by, groups.height)
        hashes = mix(storage.as_strings(rows).hash_rows().to_numpy())  # codes differ from process to process
        pieces = []
        for number, (key, places) in enumerate(zip(groups.drop("_row").iter_rows(), groups["_row"], strict=True)):
            own = rows if len(places) == rows.height else rows[places]
            piece: Facts = {"keys": self._spelt(key)}
            if left_out:
                pieces.append(piece | {"left_out": self._counted(own)})
                continue
            name = storage.part_name(number)
            if own is rows:
                link(path, folder / name)
            else:
                storage.write_part(own, folder / name, ROW_GROUP)
            sales = self._sales(own)
            piece |= {"part": described_part(own, self.data), "name": name, "schema": str(own.schema)}
            piece |= {"sales": sales.height, "revenue": _revenue(sales), "hash": int(hashes[places.to_numpy()].sum())}
            pieces.append(piece)
        return {"pieces": pieces, "ledger": asdict(ledger) | {"week_names": {}}}

    def _sales(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Less those that were set aside for the shelf, which a ledger has counted already."""
        return rows if self.data.layout == "markets" else rows.filter(pl.col("units") > 0)

    def _counted(self, rows: pl.DataFrame) -> Facts:
        ledger = Ledger(rows.height, week_names=self.week_names)
        for (reason,), own in rows.group_by(REASON, maintain_order=True):
            ledger.count(own, str(reason))
        return asdict(ledger) | {"week_names": {}}

    def _spelt(self, key: tuple[Any, ...]) -> list[Any]:
        """Nobody knows the numbers that we give to dates."""
        return [
            self.week_names.get(str(value), value) if column == "week" else plain_key(value)
            for column, value in zip(self.finder.columns, key, strict=True)
        ]


def _revenue(sales: pl.DataFrame) -> float:
    return float(sales["revenue"].sum()) if "revenue" in sales.columns and "market_ids" not in sales.columns else 0.0


@dataclass
class _Cell:
    """A cell's pieces so far. Its ledger has counted the rows that cleaning left out."""

    ledger: Ledger = field(default_factory=Ledger)
    parts: list[tuple[Path, Facts]] = field(default_factory=list)
    sales: int = 0
    revenue: float = 0.0
    hashes: int = 0
    schema: str = ""

    def add(self, piece: Facts, folder: Path) -> None:
        if "left_out" in piece:
            self.ledger.add(Ledger(**piece["left_out"]))
            return
        self.parts.append((folder / piece["name"], piece["part"]))
        self.ledger.input_rows += piece["sales"]
        self.sales += piece["sales"]
        self.revenue += piece["revenue"]
        self.hashes = (self.hashes + piece["hash"]) % 2**64
        self.schema = piece["schema"]

    def write(self, keys: CellKeys, folder: Path, whole: Manifest) -> CellRows:
        folder.mkdir(parents=True)
        parts = []
        for number, (path, part) in enumerate(self.parts if self.sales else []):
            link(path, folder / storage.part_name(number))
            parts.append(part | {"name": storage.part_name(number)})
        ledger = asdict(self.ledger) | {"week_names": whole["ledger"]["week_names"]}
        own = {"parts": parts, "left_out": [], "ledger": ledger, "notes": [], "warnings": []}
        storage.write_manifest(folder, whole | own)
        meaning = [Origin.of(whole), whole["size_unit"], sorted(whole["doubts"]), self.schema]
        digest = storage.fingerprint(meaning, self.hashes, self.sales, sorted(self.ledger.rows.items()))
        return CellRows(keys, folder.name, self.sales, digest)


def _passed_on(cells: list[_Cell]) -> Ledger:
    rows, revenue = sum(cell.sales for cell in cells), sum(cell.revenue for cell in cells)
    return Ledger(0, {"in_cell": rows}, {"in_cell": revenue}, {"in_cell": []})


def _folder_names(cells: list[CellKeys]) -> list[str]:
    """Such as 3603_2019. Names that a disk couldn't tell apart get a code of their keys."""

    def safe(value: Any) -> str:
        return re.sub(r"[\W_]+", "-", str(value))[:_LONGEST_KEY].strip("-") or "x"

    names = ["_".join(map(safe, keys.values())).encode()[:200].decode(errors="ignore") for keys in cells]
    uses = Counter(name.casefold() for name in names)
    codes = text_keys(map(repr, cells))
    return [
        name if uses[name.casefold()] == 1 else f"{name}_{code:016x}" for name, code in zip(names, codes, strict=True)
    ]
