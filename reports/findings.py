"""The report's opening sentences. Each is chosen by the sign and size of its number, and left out without one."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from snfp.reports.cells import exists, figure, percent, plural, reach_95
from snfp.reports.reading import dig
from snfp.reports.stored_run import Run
from snfp.reports.text import sentence
from snfp_core.results import about_conduct

_BEST_SELLERS = 10
_SCENARIOS = 3


class Finding(NamedTuple):
    lead: str
    detail: str = ""
    doubted: bool = False  # whether a grave warning touches it


def findings(run: Run) -> list[Finding]:
    if run.withheld:
        return [Finding("This run has no price elasticities.", run.withheld)]
    topics = (
        _own_price,
        _products,
        _switching,
        _category,
        _margins,
        _conduct,
        _scenarios,
        _logit,
        _subsamples,
        _movement,
    )
    return [finding for topic in topics for finding in topic(run)]


def _own_price(run: Run) -> Iterator[Finding]:
    mean, error = run.get("elasticities", "own_price_mean"), run.get("elasticities", "own_price_std_error")
    if not exists(mean):
        yield Finding("This run has no average price elasticity.", "It can't say how sales respond to price.")
        return
    reach = reach_95(error, run.degrees_of_freedom) if exists(error) else 0.0
    digits = 3 if reach > 0.003 * abs(mean) else 4
    interval = f" (95% interval {figure(mean - reach, digits)} to {figure(mean + reach, digits)})" if reach else ""
    stated = f"The mean own-price elasticity is {figure(mean, digits)}{interval}."
    if reach and run.doubts.errors:
        stated += " That interval may be far too short."
    weighted = run.get("elasticities", "own_price_weighted")
    apart = exists(weighted) and abs(weighted - mean) > 0.1 * abs(mean)
    by_share = f" Weighted by market share, the mean is {figure(weighted)}." if apart else ""
    if abs(mean) < reach:
        yield Finding("This model can't tell whether sales fall, on average, when a price rises.", stated + by_share)
        return
    if mean >= 0:
        verdict = "Sales should fall: check the instruments and the model before using these results."
    elif run.doubts.estimate:
        verdict = "The truth may lie well outside it." if reach else "The truth may be far from it."
    elif abs(mean + 1) <= reach:
        verdict = "The data can't tell whether that gains or loses the product revenue."
    elif mean < -1:
        verdict = "At that rate, a small price rise loses the product revenue."
    else:
        verdict = "At that rate, a small price rise gains the product revenue."
    claim = f"one product's price rises 1%, its sales {_move(mean / 100)} on average"
    if run.doubts.estimate:
        lead = f"The estimate is in doubt. It says that when {claim}."
    elif run.doubts.errors:
        lead = f"The estimate is that when {claim}, but its precision is in doubt."
    else:
        lead = f"When {claim}."
    yield Finding(lead, f"{stated} {verdict}{by_share}")


def _products(run: Run) -> Iterator[Finding]:
    products = run.products.drop_nulls("own_price_mean")
    best = products.head(_BEST_SELLERS).sort("own_price_mean", maintain_order=True)
    if best.height < 2:
        return
    (first, steepest), (last, flattest) = (best.select("product", "own_price_mean").row(index) for index in (0, -1))
    among = f"Of the {_BEST_SELLERS} largest products, " if products.height > _BEST_SELLERS else ""
    if rising := int((products["own_price_mean"] > 0).sum()):
        yield Finding(
            f"For {rising:,} of {plural(products.height, 'product')}, the model has sales rising with price.",
            "Their elasticities are no guide to pricing.",
        )
    elif figure(steepest).text != figure(flattest).text:
        yield Finding(
            f"{among}{run.names.of(first)} is the most sensitive to its price, and {run.names.of(last)} the least.",
            f"After a 1% rise, their sales {_move(steepest / 100)} and {_size(flattest / 100)} respectively.",
            bool(run.doubts.estimate),
        )


def _switching(run: Run) -> Iterator[Finding]:
    cross, outside = run.get("elasticities", "cross_price_mean"), run.get("elasticities", "diversion_outside_mean")
    if run.single_products:
        yield Finding("Every market has one product.", "The run says nothing about switching between products.")
    elif exists(cross) and cross < 0:
        yield Finding(
            f"In this model, when one product's price rises 1%, a rival's sales {_move(cross / 100)} on average.",
            "Rivals should gain. This can happen when some shoppers are estimated to prefer higher prices, "
            "so don't rely on the figures for switching between products.",
        )
    elif exists(cross):
        rival = f"When one product's price rises 1%, a rival's sales {_move(cross / 100)} on average"
        own = run.get("elasticities", "own_price_mean")
        if exists(outside) and 0 <= outside <= 1 and exists(own) and own < 0:
            kept = f"On average, {percent(1 - outside)} of the sales that a product loses go to its rivals here"
            yield Finding(
                f"{kept}.",
                f"The rest go to products or stores outside the study, or are not bought at all. {rival}.",
                bool(run.doubts.estimate),
            )
        else:
            yield Finding(f"{rival}.", doubted=bool(run.doubts.estimate))


def _category(run: Run) -> Iterator[Finding]:
    mean = run.get("elasticities", "category_mean")
    if exists(mean) and not run.single_products:
        claim = f"When all the products' prices rise 1%, their total sales {_move(mean / 100)} on average"
        yield Finding(f"{claim}.", doubted=bool(run.doubts.estimate))


def _margins(run: Run) -> Iterator[Finding]:
    markups = run.get("markups") or {}
    margin, negative, rows = markups.get("lerner_mean"), markups.get("negative_costs"), markups.get("rows")
    if markups.get("unavailable") or not exists(margin):
        return
    doubt = ""
    if negative and rows:
        share = f" ({percent(negative / rows)})" if negative / rows >= 0.001 else ""
        doubt = f"The implied cost is below zero in {negative:,.0f} of {plural(rows, 'observation')}{share}."
    if 0 <= margin <= 1:
        yield Finding(
            f"The implied margin averages {percent(margin)} of price.",
            f"This assumes that {run.conduct}; costs were not observed. {doubt}".strip(),
            bool(run.doubts.estimate or run.doubts.markups),
        )
    else:
        yield Finding(
            "The implied margins are not credible.",
            f"If {run.conduct}, they average {percent(margin)} of price. {doubt}".strip(),
        )


def _conduct(run: Run) -> Iterator[Finding]:
    for verdict in about_conduct(run.results):
        lead, _, detail = verdict.partition(". ")
        yield Finding(f"{lead}.", detail, bool(run.doubts.estimate or run.doubts.markups))


def _scenarios(run: Run) -> Iterator[Finding]:
    for name, scenario in list((run.get("scenarios") or {}).items())[:_SCENARIOS]:
        price, sales = dig(scenario, "price_change_mean"), dig(scenario, "inside_share_change")
        if exists(price) and exists(sales):
            failed = scenario.get("no_equilibrium")
            caveat = f" This leaves out {plural(failed, 'market')} with no equilibrium." if failed else ""
            claim = f"In the scenario \u201c{name}\u201d, prices {_move(price)} on average"
            claim += f" and total sales {_move(sales)}"
            claim += " in the markets that could be solved" if failed and run.doubts.scenarios else ""
            low, high = (scenario.get(f"price_change_{end}") for end in ("lower", "upper"))
            if exists(low) and exists(high) and percent(low) != percent(high):
                caveat = f" The price change's 95% interval is {percent(low)} to {percent(high)}.{caveat}"
            yield Finding(
                f"{claim}.",
                (sentence(scenario.get("description")) + caveat + _most_affected(scenario)).strip(),
                bool(run.doubts.estimate or run.doubts.markups or (failed and run.doubts.scenarios)),
            )


def _most_affected(scenario: dict) -> str:
    """The mean over all products can be a small part of one firm's change."""
    changes = {name: dig(firm, "price_change_mean") for name, firm in (scenario.get("firms") or {}).items()}
    known = {name: change for name, change in changes.items() if exists(change)}
    if len(known) < 2:
        return ""
    name = max(known, key=lambda firm: abs(known[firm]))
    stands_out = abs(known[name]) > 1.25 * abs(scenario["price_change_mean"])
    return f" The largest change is for {name}, whose prices {_move(known[name])}." if stands_out else ""


def _logit(run: Run) -> Iterator[Finding]:
    own, plain = run.get("elasticities", "own_price_mean"), run.get("elasticities", "logit", "iv", "own_price_mean")
    if not (run.random_tastes or run.nests):
        result = "Lost sales therefore go to rivals in proportion to their shares, however alike the products are."
        yield Finding("This model gives all shoppers the same tastes.", "" if run.single_products else result)
    elif exists(own) and exists(plain) and abs(own - plain) > 0.1 * abs(own):
        without = "which has no nests" if run.nests else "in which all shoppers have the same tastes"
        yield Finding(
            "The choice of model matters.",
            f"A plain logit, {without}, puts the mean elasticity at {figure(plain)}.",
        )


def _subsamples(run: Run) -> Iterator[Finding]:
    def ends(study: dict[str, Any]) -> list[float | None]:
        return [dig(study, "own_price_mean", key) for key in ("p05", "p95")]

    if studies := [study for study in run.get("subsamples") or [] if all(map(exists, ends(study)))]:
        study = min(studies, key=lambda study: (study["fraction"], not study.get("refined")))
        low, high = ends(study)
        unit = study.get("unit") or "market"
        failed = f" This leaves out {plural(study['failed'], 'subsample')} that failed." if study.get("failed") else ""
        method = "" if study.get("refined") else " Each is a single pass, which can stay near the pilot's estimate."
        yield Finding(
            f"With {100 * study['fraction']:g}% of the data, the elasticity could have come out "
            f"between {figure(low)} and {figure(high)}.",
            f"That is the middle 90% of the estimates from subsamples drawn by {unit}.{method}{failed}",
        )


def _movement(run: Run) -> Iterator[Finding]:
    history = (run.get("history") or [])[-2:]
    means = [entry.get("own_price_mean") for entry in history]
    if len(means) == 2 and all(map(exists, means)):
        before, now = (figure(mean).text for mean in means)
        change = f"is still {now}" if before == now else f"has moved from {before} to {now}"
        yield Finding(
            f"Since the previous run, the mean elasticity {change}.",
            f"That run had {plural(markets, 'market')}." if (markets := history[0].get("markets")) else "",
        )


def _move(fraction: float) -> str:
    return f"{'rise' if fraction > 0 else 'fall'} by {_size(fraction)}" if fraction else "stay the same"


def _size(fraction: float) -> str:
    size = abs(100 * fraction)
    return "less than 0.001%" if size < 0.001 else f"{figure(size, 3 if size >= 1 else 2)}%"
