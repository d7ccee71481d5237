"""How sales respond to their own price: overall, against price, over time, and by product and store."""

from functools import partial

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import MaxNLocator

from snfp.reports.canvas import BLUE, GREY, ORANGE, RED
from snfp.reports.cells import aligned, count, estimate, exists, hundredfold, interval, number, percentages, reach_95
from snfp.reports.elements import Block, Chart, Mark, Row, Section, Table, by_columns, section
from snfp.reports.plots import OWN_PRICE, count_outside, histogram, span, stroke, upright, within
from snfp.reports.stored_run import Run
from snfp.reports.text import texts
from snfp_core.wording import counted

_OVERALL = Mark("Mean over all observations", RED)
_PLAIN = Mark("Mean", BLUE, width=1.0)
_WEIGHTED = Mark("Share-weighted mean", ORANGE, width=0.7)

Limits = tuple[float, float]


def elasticities(run: Run) -> Section:
    if run.withheld:
        return section("elasticities", "Elasticities", [f"Elasticities are not reported. {run.withheld}"])
    stores = run.summary("stores").drop_nulls("store")
    stores = stores.sort("own_price_mean", "store", nulls_last=True)
    weeks = run.summary("weeks").drop_nulls("week").sort("week")
    blocks: list[Block | None] = [
        "An elasticity is the percentage change in sales when a price rises by 1%.",
        _headline(run),
        _distribution(run),
        _against_price(run),
        _breakdown("products", "Elasticities by product, largest first", run.products, ["product", "firm"], 15),
        _over_time(weeks, run),
        _breakdown("weeks", f"Elasticities by {run.period}", weeks, ["week", "date"], 5),
        _breakdown("stores", f"Elasticities by {run.place}, most elastic first", stores, ["store"], 5),
    ]
    return section("elasticities", "Elasticities", blocks if run.get("elasticities") else [])


def _headline(run: Run) -> Table:
    stored = run.get("elasticities") or {}
    titles = {
        "own_price": OWN_PRICE,
        "cross_price": "Cross-price elasticity",
        "category": "Category elasticity",
        "diversion_outside": "Diversion to the outside good (%)",
    }
    rows: list[Row] = []
    for key, title in titles.items():
        values = [stored.get(f"{key}_{statistic}") for statistic in ("mean", "std_error", "sd", "weighted")]
        mean, error, sd, weighted = map(hundredfold, values) if key == "diversion_outside" else values
        if mean is not None:
            reach = reach_95(error, run.degrees_of_freedom) if exists(error) else np.nan
            ends = interval(mean - reach, mean + reach)
            rows.append([title, estimate(mean, error), number(sd), number(weighted), *ends])
    degrees = run.degrees_of_freedom
    law = f"a t law with {counted(degrees, 'degree')} of freedom" if degrees else "the normal law"
    notes = [
        "Standard errors, in parentheses, come from those of the parameters. SD is the spread across observations.",
        f"The mean's 95% interval follows {law}.",
        "The category elasticity is the response of a market's total sales to a rise in all its prices.",
        "Outside diversion is the part of a product's lost sales that no rival gains.",
    ]
    heads = ["Measure", "Mean", "SD", "Share-weighted mean", "Mean, lower", "Mean, upper"]
    return Table("elasticities", "Mean elasticities", heads, rows, notes)


def _distribution(run: Run) -> Chart | None:
    mean = run.get("elasticities", "own_price_mean")
    sample = run.summary("sample")["own_price"].drop_nulls().to_numpy()
    stores = run.summary("stores")["own_price_mean"].drop_nulls().to_numpy()
    if not len(sample):
        return None
    panels = [partial(_spread, values=sample, mean=mean, title="Across products and markets", unit="Observations")]
    if len(stores) >= 5:
        panels.append(partial(_spread, values=stores, mean=mean, title="Across stores' means", unit="Stores"))
    title = "Distribution of own-price elasticities"
    return Chart("elasticity_distribution", title, _sampled(run, len(sample)), panels, [_OVERALL])


def _sampled(run: Run, size: int) -> str:
    return f"{'All' if size == run.get('rows') else 'A random sample of'} {size:,} observations."


def _spread(axes: Axes, values: np.ndarray, mean: float | None, title: str, unit: str) -> None:
    histogram(axes, values, span(values, mean))
    upright(axes, mean, _OVERALL)
    axes.set(title=title, xlabel=OWN_PRICE, ylabel=f"{unit} (%)")


def _against_price(run: Run) -> Chart | None:
    sample = run.summary("sample")
    models = (("own_price_logit", "Plain logit (IV)", GREY), ("own_price", run.model_name, BLUE))
    clouds = [(sample.select("price", column).drop_nulls().to_numpy(), title, color) for column, title, color in models]
    clouds = [cloud for cloud in clouds if len(cloud[0])]
    if not clouds:
        return None
    ends = np.array([[span(points[:, 0]), span(points[:, 1])] for points, _, _ in clouds])
    x, y = ((ends[:, axis].min(), ends[:, axis].max()) for axis in (0, 1))
    panels = [partial(_cloud, points=points, title=title, color=color, x=x, y=y) for points, title, color in clouds]
    unit = run.get("data", "price_unit")
    caption = _sampled(run, len(clouds[-1][0])) + (f" Prices are in {unit}." if unit else "")
    return Chart("elasticity_against_price", "Own-price elasticity against price", caption, panels)


def _cloud(axes: Axes, points: np.ndarray, title: str, color: str, x: Limits, y: Limits) -> None:
    opacity = float(np.clip(300 / len(points), 0.18, 0.8))
    axes.plot(*points.T, "o", color=color, markersize=2, markeredgewidth=0, alpha=opacity)
    count_outside(axes, within(points[:, 0], x) & within(points[:, 1], y))
    axes.set(title=title, xlabel="Price", ylabel=OWN_PRICE, xlim=x, ylim=y)


def _over_time(weeks: pl.DataFrame, run: Run) -> Chart | None:
    if weeks["own_price_mean"].count() < 2:
        return None
    own = {"own_price_mean": _PLAIN, "own_price_weighted": _WEIGHTED}
    panels = [
        partial(_series, weeks=weeks, marks=own, title=OWN_PRICE, period=run.period),
        partial(_series, weeks=weeks, marks={"price_mean": _PLAIN}, title="Price", period=run.period),
    ]
    caption = f"{run.period.capitalize()}ly means over products and {run.place}s. "
    caption += f"One estimate serves all {run.period}s; prices and shares move."
    return Chart("elasticity_over_time", "Elasticities over time", caption, panels, [_PLAIN, _WEIGHTED])


def _series(axes: Axes, weeks: pl.DataFrame, marks: dict[str, Mark], title: str, period: str) -> None:
    dated = "date" in weeks.columns and weeks["date"].dtype.is_temporal() and not weeks["date"].has_nulls()
    time = weeks["date" if dated else "week"].to_numpy()
    # A line across missing weeks would show data that aren't there, and a week on its own needs a dot to be seen.
    gaps = np.flatnonzero(np.diff(weeks["week"].to_numpy()) > 1) + 1
    for column, mark in reversed(marks.items()):
        values = np.insert(weeks[column].to_numpy().astype(float), gaps, np.nan)
        axes.plot(
            np.insert(time, gaps, time[gaps]), values, marker="o" if len(gaps) else "", ms=1.6, mew=0, **stroke(mark)
        )
    if dated:
        locator = AutoDateLocator(minticks=2, maxticks=6)
        axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    else:
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.set(title=title, xlabel=period.capitalize())


def _breakdown(name: str, title: str, frame: pl.DataFrame, keys: list[str], folded: int) -> Table:
    heads, rows = by_columns(
        {
            **{key.capitalize(): texts(frame, key) for key in keys},
            "Own-price elasticity": aligned(frame["own_price_mean"]),
            "Elasticity, weighted": aligned(frame["own_price_weighted"]),
            "Outside diversion (%)": percentages(frame["diversion_outside_mean"]),
            "Diversion, weighted (%)": percentages(frame["diversion_outside_weighted"]),
            "Price": aligned(frame["price_mean"]),
            "Obs.": [count(rows) for rows in frame["rows"]],
        }
    )
    return Table(name, title, heads, rows, ["Means over observations, plain or weighted by share."], folded=folded)
