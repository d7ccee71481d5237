from snfp.flows.run.printout import markdown
from snfp.flows.scheduling.withholding import with_headings_for_messages
from snfp_core.files import read_json
from snfp_core.notices import REGISTRY, notice
from tests.flows.support import ROOT


def test_a_users_server_gets_the_estimates_and_only_the_headings_of_warnings():
    results = read_json(ROOT / "tests" / "flows" / "stored_run" / "results.json")
    results["warnings"] = [notice("zero_sales", "Store 4711 sold none.")]
    shown = markdown(with_headings_for_messages(results))
    assert "price" in shown and REGISTRY["zero_sales"].gist in shown
    assert "4711" not in shown and "4711" in markdown(results)
