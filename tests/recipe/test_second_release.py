"""The names and two runs of release dd4452a, on the first release's corpus. Never make them again.

One run is as if it had been killed after an iteration, with its work folder still there.
`expected.json` has the release's interface, its words, and its objectives when it trained on.
"""

import argparse
import importlib
import inspect
import json
import re
import tarfile
from pathlib import Path

import pytest
from command_line import metrics

import jaxmmi
from jaxmmi.settings.overrides import flatten
from jaxmmi.settings.schema import Settings


@pytest.fixture
def released(tmp_path, monkeypatch):
    for name in ("first", "second"):
        with tarfile.open(Path(__file__).with_name(f"{name}_release.tar.xz")) as archive:
            archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    return json.loads(Path("expected.json").read_text())


def flags(parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            yield from (f"{n} {flag}" for n, part in action.choices.items() for flag in flags(part))
        for option in action.option_strings:
            yield from (f"{option} {choice}".strip() for choice in ["", *(action.choices or ())])


def test_its_flags_keys_names_and_arguments_remain(released):
    for command, old in released["flags"].items():
        parser = argparse.ArgumentParser()
        importlib.import_module(f"jaxmmi.cli.{command}").add_arguments(parser)
        assert set(old) <= set(flags(parser))
    assert set(released["keys"]) <= set(flatten(Settings()))
    for name, old in released["names"].items():
        value = getattr(jaxmmi, name)
        now = [[p.name, p.kind.name] for p in inspect.signature(value).parameters.values()]
        by_position = [each for each in old if each[1] != "KEYWORD_ONLY"]
        assert now[: len(by_position)] == by_position and all(each in now for each in old)


@pytest.mark.parametrize("name", ["cut", "discrete"])
def test_its_runs_decode_and_train_on_as_it_did(released, caplog, name):
    settings, words, objectives = released["runs"][name].values()
    assert jaxmmi.decode(name, ["corpus/test"]) == words
    with caplog.at_level("INFO", "jaxmmi"):
        jaxmmi.train("corpus", name, settings | {"train.iterations": 3})
    assert set(re.findall(r"Redoing (\w+)", caplog.text)) == {"final_dev", "final_test"}
    found = [line["objective"] for line in metrics(Path(name), "discriminative")]
    assert found == pytest.approx(objectives, rel=1e-3)


def test_a_run_on_its_demo_keeps_that_speech_and_its_sizes(released, monkeypatch):
    class Reached(Exception):
        pass

    def read_inputs(corpus, settings):
        raise Reached(corpus, settings.train.iterations)

    monkeypatch.setattr("jaxmmi.recipe.job.locate_corpus", lambda name: Path("corpus"))
    monkeypatch.setattr("jaxmmi.recipe.job.read_inputs", read_inputs)
    origin = Path("cut/origin.json")
    origin.write_text(origin.read_text().replace('"corpus": "corpus"', '"corpus": "demo"'))
    former, new = ("former-demo", 8), ("demo", 4)
    for out, reuse, expected in ("cut", None, former), ("b", "cut", former), ("b", None, new):
        with pytest.raises(Reached) as reached:
            jaxmmi.train("demo", out, reuse=reuse)
        assert reached.value.args == expected


@pytest.mark.parametrize("builds_on", [{"reuse": "cut"}, {"init": "cut"}])
def test_a_new_run_that_builds_on_one_of_its_runs_takes_its_stages(released, caplog, builds_on):
    settings = released["runs"]["cut"]["settings"] | {"train.iterations": 0}
    settings |= {"train.init": builds_on["init"]} if "init" in builds_on else {}
    with caplog.at_level("INFO", "jaxmmi"):
        jaxmmi.train("corpus", "new", settings, reuse=builds_on.get("reuse"))
    assert {"ml", "ml_dev"} <= set(re.findall(r"Taking (\w+)", caplog.text))
