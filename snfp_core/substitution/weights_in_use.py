"""Whether the table of profit weights meets the data. A name or period that doesn't would silently weigh nothing."""

from functools import partial

import numpy as np

from snfp_core.data.frames import Frames, Roles, as_text, market_offsets
from snfp_core.errors import InputError, suggest
from snfp_core.model.conduct import conduct_columns, ownership_of
from snfp_core.model.profit_weights import PLACE, ProfitWeights, period_names
from snfp_core.notices import Notice, notice
from snfp_core.notices.kinds import Severity
from snfp_core.runner import Runner
from snfp_core.settings import Conduct
from snfp_core.wording import counted


def check_weights(conduct: Conduct, frames: Frames, run: Runner) -> list[Notice]:
    """Refuses weights that can't be used, and warns of a table that meets the data only in part."""
    if conduct.ownership:
        list(run.map(partial(_try_columns, conduct, frames), range(len(frames))))
    if not isinstance(conduct.weights, dict):
        return []
    table = ProfitWeights.of(conduct.weights)
    firms: set[str] = set()
    counts, example = np.zeros(3, int), ""
    for names, part, period in run.map(partial(_survey, conduct, frames), range(len(frames))):
        firms |= names
        counts += part
        example = example or period
    markets, uncovered, weighted = counts.tolist()

    doubts, misspelt = [], False
    if unknown := [name for name in table.firms if name not in firms]:
        spellings = {name.casefold(): name for name in sorted(firms - set(table.firms))}
        hints = {name: suggest(name.casefold(), spellings) for name in unknown}
        unknown.sort(key=lambda name: not hints[name].startswith("Did"))
        misspelt = hints[unknown[0]].startswith("Did")
        close = [name for key, name in spellings.items() if misspelt and repr(key) in hints[unknown[0]]]
        doubts.append(
            f"{counted(len(unknown), 'firm in the table is', 'firms in the table are')} in no market, such as "
            f"{unknown[0]!r}. {f'Did you mean {close[0]!r}?' if close else suggest(unknown[0], sorted(firms))}"
        )
    if uncovered:
        doubts.append(
            f"The table has no row for {uncovered:,} of {markets:,} markets, such as those with "
            f"{', '.join(table.by)} = {example}. There each firm minds its own profit alone."
        )
    if doubts and not weighted:
        raise InputError(f"{PLACE}: no weight applies in any market. {' '.join(doubts)} Correct the table.")
    severity: Severity = "grave" if misspelt else "caution"
    return [notice("unmatched_weights", f"{PLACE}: {' '.join(doubts)}", severity=severity)] if doubts else []


def _try_columns(conduct: Conduct, frames: Frames, index: int) -> None:
    frame = frames.read(index, ["_key", *conduct_columns(conduct, frames.columns)])
    ownership_of(conduct, frame, market_offsets(frame))


def _survey(conduct: Conduct, frames: Frames, index: int) -> tuple[set[str], list[int], str]:
    """A shard's firms; its markets, those that the table leaves out, and its rows with a weight; and a period."""
    assert isinstance(conduct.weights, dict)
    table, roles = ProfitWeights.of(conduct.weights), Roles.of(frames.columns)
    frame = frames.read(index, ["_key", *conduct_columns(conduct, frames.columns)])
    if frame.empty:
        return set(), [0, 0, 0], ""
    offsets = market_offsets(frame)
    uncovered = offsets[:-1][table.period_of_markets(frame, offsets) < 0]
    periods = period_names(frame.iloc[uncovered[:1]], table.data_columns(frames.columns))
    weighted = int(np.count_nonzero(ownership_of(conduct, frame, offsets).weights)) - len(frame)
    firms = set(map(as_text, frame[roles.firm or roles.product].dropna().unique()))
    return firms, [len(offsets) - 1, len(uncovered), weighted], "".join(periods)
