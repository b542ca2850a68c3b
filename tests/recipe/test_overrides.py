import math

import pytest

from jaxmmi.errors import InputError
from jaxmmi.recipe.settings.overrides import apply, flatten, overridden, read_assignments, to_toml
from jaxmmi.recipe.settings.schema import Settings


def resolve(*words, config=None):
    return apply(Settings(), read_assignments(config and str(config), words))


@pytest.mark.parametrize(
    ("word", "value"),
    [
        ("hypotheses.word_penalty=-3", -3.0),
        ("update.e=2", 2.0),
        ("update.e=auto", None),
        ("ml.quick=True", True),
        ("data.lm=1=a", "1=a"),
        ("data.lm=auto", "auto"),
        ("ml.beam=inf", math.inf),
        ("ml.states=1", 1),
        ("decode.rescore=a,b", ("a", "b")),
        ("decode.rescore=[a, 'b']", ("a", "b")),
        ("decode.rescore=", ()),
        ("features.kind=plp", "plp"),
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
        ("seed=2.5", "seed must be a valid integer, not '2.5'"),
        ("seed=auto", "valid integer"),
        ("update.e=nan", "finite"),
        ("update.e=inf", "finite"),
        ("ml.beam=nan", "greater than 0"),
        ("ml.beam=0", "greater than 0"),
        ("ml.quick=maybe", "valid boolean"),
        ("ml.states=0", "greater than or equal to 1"),
        ("discrete.exponents=1,101", "discrete.exponents must be less than or equal to 100"),
        ("features.kind=thin", "'mfcc', 'plp' or 'fbank'"),
        ("decod.bean=1", "nearest is 'decode.beam'"),
        ("kind=plp", "nearest is 'features.kind'"),
        ("decode=wide", "group of settings: decode.beam"),
        ("data.held_out=0 data.folds=3", "trains on everything"),
    ],
)
def test_bad_words(word, message):
    with pytest.raises(InputError, match=message):
        resolve(*word.split())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed = 1\n[decode]\n# bean = 1\nbean = 2\n", "line 4: unknown setting 'decode.bean'"),
        ("\ndecode = { beam = -1 }\n", "line 2: decode.beam must be"),
        ("seed = true\n", "line 1: seed must be a valid integer"),
        ("data.lm = 3\n", "line 1: data.lm must be a valid string"),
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
    config.write_text("seed = 1\nml.quick = true\n")
    assert resolve("seed=2", config=config) == Settings(seed=2, ml={"quick": True})
    with pytest.raises(InputError, match="^seed must be"):
        resolve("seed=x", config=config)


def test_configs_by_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "an4_best").mkdir()  # a corpus folder must not hide the config
    assert read_assignments("an4_best", ["seed=1"])["seed"] == "1"
    with pytest.raises(InputError, match=r"known config \(.*an4_best"):
        read_assignments("an5", [])


def test_a_path_is_text(tmp_path):
    assert apply(Settings(), {"data.lm": tmp_path}).data.lm == str(tmp_path)


def test_a_file_is_not_blamed_for_a_value_that_overrides_it(tmp_path):
    (tmp_path / "c.toml").write_text("seed = 1")
    assignments = overridden(read_assignments(str(tmp_path / "c.toml"), []), {"seed": "x"})
    with pytest.raises(InputError, match=r"^seed must be"):
        apply(Settings(), assignments)
