"""The estimates, beside the plain logit and the single pass."""

from collections.abc import Iterator, Sequence
from typing import Any

from snfp.reports.cells import MISSING, Cell, Parameter, count, estimate, exists, interval, number, plural
from snfp.reports.elements import Row, Section, Table, section
from snfp.reports.reading import dig
from snfp.reports.stored_run import Run
from snfp_core.results import about_rounds
from snfp_core.wording import agreeing

Fit = dict[str, Any]

WEIGHTINGS = {"two_step": "two-step GMM", "2sls": "2SLS"}


def estimates(run: Run) -> Section:
    return section("estimates", "Estimates", [_estimates(run), _taste_covariance(run)])


def stored_estimate(entry: dict[str, Any] | None) -> Cell:
    return estimate(dig(entry, "estimate"), dig(entry, "std_error"))


def with_intervals(parameters: dict[str, Any]) -> dict[str, Row]:
    """The columns of a table of some parameters."""
    ends = [interval(dig(entry, "lower"), dig(entry, "upper")) for entry in parameters.values()]
    return {
        "Parameter": [Parameter(name) for name in parameters],
        "Estimate": [stored_estimate(entry) for entry in parameters.values()],
        "95% from": [lower for lower, _ in ends],
        "95% to": [upper for _, upper in ends],
    }


def side_by_side(fits: Sequence[Fit], order: Sequence[str]) -> tuple[list[Row], list[int]]:
    """The paper's table of estimates, with a column for each fit, and the rows at which its parts start."""
    names = dict.fromkeys([*order, *(name for fit in fits for name in fit.get("parameters") or {})])
    parameters: list[Row] = [
        [Parameter(name), *(stored_estimate(dig(fit, "parameters", name)) for fit in fits)] for name in names
    ]
    elasticities: list[Row] = []
    for kind in ("own", "cross"):
        stored = [
            [dig(fit, "elasticities", f"{kind}_price_{key}") for key in ("mean", "std_error", "sd")] for fit in fits
        ]
        if any(mean is not None for mean, _, _ in stored):
            title = f"{kind.capitalize()}-price elasticity"
            elasticities.append([f"{title}, mean", *(estimate(mean, error) for mean, error, _ in stored)])
            elasticities.append([f"{title}, SD", *(number(sd) for _, _, sd in stored)])
    markets: Row = ["Markets", *(count(fit.get("markets")) for fit in fits)]
    return [*parameters, *elasticities, markets], [len(parameters), len(parameters) + len(elasticities)]


def _estimates(run: Run) -> Table:
    markets, parameters = run.get("markets"), run.get("parameters")
    columns: list[tuple[str, str, Fit]] = [
        ("Plain logit", key.upper(), {**fit, "elasticities": run.get("elasticities", "logit", key), "markets": markets})
        for key in ("ols", "iv")
        if (fit := run.get("logit", key))
    ]
    single = {name: {"estimate": dig(entry, "single_pass")} for name, entry in parameters.items()}
    if run.get("method", "method") == "nfp" or all(entry["estimate"] is None for entry in single.values()):
        head, method = "Full-sample GMM", ""
    elif run.get("method", "refined") is False:
        head, method = "Single pass", "The single pass was not refined."
    else:
        head, method = "Refined", "The refined estimate is the one to quote, and all else is computed at it."
        if run.held:
            method += f" The single pass held {', '.join(run.held)} fixed."
        columns.append((run.model_name, "Single pass", {"parameters": single, "markets": markets}))
    if first_round := run.get("first_round"):
        head, method = "Optimal instruments", f"{about_rounds(run.results)[0]} All else is computed at the last column."
        columns.append((run.model_name, "First round", {**first_round, "markets": markets}))
    columns.append((run.model_name, head, run.results))
    groups, heads, fits = zip(*columns, strict=True)
    rows, rules = side_by_side(fits, list(parameters))
    notes = [_errors(run), *_method(run), method, *_caveats(run)]
    return Table("estimates", "Demand estimates", ["Parameter", *heads], rows, notes, ["", *groups], rules)


def _errors(run: Run) -> str:
    cluster = run.get("method", "cluster")
    clusters = run.get("method", "clusters")
    text = "Standard errors are in parentheses"
    if cluster == "row":
        return f"{text}, robust to heteroskedasticity and not clustered."
    if not cluster or not clusters:
        return f"{text}, clustered by {cluster}." if cluster else f"{text}."
    ways = run.get("settings", "estimation", "cluster")
    of_which = " in the coarser way" if isinstance(ways, list) and len(ways) == 2 else ""
    return f"{text}, clustered by {cluster} ({plural(clusters, 'cluster')}{of_which})."


def _method(run: Run) -> Iterator[str]:
    method = run.get("method") or {}
    if weighting := WEIGHTINGS.get(method.get("weighting") or ""):
        unit = method.get("weights_by") if method["weighting"] == "two_step" else None
        column = "first round" if run.get("first_round") else "last column"
        yield f"The {column} is weighted as in {weighting}{f', by the moments of each {unit}' if unit else ''}."
    if exists(factor := method.get("small_sample_factor")) and abs(factor - 1) >= 0.005:
        yield f"The last column's variances include a small-sample factor of {number(factor, 2)}."
    if method.get("zeros") == "exponential":
        yield (
            "The last column uses the exponential moment, which takes in the products on the shelf that didn't sell. "
            "The plain logits and the elasticities are over those that sold."
        )


def _caveats(run: Run) -> list[str]:
    notes = []
    if absorbed := run.get("settings", "model", "absorb"):
        notes.append(f"Absorbed effects: {absorbed if isinstance(absorbed, str) else ', '.join(absorbed)}.")
    if run.nests:
        notes.append(f"Products are nested by {run.nests}, except in the plain logits.")
    if lognormal := [name[len("mu[") : -1] for name in run.get("parameters") if name.startswith("mu[")]:
        notes.append(
            f"Tastes for {', '.join(lognormal)} are lognormal: mu and sigma describe the log of the coefficient's size."
        )
    without_error = [name for name, entry in run.get("parameters").items() if dig(entry, "std_error") is None]
    if at_zero := [name for name in without_error if exists(run.get("parameters", name, "upper"))]:
        has = agreeing(len(at_zero), "has an interval", "have intervals")
        notes.append(f"At zero, {', '.join(at_zero)} {has} but no standard error.")
    if bare := [name for name in without_error if name not in at_zero]:
        notes.append(f"No standard error exists for {', '.join(bare)}, as when a parameter is fixed or at a bound.")
    if not run.withheld:
        notes.append("Own-price elasticities are over observations, and cross-price ones over pairs within a market.")
    if (cap := run.get("elasticities", "price_cap")) is not None:
        notes.append(f"For elasticities, each consumer's price coefficient is capped at {number(cap)}.")
    return [*notes, f"A dash ({MISSING}) marks a number that doesn't exist or was not computed."]


def _taste_covariance(run: Run) -> Table:
    rows: list[Row] = [[name, stored_estimate(entry)] for name, entry in (run.get("taste_covariance") or {}).items()]
    notes = ["The covariance implied by the estimates of sigma. Standard errors are in parentheses."]
    return Table("taste_covariance", "Covariance of tastes", ["Entry", "Estimate"], rows, notes)
