"""What a user sees of a result: its table in Jupyter, and its Python warnings."""

import warnings
from xml.etree import ElementTree

import pytest

import snfp

MODEL = {"linear": "1 + x + prices", "instruments": "cost"}


def test_jupyter_gets_the_numbers_below_the_grave_warnings(small):
    result = snfp.estimate(small.assign(**{"<b>&": small.cost2}), "1 + prices + `<b>&`", instruments="cost")
    page = ElementTree.fromstring(result._repr_html_().replace("<br>", "<br/>"))
    rows = {row[0].text: [cell.text for cell in row[1:]] for row in page.iter("tr")}
    for name, entry in result.tidy().iterrows():
        assert list(map(float, rows[name][:2])) == pytest.approx([entry.estimate, entry.std_error], rel=1e-3)
    own_price = result.to_dict()["elasticities"]["own_price_mean"]
    assert float(rows["Own-price elasticity"][0]) == pytest.approx(own_price, rel=1e-3)
    assert any("<b>&" in name for name in result.tidy().index)
    assert page[1][0].text.startswith("Grave warning [few_clusters]")


@pytest.mark.parametrize(
    ("changes", "keywords", "codes"),
    [
        (lambda data: data, {"cluster": "market"}, set()),
        (lambda data: data, {}, {"few_clusters"}),
        (lambda data: data, {"cells": {"by": "region"}}, {"few_clusters"}),
        (lambda data: data.assign(prices=10 - data.prices), {"cluster": "market"}, {"upward_sloping_demand"}),
    ],
    ids=["none", "of the errors", "of cells", "of the elasticities"],
)
def test_each_grave_warning_is_one_python_warning_at_the_users_line(small, changes, keywords, codes):
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        result = snfp.estimate(changes(small), **MODEL, **keywords)
        result.summary()
    grave = [found for found in result.warnings if found["severity"] == "grave"]
    assert codes <= {found["code"] for found in grave} and bool(grave) == bool(codes)
    assert [str(one.message) for one in raised] == [f"[{found['code']}] {found['message']}" for found in grave]
    assert all((one.category, one.filename) == (snfp.GraveWarning, __file__) for one in raised)


def test_jupyter_shows_an_error_as_the_users_line_and_the_message(small):
    with pytest.raises(snfp.InputError) as raised:
        exec("pass\nsnfp.estimate(small, '1 + price')", {"__name__": "__main__", "snfp": snfp, "small": small})
    line, message = raised.value._render_traceback_()
    assert line.startswith("Line 2") and message == f"InputError: {raised.value}"
