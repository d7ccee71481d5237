"""The estimation's last step: refine, diagnose, and label the results."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from snfp_core import diagnostics, keys
from snfp_core.blocks import rows_of, take
from snfp_core.design import Design
from snfp_core.frames import Frames, Roles, as_text, id_keys
from snfp_core.integration import Scheme
from snfp_core.kernel.records import Floats
from snfp_core.moments import Passes
from snfp_core.online import Progress
from snfp_core.parameters import Parameters, Terms
from snfp_core.pilot import Pilot
from snfp_core.refine import Fit, Refinement
from snfp_core.runner import Runner
from snfp_core.settings import Spec
from snfp_core.store import Store

_SERIAL_ROWS = 500_000


@dataclass(frozen=True)
class Estimate:
    """What later stages need from the estimation."""

    theta: Floats
    covariance: Floats
    scheme: Scheme

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Estimate":
        return cls(np.array(record["theta"]), np.array(record["covariance"], float), Scheme(*record["scheme"]))


def conclude(
    frames: Frames, design: Design, spec: Spec, pilot: Pilot, online: Progress | None, store: Store, run: Runner
) -> tuple[Estimate, dict[str, Any]]:
    """The estimate, and its part of the results."""
    problem = design.problem
    with store.scratch() as scratch:
        refinement = Refinement(problem, spec, pilot.scheme, scratch, run)
        if online and not spec.estimation.refine:
            fit = refinement.plug_in(online.estimate, pilot)
        elif online:
            # A pass that misbehaved may have left the pilot's basin, so the pilot is then a start as well.
            doubtful = online.projection_share > 0.05 or online.failures
            fit = refinement.refine(
                online.estimate, np.vstack([pilot.rivals, pilot.theta]) if doubtful else pilot.rivals
            )
        else:
            fit = refinement.refine(pilot.theta, pilot.rivals)
        correlation = _serial_correlation(frames, fit, problem.rows, run)
    parameters, clusters = refinement.parameters, fit.sums.spread.clusters
    facts = {"single_pass_distance": None, **fit.facts, "first_stage_f": design.first_stage_f}
    facts.update(serial_correlation=correlation, projection_share=online.projection_share if online else None)
    if online and fit.refined:
        gaps = np.abs(online.estimate - fit.theta) / fit.errors
        facts["single_pass_distance"] = float(np.max(gaps[np.isfinite(gaps)], initial=0.0))

    notices = [*problem.notices, *diagnostics.at_bounds(parameters, fit.theta, fit.free), *pilot.notices]
    notices += diagnostics.inference(facts, problem.terms.cluster, clusters, fit.scheme.method == "shared")
    notices += diagnostics.serial_correlation(correlation, design.uses_lags)
    named = _market_names(frames, fit.sums.failed_keys[:5])
    notices += diagnostics.failed_inversions(fit.sums.failures, named, online.failures if online else 0)
    if online:
        notices += diagnostics.single_pass(parameters, pilot.held, pilot.markets, fit.refined, facts)

    columns = {
        "estimate": fit.theta,
        "std_error": fit.errors,
        "single_pass": online.estimate if online else np.full(len(fit.theta), np.nan),
        "pilot": pilot.theta,
    }
    results = {
        "converged": True,
        "markets": problem.blocks.markets,
        "rows": problem.rows,
        "moment_rows": problem.moment_rows,
        "parameters": {
            name: {key: float(v[i]) for key, v in columns.items()} for i, name in enumerate(parameters.names)
        },
        "covariance": {"names": parameters.names, "matrix": fit.covariance},
        "method": {
            "method": "snfp" if online else "nfp",
            "refined": fit.refined,
            "weighting": spec.estimation.weighting,
            "cluster": problem.terms.cluster,
            "clusters": clusters,
            "integration": "agents" if problem.terms.own_nodes else fit.scheme.method,
            "nodes": None if fit.scheme.method == "none" else len(fit.passes.rule.weights),
            "pilot_markets": pilot.markets,
            "passes": refinement.count,
        },
        "logit": design.logit,
        "diagnostics": facts,
        "warnings": notices,
    }
    if spec.model.correlated:
        results["taste_covariance"] = _taste_covariance(problem.terms, parameters, fit)
    return Estimate(fit.theta, fit.covariance, fit.scheme), results


def _taste_covariance(terms: Terms, parameters: Parameters, fit: Fit) -> dict[str, dict[str, float]]:
    """Sigma Sigma', with errors by the delta method. For a lognormal term it is the covariance of the logarithm."""
    units = np.zeros((len(fit.theta), len(terms.random), len(terms.random)))
    for position, entry in enumerate(parameters.entries, parameters.linear):
        if entry.kind in ("sigma", "covariance"):
            units[position, entry.term, entry.source] = 1.0
    sigma = np.tensordot(fit.theta, units, 1)
    slopes = units @ sigma.T + sigma @ units.transpose(0, 2, 1)
    variances = np.einsum("pab,pq,qab->ab", slopes, np.nan_to_num(fit.covariance), slopes)
    errors = np.sqrt(np.where(variances > 0, variances, np.nan))
    return {
        f"cov[{terms.random[a]},{terms.random[b]}]": {"estimate": sigma[a] @ sigma[b], "std_error": errors[a, b]}
        for a, b in zip(*np.tril_indices(len(sigma)), strict=True)
    }


def _market_names(frames: Frames, wanted: list[int]) -> list[str]:
    market, names = Roles.of(frames.columns).market, []  # type: ignore[var-annotated]
    for index in range(len(frames)):
        if len(names) >= len(wanted):
            break
        frame = frames.read(index, ["_key", market])
        names += map(as_text, frame[market][np.isin(frame["_key"], np.array(wanted, np.uint64))].unique())
    return names


def _serial_correlation(frames: Frames, fit: Fit, rows: int, run: Runner) -> float | None:
    """The correlation of xi with the same store's and product's a week earlier. Large data give a draw of stores."""
    roles = Roles.of(frames.columns)
    if not (roles.store and roles.week and roles.product):
        return None
    share = min(_SERIAL_ROWS / rows, 1.0)
    parts = run.map(partial(_shocks, frames, fit.passes, fit.theta, share), fit.passes.blocks.indices, "Residuals")
    series, week, xi = np.concatenate(list(parts), axis=1)
    order = np.lexsort((week, series))
    series, week, xi = series[order], week[order], xi[order]
    follows = (series[1:] == series[:-1]) & (week[1:] == week[:-1] + 1)
    return float(np.corrcoef(xi[1:][follows], xi[:-1][follows])[0, 1]) if follows.sum() > 10 else None


def _shocks(frames: Frames, passes: Passes, theta: Floats, share: float, index: int) -> Floats:
    """Rows of series, week and xi."""
    roles, arrays = Roles.of(frames.columns), passes.blocks.arrays(index)
    store, week, product = str(roles.store), str(roles.week), str(roles.product)
    frame = frames.read(index, [store, week, product])[arrays["kept"]]
    if not pd.api.types.is_numeric_dtype(frame[week]) or frame.isna().any(axis=None):
        return np.zeros((3, 0))
    stores = keys.keyed(id_keys(frame.iloc[arrays["offsets"][:-1]], [store], "data"), 0, "residuals")
    markets = np.flatnonzero(stores / 2.0**64 <= share)
    frame, some = frame.iloc[rows_of(arrays["offsets"], markets)], take(arrays, markets)
    xi, inversion = passes.residuals(some, theta)
    series = id_keys(frame, [store, product], "data") >> np.uint64(12)  # 52 bits fit a double
    known = some["used"] & ~np.repeat(inversion.failed, np.diff(some["offsets"]))
    return np.array([series, frame[week].to_numpy(float), xi])[:, known]
