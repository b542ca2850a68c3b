import math
from dataclasses import dataclass
from typing import Annotated, Literal

import pytest

from jaxmmi.errors import InputError
from jaxmmi.settings.config_files import read_assignments, to_toml
from jaxmmi.settings.overrides import Range, apply, flatten, overridden


@dataclass(frozen=True)
class Search:
    beam: Annotated[float, Range(above=0, high=math.inf)] = 10.0
    states: Annotated[int, Range(low=1)] | None = None
    weights: Annotated[tuple[float, ...], Range(low=0, high=20)] = (1.0,)
    name: Literal["wide", "narrow"] = "wide"


@dataclass(frozen=True)
class Settings:
    search: Search = Search()
    seed: int = 0
    scale: Annotated[float | None, Range(above=0)] = 1.0
    quick: bool = False
    label: str = ""


def resolve(*words, config=None):
    return apply(Settings(), read_assignments(config and str(config), words))


@pytest.mark.parametrize(
    ("word", "value"),
    [
        ("seed=-3", -3),
        ("scale=2", 2.0),
        ("scale=auto", None),
        ("quick=True", True),
        ("label=1=a", "1=a"),
        ("label=auto", "auto"),
        ("search.beam=inf", math.inf),
        ("search.states=1", 1),
        ("search.weights=0,20", (0.0, 20.0)),
        ("search.weights=[1, 2.5]", (1.0, 2.5)),
        ("search.weights=", ()),
        ("search.name=narrow", "narrow"),
    ],
)
def test_conversion_and_round_trip(tmp_path, word, value):
    settings, key = resolve(word), word.partition("=")[0]
    assert repr(flatten(settings)) == repr(flatten(Settings()) | {key: value})
    (tmp_path / "c.toml").write_text(to_toml(settings))
    assert to_toml(settings).startswith("format = 1\n")
    assert resolve(config=tmp_path / "c.toml") == settings


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("seed", "key=value"),
        ("seed=2.5", "seed must be a whole number, not '2.5'"),
        ("seed=auto", "whole number"),
        ("scale=nan", "auto or a number that is above 0"),
        ("scale=inf", "finite"),
        ("scale=0", "above 0"),
        ("quick=maybe", "true or false"),
        ("search.states=0", "at least 1"),
        ("search.weights=1,21", "each item is a number that is at least 0 and at most 20"),
        ("search.name=thin", "one of wide, narrow"),
        ("serch.bean=1", "nearest is 'search.beam'"),
        ("name=wide", "nearest is 'search.name'"),
        ("search=wide", "group of settings: search.beam"),
    ],
)
def test_bad_words(word, message):
    with pytest.raises(InputError, match=message):
        resolve(word)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed = 1\n[search]\n# bean = 1\nbean = 2\n", "line 4: unknown setting 'search.bean'"),
        ("\nsearch = { beam = -1 }\n", "line 2: search.beam must be"),
        ("seed = true\n", "line 1: seed must be a whole number"),
        ("label = 3\n", "line 1: label must be text"),
        ("format = 2\n", "line 1: format 2 needs a newer jaxmmi"),
        ("seed = 1\nlabel = x\n", "line 2: not valid TOML"),
        ("seed = 1\nlabel =", "line 2: not valid TOML"),
    ],
)
def test_bad_files(tmp_path, text, message):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(InputError, match=f"c.toml, {message}"):
        resolve(config=tmp_path / "c.toml")


def test_words_override_the_file_and_take_the_blame(tmp_path):
    config = tmp_path / "c.toml"
    config.write_text("seed = 1\nquick = true\n")
    assert resolve("seed=2", config=config) == Settings(seed=2, quick=True)
    with pytest.raises(InputError, match="^seed must be"):
        resolve("seed=x", config=config)


def test_configs_by_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "an4_best").mkdir()  # a corpus folder must not hide the config
    assert read_assignments("an4_best", ["seed=1"])["seed"] == "1"
    with pytest.raises(InputError, match=r"known config \(.*an4_best"):
        read_assignments("an5", [])


def test_a_path_is_text(tmp_path):
    assert apply(Settings(), {"label": tmp_path}).label == str(tmp_path)


def test_a_file_is_not_blamed_for_a_value_that_overrides_it(tmp_path):
    (tmp_path / "c.toml").write_text("seed = 1")
    assignments = overridden(read_assignments(str(tmp_path / "c.toml"), []), {"seed": "x"})
    with pytest.raises(InputError, match=r"^seed must be"):
        apply(Settings(), assignments)
