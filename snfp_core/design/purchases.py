"""Micro moments' values in a table of purchases, with a covariance that is clustered by household."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from snfp_core.data.blocks import Blocks
from snfp_core.data.frames import Frames, Roles, as_text, id_keys, joint_keys, require_columns
from snfp_core.data.tally import Tally, sum_by_key
from snfp_core.design.micro_columns import MicroColumns, spelt
from snfp_core.design.panel_coverage import uncovered
from snfp_core.errors import InputError
from snfp_core.kernel.records import Flags, Floats, Indices
from snfp_core.keys import Keys, text_keys
from snfp_core.model.expressions import variables_of
from snfp_core.model.factors import product_of
from snfp_core.model.purchase_table import PRODUCT_NAMES, PurchaseTable
from snfp_core.notices import Notice, notice
from snfp_core.runner import Runner
from snfp_core.wording import counted

_FEWEST_HOUSEHOLDS = 20
_WEIGHTS = "weights"
_NEAR_WEIGHTS = ("weight", "wt", "projection_factor")
_NOTHING = ("", "na", "n/a", "nan", "none", "null", ".")  # in place of a product
_MANY = 0.05  # of the rows


class Sample(NamedTuple):
    """The table's sums. Those of other tables' moments are zero."""

    sums: Floats  # by piece
    squares: Floats  # the sums over households of the products of their own sums
    observations: Floats  # by moment: the rows that it is among
    households: Floats
    notices: list[Notice]


class _Part(NamedTuple):
    households: Keys
    sums: Floats  # by household: the pieces, and then the rows that each moment is among
    counts: Floats  # the rows in the markets, those that name a product, and the purchases among those
    coverage: dict[str, tuple[Keys, Floats]]  # by store and by week: the markets in the moments, and the rows in those


@dataclass(frozen=True)
class Panel:
    """One table, and the moments that are worked out from it."""

    place: str
    table: PurchaseTable
    household: str
    moments: Flags
    columns: MicroColumns
    frames: Frames  # of the rows that sold
    blocks: Blocks

    def sample(self, run: Runner) -> Sample:
        self._require_columns()
        tally, counts = Tally(), np.zeros(3)
        coverage: defaultdict[str, Tally] = defaultdict(Tally)
        indices = self.blocks.indices if self.table.by else range(self.table.parts)
        for part in run.map(self._part, indices, "Purchases"):
            tally.add(part.households, part.sums)
            counts += part.counts
            for unit, by_key in part.coverage.items():
                coverage[unit].add(*by_key)
        notices = [*self._account(*counts), *self._unread_columns(indices[0])]

        sums, rows = np.split(tally.result()[1], [len(self._pieces)], axis=1)
        households = (rows > 0.5).sum(axis=0)
        for name, count, own in zip(self.columns.records, households, self.moments, strict=True):
            if own and count < max(_FEWEST_HOUSEHOLDS, self.moments.sum() + 1):
                raise InputError(
                    f"[micro.{name}] purchases: it is among {counted(count, 'household')} of the table, too few for a "
                    "standard error. Widen `among` or `markets`, or check how the table spells their values."
                )
        for unit, by_unit in coverage.items():  # a household keeps to its stores, and shops in many weeks
            markets, found = by_unit.result()[1].T
            notices += uncovered(self.place, unit, markets, found, households.max() if unit == "store" else found.sum())
        return Sample(sums.sum(axis=0), sums.T @ sums, rows.sum(axis=0), households, notices)

    @cached_property
    def _pieces(self) -> Flags:
        return np.count_nonzero(self.columns.statistics.parts[:4, self.moments], axis=(0, 1)) > 0

    @cached_property
    def _variables(self) -> tuple[list[str], list[str], list[str]]:
        """Of the traits, the products' columns, and the conditions on markets."""
        pieces = [piece for piece, used in zip(self.columns.pieces, self._pieces, strict=True) if used]
        sides = zip(*((traits, column.factors, column.markets) for column, traits in pieces), strict=True)
        traits, columns, markets = (variables_of(sum(side, ())) for side in sides)
        return traits, columns, markets

    @cached_property
    def _names(self) -> dict[str, str]:
        """The table's column for each name that may be wanted, whatever its letter case."""
        columns = {_folded(column): column for column in reversed(self.table.columns)}
        wanted = [self.household, *PRODUCT_NAMES, _WEIGHTS, *chain(*self._variables)]
        found = {name: name if name in self.table.columns else columns.get(_folded(name)) for name in wanted}
        return {name: column for name, column in found.items() if column is not None}

    @property
    def _product(self) -> str | None:
        return next((name for name in PRODUCT_NAMES if name in self._names), None)

    @property
    def _links_products(self) -> bool:
        return bool(self.table.by and self._product and Roles.of(self.frames.columns).product)

    def _require_columns(self) -> None:
        traits, columns, markets = self._variables
        require_columns([self.household, *traits], [*dict.fromkeys([*self.table.columns, *self._names])], self.place)
        wanted = [*([] if self._links_products else columns), *([] if self.table.by else markets)]
        if lacking := [name for name in wanted if name not in self._names]:
            raise InputError(
                f"{self.place}: the table has no column {lacking[0]!r}. Add it, or add the columns that name each "
                "purchase's market and product, so that it can be taken from the markets."
            )

    def _read(self, index: int) -> pd.DataFrame:
        """With names, and the values that conditions name, spelt as the moments spell them."""
        rows = self.table.read(index)
        rows = rows.assign(**{name: rows[column] for name, column in self._names.items()})
        for name in {named.column for named in self.columns.named} & set(rows):
            values = [named.value for named in self.columns.named if named.column == name]
            spellings = {_folded(value): value for value in values}
            if len(spellings) == len(set(values)) and not pd.api.types.is_numeric_dtype(rows[name]):
                others = {found: spellings.get(_folded(found), found) for found in rows[name].dropna().unique()}
                rows = rows.assign(**{name: rows[name].map(others)})
        return rows

    def _part(self, index: int) -> _Part:
        rows = self._read(index)
        of_markets, coverage = None, {}
        if self.table.by:
            rows, of_markets, products = self._linked(index, rows)
            coverage = self._coverage(index, of_markets.index.to_numpy())
        named = _filled(rows[self._product]) if self._product else np.ones(len(rows), bool)
        bought, of_products = named, rows
        if self._links_products:
            bought, of_products = named & (products.index >= 0), products

        values = np.zeros((len(rows), len(self._pieces)))
        for number in np.flatnonzero(self._pieces):
            column, traits = self.columns.pieces[number]
            factors = [
                product_of(traits, rows, self.place),
                np.where(bought, product_of(column.factors, of_products, self.place), not column.factors),
                product_of(column.markets, rows if of_markets is None else of_markets, self.place),
            ]
            with np.errstate(invalid="ignore"):
                values[:, number] = np.where(np.equal(factors, 0).any(axis=0), 0.0, np.prod(factors, axis=0))
            self._refuse(
                ~np.isfinite(values[:, number]), rows, f"{spelt(traits + column.factors)} is missing or infinite"
            )

        among = values @ (self.columns.statistics.parts[0] * self.moments[:, None]).T
        weights = self._weights(rows)[:, None]
        households, sums = sum_by_key(
            id_keys(rows, [self.household], self.place), np.hstack([weights * values, among * (weights > 0)])
        )
        return _Part(households, sums, np.array([len(rows), named.sum(), bought.sum()]), coverage)

    def _coverage(self, index: int, first_rows: Indices) -> dict[str, tuple[Keys, Floats]]:
        """`first_rows` has the first row of each purchase's market."""
        roles, arrays = Roles.of(self.frames.columns), self.blocks.arrays(index)
        units = {unit: name for unit, name in (("store", roles.store), ("period", roles.week)) if name}
        starts = arrays["offsets"][:-1]
        frame = self.frames.read(index, [roles.market, *units.values(), *self._variables[2]])[arrays["kept"]].iloc[
            starts
        ]
        conditions = {self.columns.pieces[number][0].markets for number in np.flatnonzero(self._pieces)}
        counted_in = np.any([product_of(condition, frame, self.place) != 0 for condition in conditions], axis=0)
        rows = np.bincount(np.searchsorted(starts, first_rows), minlength=len(starts))
        values = np.column_stack([np.ones(len(starts)), rows]) * np.reshape(counted_in, (-1, 1))
        return {unit: sum_by_key(id_keys(frame, [name], None), values) for unit, name in units.items()}

    def _unread_columns(self, index: int) -> Iterator[Notice]:
        """Those that look like the product or the weights under another name."""
        unread = [name for name in self.table.columns if name not in (*self._names.values(), *self.table.by)]
        if self._product is None:
            rows = self.table.read(index)
            if gaps := [name for name in unread if name in rows and 0 < _filled(rows[name]).sum() < len(rows)]:
                cause = (
                    f"{self.place}: the table has no column 'product', so every row counts as a purchase, though "
                    f"{gaps[0]!r} is empty in some. If that says what was bought, name it product."
                )
                yield notice("unused_columns", cause)
        if _WEIGHTS not in self._names and (near := [name for name in unread if _folded(name) in _NEAR_WEIGHTS]):
            cause = f"{self.place}: the rows are not weighted by {near[0]!r}. If they should be, name it {_WEIGHTS}."
            yield notice("unused_columns", cause, severity="caution")

    def _linked(self, index: int, rows: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
        """The purchases in this block's markets, and for each its market's first row and its product's row.

        The index of the last is negative where the market has no such product.
        """
        by, product, arrays = list(self.table.by), Roles.of(self.frames.columns).product, self.blocks.arrays(index)
        _, columns, markets = self._variables
        names = [*by, *markets, *([str(product), *columns] if self._links_products else [])]
        frame = self.frames.read(index, names)[arrays["kept"]].reset_index(drop=True)
        starts = arrays["offsets"][:-1]
        keys = pd.Index(id_keys(frame.iloc[starts], by, self.place))
        if not keys.is_unique:
            raise InputError(f"{self.place}: {' and '.join(by)} don't tell the markets apart. Give each row's market.")
        market = keys.get_indexer(pd.Index(id_keys(rows, by, self.place)))
        rows, market = rows[market >= 0], market[market >= 0]
        places = np.zeros(len(rows), np.int64)
        if self._links_products:
            own_market = np.repeat(np.arange(len(starts)), np.diff(arrays["offsets"]))
            places = _places(own_market, frame[product], market, rows[self._product])
        return rows, frame.iloc[starts[market]], frame.iloc[places].set_axis(places)

    def _weights(self, rows: pd.DataFrame) -> Floats:
        if _WEIGHTS not in self._names:
            return np.ones(len(rows))
        weights = pd.to_numeric(rows[_WEIGHTS], errors="coerce").to_numpy(float, na_value=np.nan)
        self._refuse(~(np.isfinite(weights) & (weights >= 0)), rows, f"{_WEIGHTS!r} is not a number of 0 or more")
        return weights

    def _refuse(self, bad: Flags, rows: pd.DataFrame, problem: str) -> None:
        if bad.any():
            household = as_text(rows[self.household].iloc[bad.argmax()])
            raise InputError(f"{self.place}: {problem} for household {household}. Correct it, or leave those rows out.")

    def _account(self, rows: float, named: float, bought: float) -> list[Notice]:
        """Refuses a table that can't give the moments, and counts the rows that it gives them without."""
        if not rows:
            raise InputError(
                f"{self.place}: no row is in one of the markets. Check how the table spells its "
                f"{' and '.join(self.table.by)}."
            )
        if not bought:
            raise InputError(f"{self.place}: no row names a product of its market. Spell them as the markets do.")
        statistics = self.columns.statistics
        of_everyone = statistics.parts[0][:, statistics.everyone[statistics.column_of]].any(axis=1) & self.moments
        if bought == rows and of_everyone.any():
            raise InputError(
                f"[micro.{list(self.columns.records)[of_everyone.argmax()]}] among: this takes in consumers who buy "
                "nothing, and every row of the table is a purchase. Add a row with an empty product for each trip "
                'without one, or keep to buyers, as in among = "inside and age < 40".'
            )
        outside, unknown = self.table.rows - rows, named - bought
        sentences = []
        if outside:
            sentences.append(f"{counted(outside, 'row is', 'rows are')} outside the markets, and left out.")
        if unknown:
            sentences.append(
                f"{counted(unknown, 'row names', 'rows name')} a product that the market doesn't have, which counts as "
                "the outside good."
            )
        if not sentences:
            return []
        cause = f"{self.place}: of {counted(self.table.rows, 'row')}, {' '.join(sentences)}"
        many = outside + unknown > _MANY * self.table.rows
        return [notice("purchases_left_out", cause, severity="caution" if many else "note")]


def _folded(value: object) -> str:
    """The form in which another table's ids are compared: 007 is 7, and letter case doesn't count."""
    return re.sub(r"^0*([0-9]+?)(\.0)?$", r"\1", unicodedata.normalize("NFKC", as_text(value)).strip().lower())


def _filled(column: pd.Series) -> Flags:
    codes, distinct = pd.factorize(column)
    return np.array([*(_folded(value) not in _NOTHING for value in distinct), False])[codes]


def _places(markets: Indices, products: pd.Series, wanted_markets: Indices, wanted: pd.Series) -> Indices:
    """Each wanted product's row, or -1. Letter case and leading zeros count only where the markets rely on them."""

    def keys(market: Indices, column: pd.Series, exact: bool) -> pd.Index:
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
        texts = map(as_text if exact else _folded, distinct)
        return pd.Index(joint_keys([market.astype(np.uint64), text_keys(texts)[codes]]))

    exact = not keys(markets, products, False).is_unique
    return keys(markets, products, exact).get_indexer(keys(wanted_markets, wanted, exact))
