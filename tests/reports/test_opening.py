import pytest

from snfp.reports.opening import alarms
from snfp.reports.stored_run import Run
from snfp_core.notices import notice
from tests.reports.stored_runs import full_results, write_run

SCENARIO = "Price change in \u201cdearer\u201d"
ELASTICITIES = ["Own-price elasticity", "Cross-price elasticity", "Category elasticity", "Diversion to rivals"]


def opening(folder, *warnings):
    return alarms(Run(write_run(folder, full_results() | {"warnings": list(warnings)})))


@pytest.mark.parametrize(
    ("code", "touched"),
    [
        ("zero_sales", [*ELASTICITIES, "Margin", SCENARIO]),
        ("of_a_later_release", [*ELASTICITIES, "Margin", SCENARIO]),
        ("negative_costs", ["Margin", SCENARIO]),
        ("no_equilibrium", [SCENARIO]),
    ],
)
def test_a_grave_warning_names_the_numbers_that_it_touches(tmp_path, code, touched):
    (alarm,) = opening(tmp_path, {"code": code, "severity": "grave", "message": "Cause."})
    assert [name for name, _ in alarm.numbers] == touched
    assert dict(alarm.numbers)[SCENARIO] == "2.0%"


def test_with_supply_moments_a_doubt_of_the_markups_is_one_of_the_estimate(tmp_path):
    results = full_results() | {"supply": {"rows": 100}, "warnings": [notice("negative_costs", "", severity="grave")]}
    assert Run(write_run(tmp_path, results)).doubts.estimate == ["negative_costs"]


def test_warnings_are_gathered_by_what_they_touch_and_their_advice_stands_apart(tmp_path):
    codes = ("few_clusters", "weak_instruments", "singletons", "zero_sales")
    estimate, errors = opening(tmp_path, *(notice(code, "Cause.") for code in codes))
    assert estimate.lead.startswith("These 2 warnings put the estimate in doubt")
    assert estimate.warnings[0][-2:] == ("Cause.", "Find instruments that predict these terms better.")
    assert errors.lead.startswith("This warning puts the standard errors")
    assert errors.numbers == [("Own-price elasticity", "\N{MINUS SIGN}1.91 to \N{MINUS SIGN}1.83")]
