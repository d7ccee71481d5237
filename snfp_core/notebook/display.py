"""A result as text and as HTML, from its entries of results.json alone."""

import math
from collections.abc import Iterable, Iterator, Mapping
from html import escape
from typing import Any

import pandas as pd

from snfp_core.notices import REGISTRY, Notice, headed
from snfp_core.results import about_conduct, about_rounds, conduct_label
from snfp_core.wording import counted

Stored = Mapping[str, Any]

_INTERVAL = ["estimate", "std_error", "lower", "upper"]
_TIDY = ["estimate", "std_error", "z", "p_value", "lower", "upper", "single_pass", "first_step"]
_HEADS = {
    "estimate": "Estimate",
    "std_error": "Std. error",
    "p_value": "p",
    "lower": "95% from",
    "upper": "to",
    "first_round": "First round",
    "first_round_error": "Std. error",
}
# Each headline number: its part of the results, and how its keys start there.
_MEANS = {
    "Own-price elasticity": ("elasticities", "own_price_"),
    "Cross-price elasticity": ("elasticities", "cross_price_"),
    "Diversion to the outside good": ("elasticities", "diversion_outside_"),
    "Markup over price (Lerner index)": ("markups", "lerner_"),
}
_RULE_COLOURS = {"grave": "#d1342f", "caution": "#d99a00"}


def parameter_table(results: Stored) -> pd.DataFrame:
    table = pd.DataFrame(results["parameters"], dtype=float).T.reindex(columns=_TIDY).rename_axis("parameter")
    table = table.assign(z=table.estimate / table.std_error)
    if first_round := results.get("first_round"):
        first = pd.DataFrame(first_round["parameters"], dtype=float).T
        table = table.assign(first_round=first.estimate, first_round_error=first.std_error)
    return table


def subsample_table(results: Stored) -> pd.DataFrame:
    rows = [
        {key: entry[key] for key in ("fraction", "refined")}
        | {"parameter": name, **figures}
        | {key: entry[key] for key in ("replications", "failed", "markets_mean")}
        for entry in results.get("subsamples") or []
        for name, figures in {**entry["parameters"], "own_price_mean": entry["own_price_mean"]}.items()
    ]
    keys = ["fraction", "refined", "parameter"]
    return pd.DataFrame(rows).set_index(keys).apply(pd.to_numeric) if rows else pd.DataFrame()


def group_table(results: Stored) -> pd.DataFrame:
    rows = []
    for group in results.get("groups") or []:
        row = {key: group.get(key) for key in ("by", "group", "markets")}
        for name, entry in (group.get("parameters") or {}).items():
            row |= {name: entry["estimate"], f"{name}_std_error": entry["std_error"]}
        codes = ", ".join(found["code"] for found in group.get("warnings") or [])
        rows.append(row | {key: group.get(key) for key in ("own_price_mean", "unavailable")} | {"warnings": codes})
    if not rows:
        return pd.DataFrame()
    table, words = pd.DataFrame(rows).set_index(["by", "group"]), ["warnings", "unavailable"]
    return pd.concat([table.drop(columns=words).apply(pd.to_numeric), table[words]], axis=1)


def as_summary(results: Stored) -> str:
    table = parameter_table(results).rename_axis(None)
    table = table.drop(columns="first_step") if table.first_step.isna().all() else table
    means = (f"{kind} {results['elasticities'][f'{kind}_price_mean'] or math.nan:.4g}" for kind in ("own", "cross"))
    lines = [
        *_heading(results),
        table.to_string(float_format="{:.4g}".format, na_rep="-"),
        *about_rounds(results),
        *about_conduct(results),
        f"Mean price elasticities: {', '.join(means)}",
    ]
    if not (fits := _micro_fits(results)).empty:
        lines.append(fits.to_string(float_format="{:.4g}".format, na_rep="-"))
    return "\n".join([*lines, *map(headed, results["warnings"])])


def as_html(results: Stored) -> str:
    table = parameter_table(results).rename_axis(None).drop(columns=["single_pass", "first_step"])
    table["p_value"] = table.p_value.map(_p_value)
    frames = (table, _means(results), _micro_fits(results))
    tables = [html_table(frame.rename(columns=_HEADS)) for frame in frames if not frame.empty]
    title, errors = _heading(results)
    remarks = [errors, *about_rounds(results), *about_conduct(results), *_others(results)]
    return framed(title, remarks, tables, results["warnings"])


def html_table(table: pd.DataFrame, index: bool = True) -> str:
    return table.to_html(float_format=_number, na_rep="-", border=0, index=index)


def framed(title: str, remarks: Iterable[str], tables: Iterable[str], notices: Iterable[Notice] = ()) -> str:
    """Grave warnings come before the numbers. Colours are left to the notebook's theme."""

    def paragraphs(severity: str) -> list[str]:
        return [_folded(found) for found in notices if found.get("severity", "caution") == severity]

    parts = [f"<p><b>{escape(title)}</b></p>", *paragraphs("grave")]
    parts += [f'<div style="overflow-x: auto">{table}</div>' for table in tables]
    parts += [f'<p style="max-width: 60em">{"<br>".join(map(escape, remarks))}</p>', *paragraphs("caution")]
    parts += paragraphs("note")
    # These classes keep Jupyter from setting what lies between two dollar signs as mathematics.
    return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])


def _folded(found: Notice) -> str:
    """One line, which opens to the whole message."""
    title, _, message = headed(found).partition(": ")
    gist = REGISTRY[found["code"]].gist if found["code"] in REGISTRY else ""
    colour = _RULE_COLOURS.get(found["severity"], "grey")
    return (
        f'<details style="border-left: 4px solid {colour}; padding-left: 0.6em; margin: 0.3em 0; max-width: 60em">'
        f'<summary style="display: list-item; cursor: pointer">{escape(f"{title}: {gist}")}</summary>'
        f"{escape(message)}</details>"
    )


def _heading(results: Stored) -> tuple[str, str]:
    method = results["method"]
    name = "SNFP, refined" if method["refined"] else "SNFP, single pass"
    name = "full-sample GMM" if method["method"] == "nfp" else name
    model = "nested logit" if results["settings"]["model"].get("nests") else "logit"
    if any(name.startswith(("sigma[", "pi[")) for name in results["parameters"]):
        model = f"random-coefficients {model}"
    sides = "demand and supply" if results.get("supply") else "demand"
    size = f"{counted(results['markets'], 'market')}, {counted(results['rows'], 'row')}"
    return (
        f"{model.capitalize()} {sides} by {name} ({method['weighting']}): {size}",
        f"Errors clustered by {method['cluster']} ({counted(method['clusters'], 'cluster')})",
    )


def _means(results: Stored) -> pd.DataFrame:
    wanted = {title: (results.get(part) or {}, start) for title, (part, start) in _MEANS.items()}
    for name, outcome in (results.get("scenarios") or {}).items():
        wanted[f"Relative price change: {name}"] = (outcome, "price_change_")
    rows = {
        title: [part.get(start + key) for key in ("mean", *_INTERVAL[1:])]
        for title, (part, start) in wanted.items()
        if part.get(f"{start}mean") is not None
    }
    return pd.DataFrame(list(rows.values()), list(rows), ["Mean", *_INTERVAL[1:]], dtype=float)


def _micro_fits(results: Stored) -> pd.DataFrame:
    fits = {f"Micro moment: {name}": fit for name, fit in (results.get("micro") or {}).items()}
    heads = {"value": "Observed", "std_error": "Std. error", "fitted": "Fitted"}
    return pd.DataFrame(
        [[fit.get(key) for key in heads] for fit in fits.values()], list(fits), [*heads.values()], float
    )


def _others(results: Stored) -> Iterator[str]:
    if absorbed := results["settings"]["model"].get("absorb"):
        yield f"Absorbed effects: {', '.join(absorbed)}"
    if test := (results.get("diagnostics") or {}).get("overidentification"):
        yield f"Hansen's J: {_number(test['statistic'])} (df = {test['df']}, p-value {_p_value(test['p_value'])})"
    if (assumed := (results.get("supply") or {}).get("assumed_covariance")) is not None:
        yield f"Assumed covariance of the demand and cost shocks: {assumed:g}"
    if why := (results.get("markups") or {}).get("unavailable"):
        yield f"There are no markups. {why}"
    else:
        yield f"Conduct behind the markups: {conduct_label(results)}"
    if studies := [f".{name}" for name in ("subsamples", "groups") if results.get(name)]:
        yield f"See also {' and '.join(studies)}"


def _p_value(p: float | None) -> str:
    return "-" if p is None or math.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:#.4g}".removesuffix(".")
