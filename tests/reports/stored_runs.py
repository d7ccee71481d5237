"""Made-up run folders, with every part that a report can show."""

from datetime import date, timedelta

import numpy as np
import polars as pl

from snfp_core.files import write_json

AWKWARD = [
    "<b>A & B 50% $x_",
    "=1+1",
    "Crème brûlée 酸奶",
    r"$\frac{a}{$ #1 ~^",
    '[*] a--b "q" <script>alert(1)</script>',
]
BRANDS = ["Alder Farm", "Birch Greek", "Cedar Light", "Dune Organic", "Elm Kids", "Store brand"]
TRUTH = {"Intercept": (-2.902, 0.032), "price": (-7.145, 0.101), "sigma[price]": (2.767, 0.035)}
FRACTIONS = (0.01, 0.05, 0.25)
RIVALS_OUTCOME = {"rows": 9336, "share_of_sales": 0.7, "price_change_mean": 0.001}
FIRM_OUTCOME = {
    "share_of_sales": 0.3,
    "price_change_mean": 0.1,
    "profit_change": 0.04,
    "upp": 0.06,
    "pass_through": 0.9,
}


def parameters(shift=0.0):
    return {
        name: {"estimate": value + shift, "std_error": error, "single_pass": value + 0.05, "pilot": value * 1.2}
        for name, (value, error) in TRUTH.items()
    }


def minimal_results():
    return {
        "format": 1,
        "converged": True,
        "markets": 9336,
        "rows": 46680,
        "parameters": parameters(),
        "elasticities": {"own_price_mean": -1.869, "cross_price_mean": 0.02},
        "warnings": [],
    }


def replications():
    rng = np.random.default_rng(0)
    centres = {name: value for name, (value, _) in TRUTH.items()} | {"own_price_mean": -1.869}
    draws = {
        (fraction, name): centre * (1 + 0.002 / fraction + rng.normal(0, 0.012 / fraction**0.5, 200))
        for fraction in FRACTIONS
        for name, centre in centres.items()
    }

    def statistics(fraction, name):
        values, full = draws[fraction, name], centres[name]
        return {
            "full": full,
            "pilot": 1.2 * full,
            "mean": values.mean(),
            "bias": values.mean() - full,
            "sd": values.std(),
            "rmse": np.sqrt(np.mean((values - full) ** 2)),
            "p05": np.quantile(values, 0.05),
            "p95": np.quantile(values, 0.95),
            "within_10_percent": np.mean(abs(values / full - 1) < 0.1),
        }

    studies = [
        {"fraction": fraction, "replications": 200, "failed": 0, "unit": "market", "refined": False}
        | {"markets_mean": 9336 * fraction, "own_price_mean": statistics(fraction, "own_price_mean")}
        | {"parameters": {name: statistics(fraction, name) for name in TRUTH}}
        for fraction in FRACTIONS
    ]
    frames = [
        pl.DataFrame({"fraction": fraction, "refined": False, "parameter": name, "value": values})
        for (fraction, name), values in draws.items()
    ]
    return studies, pl.concat(frames)


def full_results(products=BRANDS):
    logit = {"own_price_mean": -1.236, "own_price_sd": 0.441, "cross_price_mean": 0.005, "cross_price_sd": 0.01}
    plain = {"Intercept": {"estimate": -4.968, "std_error": 0.002}, "price": {"estimate": -1.663, "std_error": 0.003}}
    elasticities = {
        "own_price_mean": -1.869,
        "own_price_std_error": 0.021,
        "own_price_sd": 0.292,
        "own_price_weighted": -1.8,
        "cross_price_mean": 0.02,
        "cross_price_std_error": 0.0011,
        "cross_price_sd": 0.042,
        "cross_price_weighted": 0.05,
        "category_mean": -1.41,
        "category_std_error": 0.02,
        "price_cap": -0.001,
        "diversion_outside_mean": 0.83,
        "diversion_outside_std_error": 0.004,
        "logit": {"ols": logit, "iv": logit},
    }
    method = {"method": "snfp", "refined": True, "weighting": "two_step", "cluster": "store", "clusters": 83}
    method |= {"integration": "quadrature", "nodes": 41, "pilot_markets": 1000, "passes": 3}
    fit = {
        "markets": 9000,
        "rows": 45000,
        "parameters": parameters(0.2),
        "elasticities": elasticities,
        "method": method,
    }
    spread = {"mean": 0.746, "sd": 0.265, "min": 0.076, "max": 5.604}
    return minimal_results() | {
        "created": "2025-03-04T10:15:30+00:00",
        "method": method,
        "logit": {
            "ols": {"parameters": plain | {"price": {"estimate": -1.793, "std_error": 0.003}}},
            "iv": {"parameters": plain},
        },
        "taste_covariance": {"cov[price,price]": {"estimate": 7.656, "std_error": 0.19}},
        "diagnostics": {
            "objective": 3.21,
            "first_stage_f": {"price": 812.4},
            "integration_error": 0.002,
            "failed_markets": 0,
            "single_pass_distance": 1.56,
            "projection_share": 0.0,
            "serial_correlation": 0.31,
            "overidentification": {"statistic": 3.21, "df": 1, "p_value": 0.073},
            "positive_price_share": 0.0049,
            "refinement": [{"weighting": "2sls", "objective": 5.0 - step, "step": 0.1**step} for step in range(3)],
        },
        "elasticities": elasticities,
        "markups": {"ownership": "firm", "markup_mean": 0.41, "lerner_mean": 0.56, "cost_mean": 0.336}
        | {"negative_costs": 467, "rows": 46680, "unavailable": None},
        "surplus": {"mean": None, "unavailable": "Some consumers have a positive price coefficient."},
        "scenarios": {
            "dearer": {"description": f"{products[0]} 10% dearer", "markets": 9336, "no_equilibrium": 0}
            | {"price_change_mean": 0.02, "inside_share_change": -0.031, "surplus_change_mean": -0.0012}
            | {"firms": {products[0]: FIRM_OUTCOME | {"rows": 9336}, "Rival": RIVALS_OUTCOME}},
            "merger": {"description": "A and B merge", "unavailable": "The data name no firms."},
        },
        "conduct_test": {
            "rows": 46680,
            "instruments": 3,
            "models": {
                "bertrand": {"lack_of_fit": 0.0004, "p_value": 1.0, "negative_costs": 467, "clipped_costs": 0},
                "monopoly": {"lack_of_fit": 0.0031, "p_value": 0.004, "negative_costs": 9120, "clipped_costs": 0},
            },
            "pairs": [
                {"first": "bertrand", "second": "monopoly", "statistic": -2.9, "p_value": 0.004}
                | {"effective_f": 41.0, "rho": -0.6}
            ],
        },
        "subsamples": replications()[0],
        "groups": [
            {"by": "year", "group": "2011", "markets": 4000, "parameters": parameters(0.1), "own_price_mean": -1.8},
            {"by": "chain", "group": products[1], "markets": 3, "unavailable": "Too few markets."},
        ],
        "data": {"layout": "iri", "stores": 83, "weeks": 121, "products": len(products), "input_rows": 50000}
        | {"first_week": "2010-01-04", "last_week": "2012-04-23", "price_unit": "2012 dollars per serving of 6"}
        | {
            "summary": {
                "price": spread,
                "share": {"mean": 0.00448, "sd": 0.00958, "min": 1e-7, "max": 0.876},
                "outside_share": {"mean": 0.978, "sd": 0.0384, "min": 0.0005, "max": 0.9999},
                "products_per_market": {"mean": 4.94, "sd": 0.26, "min": 1, "max": 5},
            }
        },
        "ledger": [
            {"reason": "no_sales", "description": "No units sold", "rows": 3320, "revenue_share": 0.0}
            | {"examples": [f"store 7, week 12, {products[0]}"]},
            {"reason": "used", "description": "Used", "rows": 46680, "revenue_share": 1.0, "examples": []},
        ],
        "variants": {
            "wide market": fit | {"warnings": [{"code": "few_clusters", "message": "Only 9 clusters."}]},
            products[1]: {"unavailable": "There are too few instruments."},
        },
        "history": [
            {"created": f"2025-03-0{day}T10:15:30+00:00", "markets": 9332 + day}
            | {"parameters": parameters(0.02 * (4 - day)), "own_price_mean": -1.869 + 0.02 * (4 - day)}
            for day in range(1, 5)
        ],
        "warnings": [
            {"code": "serial_correlation", "message": f"Demand shocks persist for {products[0]}. Try others."}
        ],
        "seconds": {"pilot": 0.4, "online": 0.1, "refine": 0.6},
        "settings": {"seed": 0, "model": {"linear": "1 + price", "random": "0 + price", "absorb": []}},
        "versions": {"snfp": "0.1.0", "numpy": "2.2.0"},
    }


def with_inference(results):
    """With the keys that the first release did not store."""
    for entry in results["parameters"].values():
        value, error = entry["estimate"], entry["std_error"]
        entry |= {"lower": value - 3 * error, "upper": value + 2 * error, "p_value": 1e-9, "first_step": 0.9 * value}
    results["method"] |= {"weights_by": "market", "small_sample_factor": 1.21, "degrees_of_freedom": 9.0}
    results["diagnostics"] |= {
        "identification": {"price": {"conditional_f": 8.5, "bias": -0.3}},
        "effective_clusters": {"Intercept": 80.2, "price": 7.4},
        "two_way_errors": {"price": 0.303},
    }
    results["supply"] = {"form": "linear", "conduct": "bertrand", "rows": 46680, "clipped_costs": 0}
    results["supply"] |= {"demand_shock_sd": 0.3, "cost_shock_sd": 0.1, "covariance_slopes": {"price": -97.0}}
    survey = {"statistic": "mean of income", "among": "firm == 'Maker'", "market_weights": "size", "observations": 4000}
    results["micro"] = {"buyers": survey | {"value": 0.4, "std_error": 0.02, "fitted": 0.39}}
    results["warnings"] += [
        {"code": "singletons", "severity": "note", "message": "3 levels have a single row."},
        {"code": "several_optima", "severity": "caution", "message": "There are 2 local optima."},
    ]
    return results


def breakdown(key, labels):
    size, rng = len(labels), np.random.default_rng(len(labels))
    own, price = rng.normal(-1.87, 0.1, size), rng.uniform(0.5, 1.1, size)
    columns = {key: labels, "rows": 400, "share_total": np.linspace(50, 1, size), "price_mean": price}
    columns |= {"own_price_mean": own, "own_price_weighted": own + 0.07, "markup_mean": -price / own}
    columns |= {"diversion_outside_mean": 0.83, "diversion_outside_weighted": 0.85, "cost_mean": price + price / own}
    return pl.DataFrame(columns)


def full_summaries(products=BRANDS):
    rng = np.random.default_rng(1)
    size, seen = len(products), np.arange(1, 301) * 28
    paths = {name: value + rng.normal(0, 8, 300) / seen**0.4 for name, (value, _) in TRUTH.items()}
    own, price = np.eye(size, dtype=bool).ravel(), rng.lognormal(-0.35, 0.3, 2000)
    weeks = [week for week in range(125) if not 60 <= week < 64]
    return {
        "iterates": pl.concat(
            pl.DataFrame({"markets": seen, "parameter": name, "iterate": path, "average": path.cumsum() / (seen / 28)})
            for name, path in paths.items()
        ),
        "products": breakdown("product", products).with_columns(firm=pl.lit("Maker")),
        "stores": breakdown("store", [str(store) for store in range(83)]),
        "weeks": breakdown("week", weeks).with_columns(
            date=pl.Series([date(2010, 1, 4) + timedelta(weeks=week) for week in weeks])
        ),
        "pairs": pl.DataFrame(
            {
                "product": np.repeat(products, size),
                "other": np.tile(products, size),
                "elasticity_mean": np.where(own, -1.9, rng.uniform(-0.01, 0.08, size**2)),
                "diversion_mean": np.where(own, 0.83, rng.uniform(0, 0.06, size**2)),
            }
        ),
        "sample": pl.DataFrame(
            {"price": price, "own_price": -2.6 + price + rng.normal(0, 0.05, 2000), "own_price_logit": -1.66 * price}
        ),
        "replications": replications()[1],
        "scenario_products": pl.DataFrame(
            {"scenario": "dearer", "product": products, "price_before": 0.8, "share_before": 0.005}
            | {"price_after": [0.88] + [0.8] * (size - 1), "share_after": [0.0042] + [0.00501] * (size - 1)}
        ),
    }


def write_run(folder, results, summaries=None):
    write_json(folder / "results.json", results)
    (folder / "summaries").mkdir(exist_ok=True)
    for name, frame in (summaries or {}).items():
        frame.write_parquet(folder / "summaries" / f"{name}.parquet")
    return folder
