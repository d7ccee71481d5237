"""The blocks of every row on the shelf, sold or not, on which the exponential moment is summed.

They hold the same markets as the problem's own blocks, and their rows that sold are that problem's rows.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from snfp_core.data.blocks import market_sums
from snfp_core.data.frames import id_keys, market_offsets
from snfp_core.data.store import Arrays, Store
from snfp_core.design.assembly import build_problem
from snfp_core.design.formulation import Formulation
from snfp_core.design.problem import Problem
from snfp_core.design.source import Source
from snfp_core.errors import InputError
from snfp_core.instruments.calls import HAUSMAN
from snfp_core.kernel.records import BLOCK, Flags
from snfp_core.model.terms import Terms
from snfp_core.notices import Notice, notice
from snfp_core.runner import Runner
from snfp_core.wording import counted

SOLD = "rows/sold"
X1 = "rows/x1"  # as it is, and not within the effects. This and the next two are zero without a sale
LOG_ODDS = "rows/log-odds"  # log(s_j / s_0)
ODDS = "rows/odds"  # q_j / (q_0 + 1)
PRODUCT = "rows/product"  # a key, where the effects absorb products
_COUNTS = "block/unsold"  # the fields of `_Counts`

_MOSTLY = 0.5
_NEARLY_ONE = 0.9  # shares may have been rounded
_MOST_LOST = 0.02  # of the shelf
_ROWS_A_LEVEL = 200  # for each unit of the share of zeros


class _Counts(NamedTuple):
    """Of the rows that would give moments if they had their instruments."""

    sold: int
    sold_lacking_in_data: int
    unsold: int
    lacking_in_data: int  # This and the next two are among the unsold.
    lacking_built: int
    without_market: int


def unknown_without_a_sale(sample: pd.DataFrame, formulation: Formulation) -> list[str]:
    """The columns of utility, other than price, that rows without a sale lack. They can't instrument themselves.

    An instrument that such rows lack is refused.
    """
    sold = sample[formulation.roles.share] > 0
    lacking = sample[~sold].isna().mean() - sample[sold].isna().mean() > _MOSTLY
    for name in _own_instrument_variables(formulation):
        if name in formulation.lags or lacking[name]:
            raise InputError(
                f'[model] instruments: {name!r} exists only where there was a sale, so with zeros = "exponential" it '
                "would pick rows by their demand. Use what is known in every week: a cost from a joined table, or "
                "hausman(price)."
            )
    names = dict.fromkeys(formulation.utility_variables)
    return [name for name in names if lacking[name] and name not in formulation.endogenous]


def build_shelf(source: Source, terms: Terms, linear: Sequence[str], store: Store, run: Runner) -> Problem:
    """`terms` name the source's columns, and `linear` those of X1 that the model kept."""
    in_x1 = tuple(source.in_x1[terms.linear.index(name)] for name in linear)
    make = replace(source, in_x1=in_x1)
    instruments_only = replace(terms, linear=[], endogenous=[], random=[], demographics=[])
    clustering = source.formulation.clustering
    if not any(_has_inner_sale(source, index) for index in range(len(source.frames))):
        raise InputError(
            '[estimation] zeros: "exponential" takes its moments from between a product\'s first and last sale in a '
            "store, and nothing sold there. Use more periods, or remove the key."
        )
    try:
        shelf = build_problem(ShelfBlocks(make), len(source.frames), instruments_only, store, run, clustering)
    except InputError as error:  # the rows that sold have passed the same checks
        raise InputError(
            f'{error} This comes from the rows without a sale, which zeros = "exponential" uses.'
        ) from None
    require_coarse_effects(shelf)
    return shelf


class ShelfBlocks:
    def __init__(self, source: Source) -> None:
        self._source = source

    def __call__(self, index: int) -> Arrays:
        source, formulation = self._source, self._source.formulation
        roles = formulation.roles
        frame = source.read_shelf(index)
        sold = frame[roles.share].to_numpy() > 0
        instrumented = source.instrumented(frame)

        # The same markets as the problem has: those in which a product sold and has its instruments.
        offsets = market_offsets(frame)
        kept = np.repeat(market_sums(offsets, instrumented & sold) > 0, np.diff(offsets))

        # The first and last sale of a spell on the shelf could not have been zeros.
        wanted = ~source.flagged(frame, "_spell_end") & ~source.flagged(frame, "_slow")
        counts = self._count(frame, wanted & sold, wanted & ~sold, instrumented, kept)
        used = (instrumented if source.first_stage else instrumented & wanted)[kept]
        frame = frame[kept]
        sold = sold[kept]
        offsets = market_offsets(frame)

        columns = source.columns(frame, used, known=sold)
        nothing = np.zeros((len(frame), 0))
        return {
            "offsets": offsets,
            "keys": frame["_key"].to_numpy()[offsets[:-1]],
            "shares": frame[roles.share].to_numpy(float),
            "x1": columns[:, -1:] if source.first_stage else nothing,
            "x2": nothing,
            "z": columns[:, list(source.in_z)],
            "logit": np.zeros(len(frame)),
            "agent_ranges": BLOCK.agent_ranges,
            "agents": BLOCK.agents,
            "used": used,
            "kept": kept,
            SOLD: sold,
            X1: columns[:, list(source.in_x1)] * sold[:, None],
            PRODUCT: id_keys(frame, _product_columns(formulation), "[model] absorb"),
            _COUNTS: np.array(counts),
            **_odds(frame, offsets, formulation),
            **source.groupings(frame, offsets),
        }

    def _count(self, frame: pd.DataFrame, sold: Flags, unsold: Flags, instrumented: Flags, kept: Flags) -> _Counts:
        names = [*_own_instrument_variables(self._source.formulation), *self._source.exogenous_variables]
        in_data = frame[names].notna().all(axis=1).to_numpy()
        return _Counts(
            sold=sold.sum(),
            sold_lacking_in_data=(sold & ~in_data).sum(),
            unsold=unsold.sum(),
            lacking_in_data=(unsold & ~in_data).sum(),
            lacking_built=(unsold & in_data & ~instrumented).sum(),
            without_market=(unsold & instrumented & ~kept).sum(),
        )


def shelf_notices(shelf: Problem, sold_rows: int, as_given: bool) -> list[Notice]:
    """Counts the rows without a sale that can't be used. `as_given` says that no shelf could be worked out."""
    blocks = shelf.blocks
    by_block = [blocks.store.load(blocks.name, index)[_COUNTS] for index in range(len(blocks.counts))]
    counts = _Counts(*np.sum(by_block, axis=0).tolist())
    if as_given and shelf.rows == sold_rows and not counts.unsold:
        cause = 'No market with a sale has a share of zero, so zeros = "exponential" corrects nothing.'
        return [notice("no_zero_rows", cause)]
    by_reason = {
        "for lack of an instrument in the data": counts.lacking_in_data,
        "for lack of a built instrument, as when no other store sold the product in that week": counts.lacking_built,
        "because nothing that sold in the market has its instruments": counts.without_market,
    }
    if not (lost := sum(by_reason.values())):
        return []
    reasons = "; ".join(f"{count:,} {reason}" for reason, count in by_reason.items() if count)
    cause = f"The moments leave out {lost:,} of the {counted(counts.unsold, 'row')} without a sale: {reasons}."

    # A gap that is as common among the rows that sold picks no rows by their demand.
    excess = counts.lacking_in_data - counts.unsold * counts.sold_lacking_in_data / max(counts.sold, 1)
    if excess > _MOST_LOST * (counts.unsold + counts.sold):
        needless = ["exponential", "pool", "min_mean_units", "higher_minimum"]
        return [notice("zero_sales", f"{cause} That brings back the bias of dropping them.", needless)]
    return [notice("missing_instruments", cause, severity="note")]


def require_coarse_effects(shelf: Problem) -> None:
    """Dividing by an effect with n rows a level biases the price coefficient by about 8 x the share of zeros / n."""
    blocks = map(shelf.blocks.arrays, shelf.blocks.indices)
    zero_share = sum((arrays["used"] & ~arrays[SOLD]).sum() for arrays in blocks) / max(shelf.moment_rows, 1)
    finest = int(np.argmax(shelf.level_counts)) if shelf.level_counts else 0
    for number, (effect, levels) in enumerate(zip(shelf.terms.effects, shelf.level_counts, strict=True)):
        if number != finest and shelf.moment_rows / levels < _ROWS_A_LEVEL * zero_share:
            raise InputError(
                f'[model] absorb: with zeros = "exponential", only one effect may have few rows a level, and that is '
                f"{shelf.terms.effects[finest]}. {effect} has {shelf.moment_rows / levels:.0f}, where {zero_share:.0%} "
                f"of zeros need {_ROWS_A_LEVEL * zero_share:.0f}. Absorb a coarser effect in its place, or use "
                "[markets] min_mean_units instead."
            )


def _has_inner_sale(source: Source, index: int) -> bool:
    share = source.formulation.roles.share
    flags = [name for name in ("_spell_end", "_slow") if name in source.frames.columns]
    frame = source.frames.read(index, [share, *flags])
    return bool(((frame[share] > 0) & ~frame[flags].any(axis=1)).any())


def _own_instrument_variables(formulation: Formulation) -> list[str]:
    """The data's columns that a row needs of its own, for its instruments or its rivals'."""
    built = {name for call in formulation.calls for name in call.names}
    names = [name for name in formulation.instruments.variables if name not in built]
    for call in formulation.calls:
        names += call.variables if call.kind != HAUSMAN and not call.predicts(formulation.roles) else []
    return list(dict.fromkeys(names))


def _product_columns(formulation: Formulation) -> list[str]:
    """What x may be centred by: the product if the effects absorb it, and otherwise nothing but the whole."""
    product = formulation.roles.product
    return [product] if product and any(product in names for names in formulation.effects.values()) else []


def _odds(frame: pd.DataFrame, offsets: np.ndarray, formulation: Formulation) -> Arrays:
    """Adding one to the outside good's count makes the ratio's mean exact. Without counts, it is taken to be large."""
    shares = frame[formulation.roles.share].to_numpy(float)
    outside = np.repeat(1 - market_sums(offsets, shares), np.diff(offsets))
    one = np.zeros(len(frame))
    if "market_size" in frame and pd.api.types.is_numeric_dtype(frame["market_size"]):
        # Sizes that are in thousands, or scaled to 1, show themselves in sales of less than one.
        sizes = frame["market_size"].to_numpy(float, na_value=np.nan)
        is_count = shares * sizes > _NEARLY_ONE
        counted = np.repeat(market_sums(offsets, (shares > 0) & ~is_count) == 0, np.diff(offsets))
        np.divide(1, sizes, out=one, where=counted & is_count)
    return {LOG_ODDS: np.log(np.where(shares > 0, shares / outside, 1.0)), ODDS: shares / (outside + one)}
