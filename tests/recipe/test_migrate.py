"""Runs that earlier releases made, on ten seconds of synthetic speech. Never make them again.

To keep them small, they lack their reports and their shards of finished features.

- first_release: the corpus, and `run` by version 0.1.0.
- second_release: `discrete`, and `cut`, which is as if killed after an iteration, by dd4452a.
  `expected.json` has that release's interface, its words, and its objectives when it trained on.
- third_release: `sat`, `tdnn`, `own` with a user's criterion, and `ipa` with no lexicon, by
  18da050, with `third.json`.
"""

import argparse
import importlib
import inspect
import json
import logging
import os
import re
import tarfile
from pathlib import Path

import jax.numpy as jnp
import pytest
from command_line import jaxmmi as command
from command_line import metrics, results, snapshot

import jaxmmi
from jaxmmi.recipe import migrate
from jaxmmi.recipe.job import open_job
from jaxmmi.recipe.own_parts import split_request
from jaxmmi.recipe.settings.defaults import with_method_defaults
from jaxmmi.recipe.settings.overrides import flatten, read_assignments
from jaxmmi.recipe.settings.schema import Settings
from jaxmmi.recipe.sweep import read_grid
from jaxmmi.speech.corpora import demo
from jaxmmi.speech.formats.archive import read_json

FIRST = {"ml.gaussians": 1, "train.iterations": 1, "train.devices": 1}


@pytest.fixture(autouse=True)
def released(tmp_path, monkeypatch, caplog):
    for name in ("first", "second", "third"):
        with tarfile.open(Path(__file__).with_name(f"{name}_release.tar.xz")) as archive:
            archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.INFO, "jaxmmi")
    expected = json.loads(Path("expected.json").read_text())
    expected["runs"] |= json.loads(Path("third.json").read_text())
    return expected


def said(caplog, verb):
    return re.findall(rf"{verb} (\w+)", caplog.text)


def flags(parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            yield from (f"{n} {flag}" for n, part in action.choices.items() for flag in flags(part))
        for option in action.option_strings:
            yield from (f"{option} {choice}".strip() for choice in ["", *(action.choices or ())])


def test_the_flags_keys_names_and_arguments_of_dd4452a_remain(released):
    for name, old in released["flags"].items():
        parser = argparse.ArgumentParser()
        importlib.import_module(f"jaxmmi.cli.{name}").add_arguments(parser)
        assert set(old) <= set(flags(parser))
    assert set(released["keys"]) <= set(flatten(Settings()))
    for name, old in released["names"].items():
        value = getattr(jaxmmi, name)
        now = [[p.name, p.kind.name] for p in inspect.signature(value).parameters.values()]
        by_position = [each for each in old if each[1] != "KEYWORD_ONLY"]
        assert now[: len(by_position)] == by_position and all(each in now for each in old)


@pytest.mark.parametrize("model", ["run", "run/models/ml.safetensors"])
def test_the_first_release_decodes(capsys, model):
    assert command("decode", "--model", model, "corpus/test") == 0
    assert capsys.readouterr().out == "3-1-0 ONE\n3-1-1 TWO\n3-1-2 SIX\n"


@pytest.mark.parametrize("copied", [False, True])
def test_the_first_release_resumes_and_redoes_nothing(caplog, copied):
    run = Path("run")
    lines, scores = metrics(run), results(run)["final"]["test"]
    for audio in Path("corpus").rglob("*.wav") if copied else ():
        os.utime(audio)
    jaxmmi.train("corpus", run, FIRST | {"train.iterations": 1 + copied})
    assert set(said(caplog, "Redoing")) <= ({"final_dev", "final_test"} if copied else set())
    assert metrics(run)[: len(lines)] == lines and len(metrics(run)) == len(lines) + copied
    assert results(run)["final"]["test"]["errors"] == scores["errors"]


@pytest.mark.parametrize("name", ["cut", "discrete", "sat", "tdnn"])
def test_runs_decode_resume_and_train_on_as_their_release_did(released, caplog, name):
    expected, run = released["runs"][name], Path(name)
    before, lines = snapshot(run), metrics(run)
    assert jaxmmi.decode(name, ["corpus/test"]) == expected["words"]
    assert snapshot(run) == before

    settings, config = expected["settings"], expected.get("config")
    if config:
        jaxmmi.train("corpus", name, settings, config=config)
        assert not said(caplog, "Redoing") and metrics(run) == lines
    jaxmmi.train("corpus", name, settings | {"train.iterations": 3}, config=config)
    assert set(said(caplog, "Redoing")) == {"final_dev", "final_test"}
    found = [line["objective"] for line in metrics(run, "discriminative")]
    assert found == pytest.approx(expected["objectives"], rel=1e-3)
    with pytest.raises(jaxmmi.InputError, match="needs a newer jaxmmi"):
        read_json(run / "run.json")  # as the releases read it


def test_training_with_a_users_part_is_not_reused_but_all_before_it_is(released, caplog):
    class Capped(jaxmmi.Criterion):
        def __call__(self, totals):
            return 5.0 * jnp.tanh(totals.numerator - totals.denominator)

    expected = released["runs"]["own"]
    assert jaxmmi.decode("own", ["corpus/test"]) == expected["words"]
    jaxmmi.train("corpus", "own", expected["settings"], config="sat", criterion=Capped())
    assert said(caplog, "Redoing") == ["discriminative", "final_dev", "final_test"]
    assert metrics(Path("own"))[-1]["objective"] == pytest.approx(expected["objectives"][0], 1e-3)


def test_a_run_on_letters_keeps_the_spelling_that_it_was_trained_with(caplog):
    Path("corpus/lexicon.txt").unlink()
    for path in Path("corpus").rglob("*.trans.txt"):
        path.write_text(path.read_text().replace("ONE", "t͡ʃe").replace("TWO", "pʰi:ti"))
    jaxmmi.train("corpus", "ipa", FIRST | {"model.context": "monophone", "train.iterations": 0})
    assert not said(caplog, "Redoing")


def test_a_migration_that_is_cut_off_can_be_read_and_finished(monkeypatch):
    run, written, write = Path("run"), [], migrate.write_record
    names = [path.name for path in run.glob("stages/*")]
    expected = {name: migrate.current_record(run, name) for name in names}

    def write_one(*arguments):
        if written:
            raise KeyboardInterrupt
        written.append(write(*arguments))

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(migrate, "write_record", write_one)
        migrate.migrate(run)
    assert {name: migrate.current_record(run, name) for name in names} == expected
    migrate.migrate(run)
    assert {name: read_json(run / f"stages/{name}/stage.json") for name in names} == expected


@pytest.mark.parametrize("migrated", [False, True])
def test_stored_settings_hold_until_they_are_named_or_their_method_changes(migrated):
    def resumed(values):
        return with_method_defaults(migrate.resumed_settings(Path("run"), split_request(values)[0]))

    if migrated:
        migrate.migrate(Path("run"))
    same, other = resumed({}), resumed({"criterion.name": "smbr", "features.pauses": "level"})
    assert (same.features.pauses, same.hypotheses.refresh) == ("keep", "never")
    assert (same.update.tau, same.decode.beam, same.features.sample_rate) == (50, 210, 8000)
    assert (other.features.pauses, other.update.tau, other.update.damping) == ("level", 500, 5)


def test_a_new_run_has_todays_defaults_unless_it_is_given_the_old_config(caplog):
    before = snapshot(Path("sat"))
    jaxmmi.train("corpus", "again", config="sat/config.toml", reuse="sat")
    assert {"ml", "lattices", "discriminative", "final_test"} <= set(said(caplog, "Taking"))
    assert snapshot(Path("sat")) == before and metrics(Path("again")) == metrics(Path("sat"))

    with open_job("corpus", Path("new"), Settings(), Path("run")) as job:
        assert (job.settings.features.pauses, job.settings.decode.beam) == ("level", 280)


def test_an_old_model_is_a_start_only_on_its_own_features(released, caplog):
    settings = released["runs"]["sat"]["settings"] | {"train.iterations": 0, "train.init": "sat"}
    with pytest.raises(jaxmmi.InputError, match="with features.pauses=keep"):
        jaxmmi.train("corpus", "new", settings | {"features.pauses": "level"}, config="sat")
    jaxmmi.train("corpus", "new", settings | {"decode.refine": False}, config="sat")
    assert {"ml", "ml_dev"} <= set(said(caplog, "Taking"))


def test_an_old_config_and_an_old_sweep_give_the_old_features():
    fixed, _ = read_grid("tdnn/config.toml", None, ["decode.widen_grid=true", "seed=1,2"])
    assert (fixed["features.pauses"], fixed["train.final"]) == ("keep", "best")
    assert split_request(read_assignments("tdnn", []))[0].features.pauses == "level"
    assert migrate.sweep_settings([Path("sat"), Path("new")])["features.pauses"] == "keep"
    assert not migrate.sweep_settings([Path("new")])


def test_a_run_on_the_first_demo_keeps_that_speech(monkeypatch):
    monkeypatch.setattr(demo, "demo_corpus", repr)
    for origin in Path("cut/origin.json"), Path("sat/origin.json"):
        origin.write_text(origin.read_text().replace('"corpus": "corpus"', '"corpus": "demo"'))
    migrate.migrate(Path("cut"))
    found = [migrate.resumed_corpus(Path(run), "demo") for run in ("cut", "sat", "new")]
    assert found == [repr(demo.Design()), "demo", "demo"]
