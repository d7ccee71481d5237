import polars as pl
import pytest

from snfp.reports.findings import findings
from snfp.reports.stored_run import Run
from tests.reports.stored_runs import breakdown, full_results, minimal_results, write_run


@pytest.fixture
def say(tmp_path):
    def said(summaries=None, **parts):
        run = Run(write_run(tmp_path, minimal_results() | parts, summaries))
        sentences = (f"{'In doubt: ' * doubted}{lead} {detail}" for lead, detail, doubted in findings(run))
        return " ".join(sentences).replace("\N{MINUS SIGN}", "-")

    return said


@pytest.mark.parametrize(
    ("mean", "error", "expected"),
    [
        (-2.5, 0.1, ["sales fall by 2.50%", "-2.70 to -2.30", "loses the product revenue"]),
        (-0.4, 0.05, ["sales fall by 0.40%", "gains the product revenue"]),
        (-1.1, 0.1, ["can't tell whether that gains or loses"]),
        (-1.0, None, ["can't tell whether that gains or loses"]),
        (-0.4, 0.3, ["can't tell whether sales fall", "-0.988 to 0.188"]),
        (0.1, 0.3, ["can't tell whether sales fall"]),
        (0.0, None, ["sales stay the same"]),
        (0.7, 0.1, ["sales rise by 0.70%", "check the instruments"]),
        (None, None, ["no average price elasticity"]),
    ],
)
def test_the_opening_follows_the_sign_size_and_precision_of_the_elasticity(say, mean, error, expected):
    text = say(elasticities={"own_price_mean": mean, "own_price_std_error": error})
    assert [phrase for phrase in expected if phrase not in text] == []
    assert ("interval" in text) == (error is not None)


@pytest.mark.parametrize(
    ("cross", "outside", "expected", "absent"),
    [
        (0.02, 0.83, "17% of the sales that a product loses go to its rivals", "don't rely"),
        (0.02, 0.001, "over 99% of the sales", "100%"),
        (-0.02, 0.83, "a rival's sales fall by 0.020%", "go to its rivals"),
        (0.02, 1.3, "a rival's sales rise by 0.020%", "go to its rivals"),
        (None, 1.0, "its sales fall", "rival"),
    ],
)
def test_switching_is_described_only_as_far_as_the_numbers_allow(say, cross, outside, expected, absent):
    text = say(elasticities={"own_price_mean": -2, "cross_price_mean": cross, "diversion_outside_mean": outside})
    assert expected in text
    assert absent not in text


def test_the_weighted_mean_is_given_when_it_tells_another_story(say):
    assert "market share, the mean is -0.800" in say(elasticities={"own_price_mean": -2, "own_price_weighted": -0.8})
    assert "Weighted" not in say(elasticities={"own_price_mean": -2, "own_price_weighted": -1.9})


def test_single_product_markets_have_no_rivals(say):
    elasticities = {"own_price_mean": -2, "category_mean": -2, "diversion_outside_mean": 1.0}
    parameters = {"price": {"estimate": -1}}
    text = say(data={"summary": {"products_per_market": {"max": 1}}}, elasticities=elasticities, parameters=parameters)
    assert "Every market has one product" in text
    assert "rival" not in text


def test_a_logit_is_not_compared_with_itself(say):
    elasticities = full_results()["elasticities"]
    assert "puts the mean elasticity at -1.24" in say(elasticities=elasticities)
    text = say(elasticities=elasticities, parameters={"price": {"estimate": -1}})
    assert "gives all shoppers the same tastes" in text
    assert "choice of model" not in text


def test_products_are_ranked_unless_some_slope_upwards(say):
    def products(*own):
        return {"products": breakdown("product", ["A", "B", "C"]).with_columns(own_price_mean=pl.Series(own))}

    text = say(products(-2.0, -0.5, -3.0))
    assert "C is the most sensitive to its price, and B the least" in text
    assert "fall by 3.00% and 0.50%" in text
    text = say(products(-2.0, 0.5, -3.0))
    assert "For 1 of 3 products, the model has sales rising" in text
    assert "sensitive" not in text


def test_margins_are_quoted_with_their_assumption_or_called_incredible(say):
    markups = full_results()["markups"]
    assert "averages 56% of price. This assumes that each firm" in say(markups=markups)
    assert "below zero in 467 of 46,680 observations (1.0%)." in say(markups=markups)
    assert "below zero in 1 of 46,680 observations." in say(markups=markups | {"negative_costs": 1})
    assert "not credible" in say(markups=markups | {"lerner_mean": 1.8})
    assert "not credible" in say(markups=markups | {"lerner_mean": -0.2})
    assert "margin" not in say(markups=markups | {"unavailable": "Demand slopes upwards."})


def test_scenarios_and_earlier_runs_are_told_in_the_right_direction(say):
    results = full_results()
    results["scenarios"]["dearer"]["no_equilibrium"] = 1
    text = say(scenarios=results["scenarios"], history=results["history"])
    assert "prices rise by 2.00% on average and total sales fall by 3.10%" in text
    assert "leaves out 1 market with no equilibrium" in text
    assert "merger" not in text
    assert "moved from -1.85 to -1.87" in text
    assert "previous run" not in say(history=results["history"][-1:])


def test_the_interval_follows_the_t_law(say):
    elasticities = {"own_price_mean": -3.0, "own_price_std_error": 0.1}
    assert "-3.26 to -2.74" in say(elasticities=elasticities, method={"degrees_of_freedom": 5})  # t is 2.571
    assert "-3.20 to -2.80" in say(elasticities=elasticities, method={"degrees_of_freedom": None})


@pytest.mark.parametrize(
    ("warning", "refined", "doubted"),
    [
        ({"code": "weak_instruments"}, True, "estimate"),
        ({"code": "few_clusters"}, True, "precision"),
        ({"code": "single_pass_far"}, False, "estimate"),
        ({"code": "single_pass_far"}, True, None),
        ({"code": "integration_error", "severity": "grave"}, True, "estimate"),
        ({"code": "weak_instruments", "severity": "caution"}, True, None),
        ({"code": "of_a_later_release"}, True, None),
    ],
)
def test_no_sentence_is_sure_of_what_a_grave_warning_doubts(say, warning, refined, doubted):
    text = say(elasticities=full_results()["elasticities"], warnings=[warning], method={"refined": refined})
    assert text.startswith("The estimate is in doubt") == (doubted == "estimate")
    assert ("In doubt: When all the products' prices rise 1%" in text) == (doubted == "estimate")
    assert ("loses the product revenue" in text) == (doubted != "estimate")
    assert ("interval may be far too short" in text) == (doubted == "precision")
    assert ("doubt" in text) == bool(doubted)
