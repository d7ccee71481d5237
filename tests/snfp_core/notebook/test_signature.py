"""Every setting is a keyword that `help()` and an editor can show."""

import inspect
import re
from dataclasses import fields
from typing import Literal, get_args, get_origin, get_type_hints

import snfp
from snfp.flows.config.loading import Settings
from snfp_core.notebook.keywords import TABLES_AND_FRAMES, Arguments, homes, read_arguments
from snfp_core.settings import Model, Scenario
from snfp_core.validation import all_keys

PARAMETERS = dict(inspect.signature(snfp.estimate).parameters)
KEYWORDS = {name: entry for name, entry in PARAMETERS.items() if entry.kind is not entry.VAR_KEYWORD}
# The settings that a notebook spells in its own way, or has no use for.
OTHERWISE = {
    ("output",): "a notebook writes no run folder",
    ("tls",): "a notebook has no cluster",
    ("variants",): "several calls",
    ("data",): "the keyword sales",
    ("markets",): "the keyword takes the whole table",
    ("agents", "path"): "the frame `agents`",
    ("elasticities", "matrices"): "Result.elasticity_matrix",
}


def test_every_setting_of_a_config_has_its_keyword():
    places = {tuple(filter(None, home[:2])) for name, home in homes().items() if name in KEYWORDS}
    spread = {place[:1] for place in places if len(place) == 2}
    covered = places | set(OTHERWISE) | ({(name,) for name in KEYWORDS} - spread)
    lacking = [place for place in all_keys(Settings) if place not in spread and not {place[:1], place[:2]} & covered]
    assert lacking == [], "give each a keyword of estimate(), and a field of Arguments"


def test_the_keywords_are_those_that_are_read():
    assert set(KEYWORDS) - set(TABLES_AND_FRAMES) == set(homes())


def test_the_docstring_explains_each_keyword_in_order():
    arguments = inspect.getdoc(snfp.estimate).partition("Args:")[2].partition("Returns:")[0]
    assert re.findall(r"^    \**(\w+): \S", arguments, re.MULTILINE) == list(PARAMETERS)


def test_the_defaults_shown_are_the_settings_own():
    shown = {name: KEYWORDS[name].default for name in homes()} | {"linear": "prices"}
    assert read_arguments(shown) == Arguments(Model("prices"))
    assert len(shown) > len(fields(Arguments))


def test_the_choices_shown_are_the_settings_own():
    hints = get_type_hints(snfp.estimate)
    choices = {name: home.kind for name, home in homes().items() if get_origin(home.kind) is Literal}
    assert "weighting" in choices
    for name, kind in choices.items():
        assert kind in (hints[name], *get_args(hints[name])), name


def test_each_way_to_play_a_scenario_shows_all_its_keys():
    for method in (snfp.Result.scenario, snfp.Result.scenario_by_firm, snfp.Result.scenario_summary):
        assert set(inspect.signature(method).parameters) == {"self", *(entry.name for entry in fields(Scenario))}
