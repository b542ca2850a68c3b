import re
from pathlib import Path

import pytest

from jaxmmi.recipe.settings.defaults import with_data_defaults, with_method_defaults
from jaxmmi.recipe.settings.overrides import apply, flatten, read_assignments
from jaxmmi.recipe.settings.schema import Settings

CHECKOUT = Path(__file__).resolve().parents[2]


def resolved(config, *words):
    settings = with_method_defaults(apply(Settings(), read_assignments(config, words)))
    return flatten(with_data_defaults(settings, rate=16000, frames=230_000, vocabulary=100))


def test_the_manual_lists_exactly_the_keys_that_there_are():
    rows = re.findall(r"^\|([^|]*)", (CHECKOUT / "docs/settings.md").read_text(), re.MULTILINE)
    assert set(re.findall(r"`(seed|\w+\.\w+)`", " ".join(rows))) == set(flatten(Settings()))


@pytest.mark.parametrize("config", [None, *(path.stem for path in CHECKOUT.glob("configs/*.toml"))])
def test_only_what_the_machine_or_the_dev_set_decides_stays_automatic(config):
    automatic = {key for key, value in resolved(config).items() if value is None}
    of_other_methods = {"frame.selection", "frame.share", "graph.pair_beam", "data.folds"}
    of_other_methods |= {"features.frames_per_second", "data.speakers"}
    if config != "tdnn":
        of_other_methods |= {key for key in automatic if key.startswith(("tdnn.", "graph.phone_"))}
    assert automatic - of_other_methods == {
        "graph.max_states",
        "train.devices",
        "train.shards_per_step",
        "decode.lm_weight",
        "decode.word_penalty",
    }


@pytest.mark.parametrize(
    "words",
    [
        "criterion.name=smbr",
        "criterion.name=mpe update.name=gd",
        "criterion.name=mce hypotheses.name=nbest",
        "hypotheses.name=best",
        "hypotheses.name=frame",
        "hypotheses.name=looped features.adaptation=fmllr",
        "model.emission=discrete",
        "model.emission=tdnn criterion.name=boosted_mmi",
    ],
)
def test_naming_a_key_at_its_default_changes_nothing(words):
    plain = resolved(None, *words.split())
    for key, value in plain.items():
        word = f"{key}={'auto' if value is None else '' if value == () else value}"
        assert resolved(None, *words.split(), word) == plain, word


@pytest.mark.parametrize(
    ("words", "damping", "tau"),
    [
        ("criterion.name=mpe", 0.5, 25),
        ("criterion.name=mpe criterion.accuracy=phone_frames", 5, 500),
        ("criterion.name=smbr", 5, 500),
        ("criterion.name=mpe update.constant=phone", 0, 50),
        ("criterion.name=mpe model.emission=discrete", 0, 50),
        ("criterion.name=boosted_mmi", 0, 50),
    ],
)
def test_damping_follows_the_accuracy_and_spares_the_papers_rules(words, damping, tau):
    chosen = resolved(None, *words.split())
    assert (chosen["update.damping"], chosen["update.tau"]) == (damping, tau)


def test_choosing_a_part_sets_those_around_it_but_overrides_nothing():
    chosen = resolved(None, "hypotheses.name=best", "update.name=adam", "criterion.exponent=3")
    assert chosen["hypotheses.refresh"] == "always" and chosen["criterion.exponent"] == 3
    assert chosen["update.tau"] == 0 and chosen["update.minibatch"] == 4
    assert resolved(None, "train.schedule=tu-t-tu-t-t")["train.iterations"] == 5
