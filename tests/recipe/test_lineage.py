"""Stages are used together only if the later ones were made from what the earlier ones hold."""

import json
import logging
import os
import re
import shutil

import numpy as np
import pytest

from jaxmmi.errors import InputError
from jaxmmi.recipe.runs.stages import SWEEP, open_run
from jaxmmi.recipe.settings.dependencies import DISCRIMINATIVE, LATTICES, ML, SHARDS, dependencies
from jaxmmi.recipe.settings.schema import Settings
from jaxmmi.speech.formats.archive import open_archive, read_json, write_archive, write_json
from jaxmmi.speech.runtime.checkpoints import read_checkpoint, save_checkpoint

SETTINGS = Settings()
ML_SETTINGS = dependencies(SETTINGS, SHARDS + ML)
LATER = ["lattices", "discriminative", "final_dev"]


def train(folder, rounding, donor=None, stop_after=None):
    """A recipe in small, whose models follow the `rounding` of the machine that makes them.

    Returns the number that each stage holds: all are the ML model's, unless stages were mixed.
    """

    def model(stage, tying):
        if not (stage.folder / "history.json").exists():
            state = {"tying": np.array([tying]), "means": np.array([rounding])}
            save_checkpoint(stage.folder / "checkpoint-0001", state)
            write_json(stage.folder / "history.json", {"lines": [{}]})
        return read_checkpoint(stage.folder / "checkpoint-0001").arrays

    def shard(stage, value):
        if not (path := stage.folder / "000000.safetensors").exists():
            write_archive(path, {"x": value}, {})
        with open_archive(path) as archive:
            return int(archive("x")[0])

    with open_run(folder, donor) as run:
        with run.stage("ml", ML_SETTINGS) as stage:
            ml = model(stage, rounding)["tying"]
        if stop_after == "ml":
            return None
        with run.stage("lattices", stage.key, dependencies(SETTINGS, LATTICES)) as stage:
            lattices = shard(stage, ml)
        with run.stage(
            "discriminative", stage.key, dependencies(SETTINGS, DISCRIMINATIVE)
        ) as stage:
            final = model(stage, ml[0])
        with run.stage("final_dev", stage.key, {"final iteration": 1}) as stage:
            decoded = shard(stage, final["means"])
    assert decoded == final["means"][0]
    return [int(ml[0]), lattices, int(final["tying"][0])]


def as_first_release(run):
    (run / "run.json").write_text('{"format": 1}')
    for path in run.glob("stages/*/stage.json"):
        record = json.loads(path.read_text())
        record.pop("made_from", None)
        path.write_text(json.dumps(record))


@pytest.fixture(params=["noted", "first release"])
def run(request, tmp_path, caplog):
    caplog.set_level(logging.INFO, "jaxmmi")
    assert train(tmp_path / "run", 1) == [1, 1, 1]
    if request.param == "first release":
        as_first_release(tmp_path / "run")
    return tmp_path / "run"


def said(caplog, verb):
    return re.findall(rf"{verb} (\w+)", caplog.text)


def test_another_ml_model_redoes_all_after_it_even_across_an_interruption(run, caplog):
    shutil.rmtree(run / "stages/ml")
    train(run, 2, stop_after="ml")
    assert train(run, 2) == [2, 2, 2] and said(caplog, "Redoing") == LATER
    assert "Redoing lattices, because it was made from another ml stage" in caplog.text


def test_another_final_model_is_decoded_again(run, caplog):
    shutil.rmtree(run / "stages/discriminative")
    assert train(run, 2) == [1, 1, 1] and said(caplog, "Redoing") == ["final_dev"]


def test_stages_that_come_out_the_same_redo_nothing(run, caplog):
    shutil.rmtree(run / "stages/lattices")
    assert train(run, 2) == [1, 1, 1]
    shutil.rmtree(run / "stages/ml")
    assert train(run, 1) == [1, 1, 1] and not said(caplog, "Redoing")


@pytest.mark.parametrize("lender", ["donor", "sibling"])
def test_only_stages_of_the_same_ml_model_are_borrowed(run, caplog, lender):
    train(own := run.with_name("own"), 2, stop_after="ml")
    if lender == "sibling":
        (run.parent / SWEEP).mkdir()
    donor = run if lender == "donor" else None
    assert train(own, 2, donor) == [2, 2, 2] and not said(caplog, "Taking")
    shutil.rmtree(own / "stages/ml")
    assert train(own, 2, donor) == [1, 1, 1] and said(caplog, "Taking") == ["ml", *LATER]


@pytest.mark.parametrize("witness", ["checkpoint", "times"])
def test_stages_that_the_first_release_mixed_are_caught(tmp_path, witness):
    run, other = tmp_path / "run", tmp_path / "other"
    train(run, 1)
    train(other, 2, stop_after="ml")
    shutil.rmtree(run / "stages/ml")
    shutil.move(other / "stages/ml", run / "stages/ml")
    as_first_release(run)
    if witness == "times":
        shutil.rmtree(run / "stages/discriminative")
    else:
        os.utime(run / "stages/lattices/000000.safetensors")
    assert train(run, 2) == [2, 2, 2]


@pytest.mark.parametrize("time", [None, (0, 0)])
def test_a_copy_of_a_first_release_run_is_sound_whatever_its_times(tmp_path, caplog, time):
    caplog.set_level(logging.INFO, "jaxmmi")
    train(run := tmp_path / "run", 1)
    as_first_release(run)
    for path in sorted(run.rglob("*")):  # the lattices before the ML model
        os.utime(path, time)
    assert train(run, 2) == [1, 1, 1] and not said(caplog, "Redoing")


def test_only_the_first_releases_unfinished_batches_are_dropped(run):
    (work := run / "stages/ml/work").mkdir()
    is_noted = "made_from" in read_json(run / "stages/ml/stage.json")
    train(run, 1, stop_after="ml")
    assert work.exists() == is_noted


def test_a_shard_with_one_wrong_byte_is_made_again(run, caplog):
    path = run / "stages/lattices/000000.safetensors"
    path.write_bytes(path.read_bytes()[:-8] + b"\7" + path.read_bytes()[-7:])
    assert train(run, 1) == [1, 1, 1] and not said(caplog, "Redoing")
    assert "000000.safetensors is damaged" in caplog.text


def test_a_stages_json_with_one_wrong_digit_is_refused_or_made_again(tmp_path):
    with open_run(tmp_path) as run:
        with run.stage("ml_dev") as stage:
            write_json(path := stage.folder / "words.json", {"scales": [12.0]})
        path.write_text(path.read_text().replace("12.0", "13.0"))
        with pytest.raises(InputError, match=r"words.json: is damaged \(its checksum"):
            read_json(path)
        with run.stage("ml_dev"):
            assert not path.exists()
