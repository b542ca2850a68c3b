"""How a step divides its batches, which must change nothing, and what it says of its update."""

import numpy as np
import pytest
from command_line import TINY, metrics
from command_line import jaxmmi as command

from jaxmmi.speech.packing import stored_batches
from jaxmmi.speech.runtime.hosts import use_shards_per_step

SHORT = (*TINY, "train.evaluate_every=0")


@pytest.fixture
def train(corpus, finished, tmp_path):
    def run(*words):
        assert (
            command("train", "--corpus", corpus, "--out", tmp_path, "--from", finished, *words) == 0
        )
        return metrics(tmp_path, "discriminative")

    yield run
    use_shards_per_step(None)


def assert_same_training(lines, expected):
    for name in ("objective", "utterances"):
        found, wanted = ([line[name] for line in each] for each in (lines, expected))
        assert found == pytest.approx(wanted, rel=2e-3)


def test_wide_steps_give_the_same_model_and_retrain_nothing(train, finished, capsys):
    lines = train(*SHORT, "train.shards_per_step=3")
    assert_same_training(lines, metrics(finished, "discriminative"))
    capsys.readouterr()
    assert train(*SHORT) == lines and "Redoing" not in capsys.readouterr().err


def test_a_shard_in_a_shape_of_its_own_counts_as_any_other(train, finished, monkeypatch):
    monkeypatch.setattr(stored_batches, "_size_classes", lambda sizes: {n: n == 2 for n in sizes})
    assert_same_training(train(*SHORT), metrics(finished, "discriminative"))


def test_a_short_step_gains_what_was_predicted(train):
    lines = train(*SHORT, "update.damping=20")
    gains = np.diff([line["objective"] for line in lines])
    assert gains == pytest.approx([line["predicted_gain"] for line in lines[:-1]], rel=0.15)


def test_a_step_that_overshoots_is_reported_once(train, capsys):
    lines = train(*SHORT, "update.name=adam", "update.minibatch=0", "update.learning_rate=1")
    assert lines[1]["objective"] < lines[0]["objective"]
    assert capsys.readouterr().err.count("lowered the objective on unchanged hypotheses") == 1
