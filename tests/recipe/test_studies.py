"""The papers' modules, on synthetic speech, and the verdicts that they give."""

import csv
import importlib

import pytest
from command_line import TINY, metrics, results

from experiments.claims import Claim
from experiments.measures import Measurement
from jaxmmi.settings.overrides import apply
from jaxmmi.settings.schema import Settings

PAPERS = ("normandin1994", "valtchev1997", "schlueter1998", "povey1999", "wegmann2010")
SHORT = (*TINY, "train.iterations=2", "train.evaluate_every=0")


def study(name):
    return importlib.import_module(f"experiments.{name}").STUDY


@pytest.fixture
def run_study(corpus, finished, tmp_path):
    def run(name, *words):
        place = "--corpus", corpus, "--out", tmp_path, "--from", finished
        assert study(name).main([*map(str, place), "--quick", *SHORT, *words]) == 0
        assert "synthetic" in (tmp_path / "report.html").read_text()
        with (tmp_path / "results.csv").open(encoding="utf-8-sig") as file:
            rows = {row["claim"]: row for row in csv.DictReader(file)}
        assert len(rows) == len(study(name).claims)
        return rows

    return run


@pytest.mark.parametrize("name", PAPERS)
@pytest.mark.parametrize("quick", [False, True])
def test_every_run_has_sound_settings(name, quick):
    planned = study(name).planned(quick, None, [])
    assert len({apply(Settings(), each) for each in planned.values()}) == len(planned) > 1


@pytest.mark.parametrize(
    ("ours", "verdict"),
    [
        (Measurement(-2, (-3, -1)), "holds"),
        (Measurement(-2, (-5, 0.5)), "too close to call"),
        (Measurement(1, (0, 2)), "does not hold"),
        (Measurement(-0.1), "holds"),
    ],
)
def test_a_verdict_needs_the_whole_interval(ours, verdict):
    assert Claim("", "", "", None, below=0).verdict(ours) == verdict


def test_wegmann(run_study, tmp_path, capsys):
    rows = run_study("wegmann2010")
    always = results(tmp_path / "runs/always")
    errors = [sum(always[m][split]["errors"] for split in ("dev", "test")) for m in ("ml", "final")]
    words = always["ml"]["dev"]["words"] + always["ml"]["test"]["words"]
    row = rows["With fresh lattices it ends better than ML"]
    assert float(row["value"]) == pytest.approx(100 * (errors[1] - errors[0]) / words, abs=0.01)
    assert float(row["low"]) <= float(row["value"]) <= float(row["high"])
    assert rows["New phone marks alone cure a part of it"]["verdict"] == "not measured"
    assert (tmp_path / "curves.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "figures/objective.pdf").read_bytes().startswith(b"%PDF")
    assert "| ML |" in (tmp_path / "tables/test_wer.md").read_text()
    assert "synthetic speech" in (tmp_path / "tables/claims.tex").read_text()
    capsys.readouterr()
    assert run_study("wegmann2010") == rows
    assert capsys.readouterr().err.count("has finished already") == 3


def test_normandin(run_study, tmp_path):
    small = "ml.gaussians=1", "discrete.codewords=32", "model.context=monophone"
    rows = run_study("normandin1994", "--only", "looped,exponents_on_ml", *small)
    found = results(tmp_path / "runs/looped")
    extra = found["final"]["test"]["insertions"] - found["ml"]["test"]["insertions"]
    measured = float(rows["It removes insertions"]["value"])
    assert measured == pytest.approx(100 * extra / found["ml"]["test"]["words"], abs=0.01)
    trained = metrics(tmp_path / "runs/looped")[-1]["exponent_energy"]
    assert str(trained) in (tmp_path / "runs/exponents_on_ml/config.toml").read_text()


def test_valtchev(run_study):
    rows = run_study("valtchev1997", "--only", "g1,global")
    assert rows["D for each phone converges faster than a global D"]["verdict"] == "holds"


def test_schlueter(run_study):
    rows = run_study("schlueter1998", "--only", "pooled1,ebw1", "ml.gaussians=1")
    assert rows["They converge alike"]["verdict"] == "holds"


def test_povey(run_study, tmp_path):
    rows = run_study("povey1999", "--only", "roadmap,vq", "frame.share=0.2")
    vq, roadmap = (
        metrics(tmp_path / "runs" / name, "discriminative")[0]["selection_loss"]
        for name in ("vq", "roadmap")
    )
    measured = float(rows["Vector quantisation loses more"]["value"])
    assert measured == pytest.approx(vq / roadmap, rel=1e-4)


def test_a_run_that_builds_on_one_left_out_is_refused(corpus, tmp_path, capsys):
    words = "--corpus", str(corpus), "--out", str(tmp_path), "--only", "word_graph"
    assert study("schlueter1998").main(words) == 2
    assert "word_graph builds on lda4" in capsys.readouterr().err
