"""The report to pass on. Markers are planted wherever a row, a store id or a path could be, and must not come out."""

import json

import polars as pl
import pytest

from snfp.reports import build_report, page
from snfp.reports.elements import Chart, Table
from snfp.reports.sharing.stand_ins import StandIns
from snfp.reports.stored_run import Run
from snfp_core.errors import InputError
from snfp_core.notices import REGISTRY, notice
from tests.reports.stored_runs import BRANDS, full_results, full_summaries, with_inference, write_run

MARK = "9041735286"
TEXT = f"store {MARK} in /home/x{MARK}/sales.csv"
# Tables by these keys hold snfp's own names, or firms'.
OUR_KEYS = ("seconds", "versions", "firms", "models")


def with_later_keys(value, key=""):
    """As if a later release had added a text and a whole number to every record."""
    if isinstance(value, list):
        return [with_later_keys(item) for item in value]
    if not isinstance(value, dict):
        return value
    record = key not in ("keys", *OUR_KEYS) and any(name in value for name in ("estimate", "rows", "markets", "code"))
    later = {"later_text": TEXT, "later_store": int(MARK)} if record else {}
    return {name: with_later_keys(item, name) for name, item in value.items()} | later


def planted():
    results, summaries = with_inference(full_results()), full_summaries()
    for name in (f"C(store)[T.{MARK}]", f"rho[{MARK}]", f"I(store == {MARK})", f"pi[price,store_{MARK}]"):
        results["parameters"][name] = {"estimate": 0.5, "std_error": 0.1}
        results["diagnostics"]["first_stage_f"][name] = 12.0
    results["warnings"] = [notice(code, TEXT) for code in REGISTRY] + [{"code": f"x{MARK}", "message": TEXT}]
    results["micro"]["buyers"]["markets"] = f"store == {MARK}"
    results["conduct_test"]["unavailable"] = TEXT
    results["scenarios"]["dearer"]["firms"]["Rival"] = {"rows": 1, "profit_before": float(MARK)}
    results["ledger"][0]["examples"] = [TEXT]
    results["data"]["notes"] = [TEXT]
    results["data"]["summary"]["price"]["max"] = float(MARK)
    results["surplus"]["unavailable"] = results["scenarios"]["merger"]["unavailable"] = TEXT
    results["groups"] += [{"by": "store", "group": MARK, "unavailable": TEXT}, {"by": "zone", "group": int(MARK)}]
    results["variants"][f"without_{MARK}"] = {"unavailable": TEXT, "warnings": [notice("singletons", TEXT)]}
    results["settings"] |= {"output": TEXT, "data": {"path": TEXT, "filter": {"only": {"store": [MARK]}}}}
    results["settings"]["model"] |= {"nests": "store", "linear": f"price + I(store == '{MARK}')"}
    summaries["stores"] = summaries["stores"].with_columns(store=MARK + pl.col("store"))
    summaries["sample"] = summaries["sample"].with_columns(price=float(MARK))
    summaries["iterates"] = summaries["iterates"].with_columns(pl.col("parameter").replace("price", f"rho[{MARK}]"))
    # The last product has one row, so its means are that row.
    once = pl.when(product=BRANDS[-1])
    summaries["products"] = summaries["products"].with_columns(
        rows=once.then(1).otherwise("rows"),
        price_mean=once.then(float(MARK)).otherwise("price_mean"),
        later=pl.lit(MARK),
    )
    summaries["scenario_products"] = summaries["scenario_products"].with_columns(
        price_before=once.then(float(MARK)).otherwise("price_before")
    )
    return with_later_keys(results), summaries


def known_to(run):
    tables = "".join(table.write_csv() for table in run._summaries.values())
    return json.dumps(run.results) + tables


def test_no_marker_reaches_the_sections(tmp_path):
    folder = write_run(tmp_path, *planted())
    assert known_to(Run(folder)).count(MARK) > 2000
    assert MARK not in known_to(Run(folder, shareable=True))


def test_only_what_shows_rows_or_stores_is_lost(tmp_path):
    def shown(run):
        blocks = [block for build in page._ORDER for block in build(run).blocks]
        return {block.name: block for block in blocks if isinstance(block, Table | Chart)}

    folder = write_run(tmp_path, with_inference(full_results()), full_summaries())
    full, shared = shown(Run(folder)), shown(Run(folder, shareable=True))
    assert full.keys() - shared.keys() == {"stores", "elasticity_distribution", "elasticity_against_price"}
    changed = {name for name, block in shared.items() if isinstance(block, Table) and block.rows != full[name].rows}
    assert changed == {"data_summary", "ledger", "groups"}


def test_a_warning_keeps_its_code_its_severity_and_the_advice_that_it_gave(tmp_path):
    results = full_results() | {
        "warnings": [notice("data_lost", TEXT, severity="grave"), notice("rho_at_zero", TEXT, ["nest_sums"])]
    }
    assert Run(write_run(tmp_path, results), shareable=True).get("warnings") == [
        notice("data_lost", "", severity="grave"),
        notice("rho_at_zero", "", ["nest_sums"]),
    ]


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("0 + price:center(income) + I(lag2_price ** 2) + blp(1) - 1", None),
        ("year >= 2019 & firm == 'M 82' & store < 9", "year >= 2019 & firm == 'M 82' & store < #A"),
        ("sigma[C(brand)[T.7 Up],price]", None),
        ("price:C(store)[T.North [old]]", "price:C(store)[#A]"),
        ("pi[price,C(chain)[T.Jewel]]", "pi[price,C(chain)[#A]]"),
        ("my_product[Jewel]:C(store)[Jewel]", "my_product[#A]:C(store)[#A]"),
        ("I(store == 1) + I(chain != 'Jewel')", "I(store == #A) + I(chain != #B)"),
        ("store.isin((1, 5))", "store.isin((#A, #B))"),
        ("without_S71b", "without_#A"),
    ],
)
def test_a_name_keeps_its_words_and_loses_its_values(name, shown):
    assert StandIns().within(name) == (shown or name)


def test_the_order_of_the_stand_ins_does_not_give_the_ids_away(tmp_path):
    def shared(ids):
        estimates = sorted(zip(ids, (-1.0, -3.0, -2.0), strict=True))
        results = full_results()
        results["parameters"] |= {f"C(store)[{store}]": {"estimate": value} for store, value in estimates}
        results["groups"] = [{"by": "chain", "group": f"c{i}", "own_price_mean": value} for i, value in estimates]
        return json.dumps(Run(write_run(tmp_path, results), shareable=True).results)

    assert shared([1, 2, 3]) == shared([3, 1, 2])


def test_it_is_never_written_among_other_files(tmp_path):
    with pytest.raises(InputError, match="new or empty folder"):
        build_report(write_run(tmp_path, full_results()), tmp_path, shareable=True)
    assert not (tmp_path / "report.html").exists()
