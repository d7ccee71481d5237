"""The test of conduct."""

from snfp.reports.cells import count, figure, number, p_value, plural
from snfp.reports.elements import Section, Table, by_columns, section
from snfp.reports.reading import dig
from snfp.reports.stored_run import Run
from snfp.reports.text import sentence
from snfp_core.results import about_conduct


def conduct_verdict(run: Run) -> Section:
    if why := run.get("conduct_test", "unavailable"):
        return section("conduct", "How firms compete", [f"There is no test of conduct. {sentence(why)}"])
    return section("conduct", "How firms compete", [*about_conduct(run.results), _models(run), _pairs(run)])


def _models(run: Run) -> Table:
    models = run.get("conduct_test", "models") or {}
    heads, rows = by_columns(
        {
            "Model": list(models),
            "Lack of fit": [figure(dig(model, "lack_of_fit")) for model in models.values()],
            "p-value": [p_value(dig(model, "p_value")) for model in models.values()],
            "Negative costs": [count(dig(model, "negative_costs")) for model in models.values()],
            "Clipped costs": [count(dig(model, "clipped_costs") or None) for model in models.values()],
        }
    )
    notes = [
        "Lack of fit is the variance of a model's cost shocks that the instruments explain. The true model has none.",
        "The p-value is that of the model confidence set: a small one says that another of these models fits better.",
        f"The test uses {plural(run.get('conduct_test', 'instruments'), 'excluded instrument')} and "
        f"{plural(run.get('conduct_test', 'rows'), 'observation')}. Demand was estimated without supply moments.",
    ]
    return Table("conduct_models", "Models of conduct", heads, rows, notes)


def _pairs(run: Run) -> Table:
    pairs = run.get("conduct_test", "pairs") or []
    heads, rows = by_columns(
        {
            "First model": [dig(pair, "first") or "" for pair in pairs],
            "Second model": [dig(pair, "second") or "" for pair in pairs],
            "Statistic": [number(dig(pair, "statistic"), 2) for pair in pairs],
            "p-value": [p_value(dig(pair, "p_value")) for pair in pairs],
            "Effective F": [figure(dig(pair, "effective_f")) for pair in pairs],
            "Rho": [number(dig(pair, "rho"), 2) for pair in pairs],
        }
    )
    notes = [
        "A negative statistic favours the first model. It allows for the estimated demand and for the clusters.",
        "The effective F is the instruments' strength for that pair. Its critical values depend on rho and on their "
        "number.",
    ]
    return Table("conduct_pairs", "Rivers-Vuong tests, pair by pair", heads, rows, notes)
