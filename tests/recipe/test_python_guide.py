"""The examples of the library's manual, as they are printed."""

import ast
import dataclasses
import doctest
import runpy
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from command_line import jaxmmi, metrics, snapshot
from manual import DOCS, examples

from jaxmmi import (
    AcousticModel,
    Criterion,
    Emission,
    GaussianMixtures,
    InputError,
    adaptation,
    load,
    open_problem,
    sweep,
)


def run_page(page, *headings, first=0, **names):
    names["__name__"] = __name__
    exec("\n".join(examples(page, *headings)[first:]), names)
    return names


def run_docstrings(names):
    """Those of `train`, `sweep` and fMMI's steps are left out: each would compile a whole run."""
    names |= {"dataclasses": dataclasses, "jnp": jnp, "optax": optax, "adaptation": adaptation}
    names |= {"mixtures": names["model"].emission}
    count = 0
    for path in sorted((DOCS.parent / "jaxmmi").rglob("*.py")):
        if path.name == "api.py" or path.match("steps/fmmi.py"):
            continue
        kinds = ast.Module, ast.ClassDef, ast.FunctionDef
        nodes = (node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, kinds))
        for node in nodes:
            if shown := doctest.DocTestParser().get_examples(ast.get_docstring(node) or ""):
                exec(compile("".join(each.source for each in shown), path, "exec"), dict(names))
                count += 1
    return count


def objectives(run):
    return [line["objective"] for line in metrics(run, "discriminative")]


class Summed(Criterion):
    def __call__(self, totals):
        return (totals.numerator - totals.denominator).sum()


class Transposed(Emission):
    mixtures: GaussianMixtures
    num_states = property(lambda self: self.mixtures.num_states)

    def __call__(self, frames, states):
        return self.mixtures(frames, states).T


def test_own_parts_of_the_wrong_shape_are_told_so(corpus, finished):
    with open_problem(corpus, finished, criterion=Summed()) as problem:
        model, batch = problem.model, next(problem.batches)
        with pytest.raises(AssertionError, match="a value for each utterance"):
            problem.objective(model, batch)
        with pytest.raises(InputError, match=r"\[states, frames\]"):
            problem.objective(AcousticModel(Transposed(model.emission), model.transitions), batch)


def test_own_parts_train_and_decode(corpus, finished, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    before, parts = (
        snapshot(finished),
        ("Runs from Python", "A criterion", "An emission", "An encoder"),
    )
    names = run_page("extending.md", *parts, corpus=corpus, run=finished)
    assert snapshot(finished) == before
    for slope in (names["gradient"].emission.means, names["own_gradient"].emission.output):
        assert np.isfinite(slope).all() and np.abs(slope).max() > 0

    assert names["swept"]["E=1"]["final"] == names["shorter"]["final"]
    bold, cautious = (metrics(tmp_path / f"steps/runs/E={e}")[-1]["objective"] for e in (1, 4))
    assert bold > cautious
    assert objectives(Path("dmmi"))[0] < objectives(Path("dmmi"))[1] < 0

    mmi, corrected, encoded = map(objectives, (finished, *map(Path, ("corrected", "encoded"))))
    assert names["report"]["objective"] == pytest.approx(mmi[0], rel=1e-4)
    assert abs(encoded[0] - mmi[0]) < 1e-5 < encoded[-1] - encoded[0]
    assert np.abs(names["encoder"].weights).min() > 0
    assert abs(corrected[0] - mmi[0]) < 1e-5 < corrected[-1] - corrected[0]
    lines = (tmp_path / "corrected/hyp/final.test.txt").read_text().splitlines()
    assert names["words"] == {name: words for name, *words in map(str.split, lines)}

    assert jaxmmi("decode", "--model", "corrected", corpus / "test") == 2
    assert "holds a Corrected" in capsys.readouterr().err


def test_a_run_of_many_hosts_opens_on_one(corpus, finished, tmp_path):
    config = shutil.copytree(finished, tmp_path / "run") / "config.toml"
    assert "distributed = false" in (text := config.read_text())
    config.write_text(text.replace("distributed = false", "distributed = true"))
    with open_problem(corpus, config.parent) as problem:
        assert next(problem.batches).utterances


def test_the_tutorial_and_the_readme(corpus, finished, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_page("tutorial.md", first=1, corpus=str(corpus), run=finished)
    assert names["before"] < names["after"] <= 0 and Path("posteriors.png").exists()
    frames, gamma = len(names["features"]), names["gamma"].denominator[0].sum(axis=1)
    np.testing.assert_allclose(gamma, np.arange(len(gamma)) < frames, atol=1e-3)
    np.testing.assert_array_equal(
        load("better.safetensors").model.emission.means, names["model"].emission.means
    )
    assert (np.diff(names["values"]) != 0).all()
    capped = objectives(tmp_path / "capped")
    assert objectives(finished)[0] < capped[0] < capped[-1]
    assert names["capped"]["criterion"] == "Capped"

    assert (
        run_docstrings(names | {"model": names["system"].model, "batches": [names["batch"]]}) > 15
    )

    shutil.copytree(finished, "runs/demo")
    Path("demo").symlink_to(corpus)
    readme = run_page("../README.md")
    assert readme["report"]["utterances"] == 24


def test_a_script_trains_a_corpus_with_no_settings(corpus, finished, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_page("extending.md", "Training from a script", corpus=str(corpus))
    first, second = (line["objective"] for line in names["trained"].lines)
    assert first == pytest.approx(objectives(finished)[0], rel=0.05) and second > first
    assert names["wer"] < 30


def test_the_finer_criteria_train_in_a_sweep(corpus, finished, tmp_path):
    files = {"FrameRejection": "frame_rejection.py", "WordMBR": "word_mbr.py"}
    runs = {
        name: {"criterion": runpy.run_path(DOCS / "examples" / file)[name]()}
        | {"train.iterations": 2, "train.evaluate_every": 0}
        for name, file in files.items()
    }
    sweep(corpus, tmp_path, runs, config=finished / "config.toml", reuse=finished)
    rejecting, words = (objectives(tmp_path / "runs" / name) for name in files)
    assert rejecting[1] > rejecting[0] == pytest.approx(objectives(finished)[0], rel=1e-4)
    assert 0.5 < words[0] < words[1] <= 1
