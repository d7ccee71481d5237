"""From blocks of raw columns to a problem."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from snfp_core.data.blocks import Blocks, market_sums
from snfp_core.data.store import Arrays, Store
from snfp_core.data.tally import Tally, add_sums
from snfp_core.design import within
from snfp_core.design.clustering import Clustering, Grouping
from snfp_core.design.collinearity import drop_collinear
from snfp_core.design.problem import Problem, gram_of
from snfp_core.errors import InputError
from snfp_core.kernel.records import Floats
from snfp_core.keys import Keys
from snfp_core.model.parameters import Scales
from snfp_core.model.terms import Terms
from snfp_core.runner import Runner

_BY_MARKET = Clustering()
_WATCHED_GROUPS = 5000
_SAMPLE_ROWS = 5000
_MOST_SKEW = 3.0  # a trait's scale is its root mean square, up to this many times its mean size


@dataclass(frozen=True)
class _Survey:
    """What one block sends back."""

    markets: int
    sums: dict[str, Floats]
    censuses: list[within.Census]
    lowest_keys: dict[Grouping, Keys]  # of each intersection of two ways. Keys are hashes, so this is a random draw


def build_problem(
    make: Callable[[int], Arrays],
    count: int,
    terms: Terms,
    store: Store,
    run: Runner,
    clustering: Clustering = _BY_MARKET,
) -> Problem:
    """Store the `count` blocks that `make` gives, absorb the effects, and drop collinear columns.

    `make` returns the fields of a `Block` and the clustering's arrays. It may add `used`, `logit`, `kept`, and
    `levels` with a key for each row and effect.
    """
    counts = []
    sums: dict[str, Floats] = {}
    tallies = [Tally() for _ in terms.effects]
    watched: dict[Grouping, Keys] = {}
    for survey in run.map(partial(_store_raw, make, clustering, store), range(count), "Design"):
        counts.append(survey.markets)
        sums = add_sums([sums, survey.sums])
        for tally, census in zip(tallies, survey.censuses, strict=True):
            tally.add(*census)
        for grouping, lowest in survey.lowest_keys.items():
            watched[grouping] = np.sort(np.concatenate([watched.get(grouping, lowest[:0]), lowest]))[:_WATCHED_GROUPS]
    if not sum(counts):
        raise InputError("[model] instruments: no row has all its instruments. Check the columns that they use.")

    # Markets are dealt to blocks at random, so groups that span markets would show as a key in two blocks.
    local = tuple(grouping for grouping, lowest in watched.items() if (lowest[1:] != lowest[:-1]).all())
    problem = Problem(
        blocks=Blocks(store, "raw", tuple(counts)),
        terms=terms,
        clustering=replace(clustering, within_blocks=local, unnested_levels=0),
        rows=int(sums["rows"]),
        moment_rows=int(sums["used"]),
        gram=sums["gram"],
        scales=_scales(terms, sums, sum(counts)),
    )
    if terms.effects:
        problem = within.absorb_effects(problem, [tally.result() for tally in tallies], run)
    return drop_collinear(problem, np.diag(sums["gram"]), run)


def _store_raw(make: Callable[[int], Arrays], clustering: Clustering, store: Store, index: int) -> _Survey:
    arrays = make(index)
    offsets, shares = arrays["offsets"], arrays["shares"]
    used = arrays.setdefault("used", np.ones(len(shares), bool))
    arrays.setdefault("levels", np.zeros((len(shares), 0), np.int32))
    if "logit" not in arrays:
        arrays["logit"] = np.log(shares / np.repeat(1 - market_sums(offsets, shares), np.diff(offsets)))
    if not used.all():
        arrays.update({key: np.where(used[:, None], arrays[key], 0.0) for key in ("x1", "z")})
        arrays["logit"] = np.where(used, arrays["logit"], 0.0)
    store.save("raw", index, arrays)

    sample = arrays["x2"][:_SAMPLE_ROWS]
    sums = {
        "rows": np.array(len(shares)),
        "used": used.sum(),
        "gram": gram_of(arrays),
        "x2": np.einsum("ij,ij->j", arrays["x2"], arrays["x2"]),
        "log_x2": np.log(np.abs(np.where(sample == 0, 1.0, sample))).sum(axis=0),
        "nonzero_x2": (sample != 0).sum(axis=0),
        "agents": _over_agents(arrays, arrays["agents"] ** 2),
        "agent_sizes": _over_agents(arrays, np.abs(arrays["agents"])),
    }
    intersections = [grouping for grouping in clustering.stored if len(grouping) > 1]
    lowest = {grouping: clustering.groups_in(arrays, grouping)[0][:_WATCHED_GROUPS] for grouping in intersections}
    return _Survey(len(offsets) - 1, sums, within.census(arrays, clustering), lowest)


def _over_agents(arrays: Arrays, values: Floats) -> Floats:
    """For each row of values by agent: the sum over markets of its weighted mean."""
    agents, ranges = arrays["agents"], arrays["agent_ranges"]
    running = np.cumsum(np.pad(values * agents[:1], ((0, 0), (1, 0))), axis=1)
    return (running[:, ranges[:, 1]] - running[:, ranges[:, 0]]).sum(axis=1)


def _scales(terms: Terms, sums: dict[str, Floats], markets: int) -> Scales:
    """Those of the linear terms follow once the effects are absorbed."""
    random = np.sqrt(sums["x2"] / sums["rows"]).tolist()
    # One agent's outlier, such as 1 / income near zero, would otherwise hold a search to tiny steps in its parameter.
    of_traits = np.minimum(np.sqrt(sums["agents"] / markets), _MOST_SKEW * sums["agent_sizes"] / markets)
    demographics = of_traits[len(of_traits) - len(terms.demographics) :].tolist()
    for name, scale in zip(terms.random + terms.demographics, random + demographics, strict=True):
        if scale == 0:
            raise InputError(f"[model]: {name!r} is zero everywhere, so tastes can't depend on it. Take it out.")
    return Scales([], random, demographics, np.exp(sums["log_x2"] / sums["nonzero_x2"].clip(1)).tolist())
