"""A result survives pickling, copying, and being saved and loaded."""

import copy
import json
import os
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import snfp
from tests.snfp_core import panel
from tests.snfp_core.support import run

QUICK = {"random": "0 + x", "integration": "quadrature", "nodes": 4}


def assert_same(one, other, labels=True):
    assert other.to_dict() == one.to_dict()
    assert other.summary() == one.summary()
    pd.testing.assert_frame_equal(other.covariance, one.covariance)
    for table in (snfp.Result.elasticities, lambda result: result.scenario(price_change=0.1)):
        first, second = (table(result).drop(columns=["market_ids", "product_ids"]) for result in (one, other))
        np.testing.assert_allclose(second, first, rtol=1e-10)
        if labels:
            pd.testing.assert_frame_equal(table(other), table(one))


def reloaded(result, folder):
    result.save(folder / "result.zip")
    assert os.name != "posix" or (folder / "result.zip").stat().st_mode & 0o077 == 0
    return snfp.load(str(folder / "result.zip"))


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda result: pickle.loads(pickle.dumps(result))])
@pytest.mark.slow
def test_a_result_is_copied_before_and_after_use(small, duplicate):
    result = run(small, **QUICK, linear="center(x) + prices + region", absorb="week")
    assert_same(result, duplicate(result))
    assert_same(result, duplicate(result))


@pytest.mark.slow
def test_a_loaded_result_has_its_agents_and_settings_and_saves_again(tmp_path, many_shards):
    data, agents = panel.simulate(features=["demographics"])
    result = run(
        pl.from_pandas(data),
        **QUICK,
        instruments=panel.INSTRUMENTS + " + hausman(prices, region) + local(x)",
        agents=pl.from_pandas(agents),
        agents_by="store",
        demographics={"x": "income"},
        bounds={"sigma[x]": (0, None), "prices": (-np.inf, 0)},
        cluster=["region", "week"],
        weights_by="row",
        seed=4,
    )
    loaded = reloaded(reloaded(result, tmp_path), tmp_path)
    assert_same(result, pickle.loads(pickle.dumps(loaded)))
    pd.testing.assert_frame_equal(loaded.diversion_matrix(7), result.diversion_matrix(7))


@pytest.mark.parametrize(
    "index",
    [
        lambda data: data.set_index(["store", "week"], drop=False).index,
        lambda data: data.market_ids,
        lambda data: data.index[::-1].map("row {}".format),
        lambda data: pd.date_range("2020-01-01", periods=len(data), tz="UTC") + pd.to_timedelta(data.week.values, "D"),
    ],
    ids=["two levels", "a column", "text", "dates"],
)
def test_a_loaded_result_keeps_the_index(small, tmp_path, index):
    result = run(small.set_axis(index(small)), random="")
    assert_same(result, reloaded(result, tmp_path))


@pytest.mark.parametrize(
    "kind",
    [
        lambda data: pd.Categorical(data.region, ["west", "north", "south"]),
        lambda data: pd.Categorical(data.store % 3, [2, 0, 1]),
        lambda data: pd.cut(data.week, 3),
        lambda data: (data.store % 3).astype(object),
        lambda data: (data.store % 3).replace(1, "one"),
        lambda data: pd.Timestamp("2020-01-01") + pd.to_timedelta(data.store % 3, "D"),
        lambda data: pd.PeriodIndex((2020 + data.store % 3).astype(str), freq="Y"),
    ],
    ids=["ordered text", "numbers", "intervals", "objects", "mixed", "dates", "periods"],
)
@pytest.mark.slow
def test_a_loaded_result_keeps_its_categories(small, tmp_path, kind):
    model = {"linear": "1 + x + prices + prices:kind", "instruments": "cost + cost:kind", "random": ""}
    result = run(small.assign(kind=kind(small))[small.store < 3], **model)
    pd.testing.assert_frame_equal(reloaded(result, tmp_path).elasticity_matrix(7), result.elasticity_matrix(7))


def test_labels_that_parquet_cannot_hold_change_no_number(small, tmp_path):
    data = small.assign(market_ids=list(zip(small.store, small.week, strict=True)))
    data = data.assign(product_ids=small.product_ids.replace(1, "one"))
    result = run(data.set_index(["product_ids", "week"], drop=False), random="")
    assert_same(result, reloaded(result, tmp_path), labels=False)


@pytest.mark.slow
def test_files_that_cannot_be_read_or_written_are_explained(small, tmp_path):
    result = run(small[small.store < 2], random="", instruments="cost")
    path = tmp_path / "result.zip"
    result.save(path)
    content = path.read_bytes()
    # Every field of the archive's directory, which comes last, and a few places in its members.
    for place in [*range(0, len(content), 997), *range(len(content) - 140, len(content))]:
        path.write_bytes(content[:place] + bytes([content[place] ^ 0x55]) + content[place + 1 :])
        try:
            assert snfp.load(path).to_dict() == result.to_dict()
        except snfp.InputError as error:
            assert "damaged" in str(error)
    for damaged in (b"", content[: len(content) // 2]):
        path.write_bytes(damaged)
        with pytest.raises(snfp.InputError, match="damaged"):
            snfp.load(path)

    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("result.json", json.dumps({"format": 99}))
    for place, message in (
        (path, "a newer snfp"),
        (tmp_path, "results.json: no such file"),
        (tmp_path / "no", "No such"),
        (3, "not the"),
    ):
        with pytest.raises(snfp.InputError, match=message):
            snfp.load(place)
    with pytest.raises(snfp.InputError, match="can't be written"):
        result.save(path / "inside.zip")


def test_a_result_of_format_1_still_loads():
    """The file was saved once, from the simulated panel. Never write it again."""
    result = snfp.load(Path(__file__).with_name("result_of_format_1.zip"))
    assert list(result.tidy().index) == ["x", "prices", "sigma[prices]", "pi[prices,income]"]
    stored = result.to_dict()
    rows = result.elasticities()
    assert len(rows) == stored["rows"]
    assert rows.own_price.mean() == pytest.approx(stored["elasticities"]["own_price_mean"], rel=1e-8)
    assert rows.markup.mean() == pytest.approx(stored["markups"]["markup_mean"], rel=1e-8)


def test_a_result_of_format_3_still_loads():
    """The file was saved once, from simulated sales, with a lag and subsamples. Never write it again."""
    result = snfp.load(Path(__file__).with_name("result_of_format_3.zip"))
    stored = result.to_dict()
    assert len(result.data) == stored["rows"] == stored["ledger"][0]["rows"]
    assert result.elasticities().markup.mean() == pytest.approx(stored["markups"]["markup_mean"], rel=1e-8)
    assert set(result.subsamples.replications) == {2}
