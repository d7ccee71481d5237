import contextlib
import random

import pytest

from snfp.flows.config.loading import Settings, load_config
from snfp_core.errors import InputError
from snfp_core.validation import all_keys

BASE = """\
# Café sales
[data]
layout = "table"
path = "data/café.csv"

[markets]
size = { peak_multiple = 2 }
top_products = 5

[model]
linear = "1 + price"
instruments = "lag_price"
"""


@pytest.fixture
def load(tmp_path):
    def load(content):
        (tmp_path / "study.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_config(tmp_path / "study.toml")

    return load


def test_paths_are_relative_to_the_file_and_values_take_their_types(load, tmp_path):
    settings = load(BASE + 'absorb = "store"\n[estimation]\ngamma_0 = 2\npilot_markets = 1e3\nbounds.x = [0, 1]').main
    assert (settings.data.path, settings.output) == (tmp_path / "data" / "café.csv", tmp_path / "runs" / "study")
    assert settings.model.absorb == ("store",)
    estimation = settings.estimation
    assert repr((estimation.gamma_0, estimation.pilot_markets, estimation.bounds)) == "(2.0, 1000, {'x': (0.0, 1.0)})"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_a_config_saved_on_windows_is_the_same_config(load, encoding):
    windows = BASE.replace("\n", "\r\n").replace('"data/café.csv"', "'data\\café.csv'").replace(" = 5", "\u00a0= 5")
    assert load(windows.encode(encoding)) == load(BASE)


def test_mixed_encodings_are_refused_rather_than_garbled(load):
    with pytest.raises(InputError, match="line 13 is not text"):
        load(BASE.encode() + "# né".encode("cp1252"))


def test_a_date_may_be_quoted_but_not_ambiguous(load):
    assert load(BASE + '[data.filter]\nend = "2012-01-02"') == load(BASE + "[data.filter]\nend = 2012-01-02")
    with pytest.raises(InputError, match="Use a date such as"):
        load(BASE + '[data.filter]\nend = "01/02/2012"')


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("linear", "liner", "study.toml: [model] liner: there is no such key. Did you mean 'linear'?"),
        ("[markets]", "[Markets]", "Did you mean 'markets'?"),
        ("peak_multiple", "peak", "[markets.size] peak: there is no such key."),
        ("top_products = 5", "seed = 5", "[markets] seed: there is no such key. It belongs at the top"),
        ("top_products = 5", "epochs = 5", "It belongs in [estimation]."),
        ("= 5", '= "5"', '[markets] top_products: "5" is not allowed. Use a whole number, without quotes.'),
        ("= 5", "= 5.5", "Use a whole number."),
        ("= 5", "= true", "true is not allowed"),
        ("= 5", "= 0", "study.toml: [markets] top_products: 0"),
        ("= 2 }", "= nan }", "nan is not allowed"),
        ("{ peak_multiple = 2 }", "2", "Use a table with keys such as"),
        ('"table"', '"Table"', "Did you mean 'table'?"),
        ('"table"', "table", "Put text in quotes"),
        ('"table"', "“table”", "curly quotes"),
        ("data/café.csv", r"C:\Users\me\sales.csv", "write paths with /"),
        ("data/café.csv", r"data\new\table.csv", "write paths with /"),
        ("= 5", "= 5\ntop_products = 6", "appears twice"),
        ('linear = "1 + price"', "", "[model] linear: this is missing."),
        ('"lag_price"', '"z"\n[estimation]\nweighting = "2s"', "Did you mean 'two_step'?"),
        ("= 5", f"= {[5] * 500}", "top_products: a list of 500 values is not allowed."),
        ('"lag_price"', '"z"\n[estimation]\nbounds = { x = [1] }', "Use a list of 2 values."),
        ('"lag_price"', '"z"\n[variants.wide.markets]\nsise = 1', "variant 'wide': [markets] sise"),
        ('"lag_price"', '"z"\n[variants.wide]\noutput = "x"', "output: a variant can't change this."),
        ('"lag_price"', '"z"\n[variants.wide]\nunset = ["model.absorb"]', "does not set 'model.absorb'"),
    ],
)
def test_a_mistake_is_named_with_its_fix(load, old, new, message):
    with pytest.raises(InputError) as caught:
        load(BASE.replace(old, new))
    assert message in str(caught.value)


def test_every_mistake_is_listed_once(load):
    with pytest.raises(InputError) as caught:
        load(BASE.replace("linear", "liner").replace("= 5", "= 'five'") + "[estimaton]")
    assert len(str(caught.value).splitlines()) == 3


def test_a_variant_changes_only_the_keys_that_it_names(load):
    config = load(BASE + '[variants.all]\nunset = ["markets.top_products"]\nmodel.instruments = "cost"\n[subsamples]')
    main, variant = config.main, config.variants["all"]
    assert (variant.model.linear, variant.model.instruments) == ("1 + price", "cost")
    assert (main.markets.top_products, variant.markets.top_products) == (5, None)
    assert variant.markets.size == main.markets.size
    assert main.subsamples and not variant.subsamples


def test_what_is_not_a_config_is_refused(tmp_path):
    for path, message in [(tmp_path, "this is a folder"), (tmp_path / "none.toml", "No such file")]:
        with pytest.raises(InputError, match=message):
            load_config(path)


@pytest.mark.slow
def test_any_value_for_any_key_gives_a_config_or_a_message(load):
    values = [
        "0",
        "-1",
        "0.5",
        "inf",
        "true",
        '""',
        '"x"',
        "[]",
        "[1]",
        '["x"]',
        "[[]]",
        "{}",
        "{ a = 1 }",
        "2012-01-31",
    ]
    required = {"data.layout": '"table"', "data.path": '"x.csv"', "model.linear": '"price"'}
    loaded = 0
    for place in all_keys(Settings):
        key = ".".join(place)
        for value in values:
            lines = {name: text for name, text in required.items() if not name.startswith(f"{key}.")} | {key: value}
            with contextlib.suppress(InputError):
                loaded += bool(load("\n".join(f"{name} = {text}" for name, text in lines.items())))
    assert loaded > 50


def test_damaged_bytes_give_a_config_or_a_message(load):
    rng, refused = random.Random(0), 0
    for _ in range(300):
        content = bytearray(BASE.encode())
        content[rng.randrange(len(content))] = rng.randrange(256)
        try:
            load(bytes(content[: rng.randrange(len(content) // 2, 2 * len(content))]))
        except InputError as error:
            refused += 1
            assert str(error).startswith("study.toml: ")
    assert refused > 100
