"""A user's study and the papers' modules, on synthetic speech."""

import ast
import csv
import importlib
import inspect
import runpy
import statistics

import pytest
from command_line import TINY, metrics, results
from manual import DOCS, examples

import jaxmmi
from jaxmmi.recipe.settings.overrides import apply
from jaxmmi.recipe.settings.schema import Settings

PAPERS = ("normandin1994", "valtchev1997", "schlueter1998", "povey1999", "wegmann2010")
SHORT = (*TINY, "train.iterations=2", "train.evaluate_every=0")
LAYOUT = ("--rows", "update.constant,train.iterations", "--columns", "ml.gaussians")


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
        assert len(rows) == len(study(name).claims) + len(study(name).other_claims)
        return rows

    return run


@pytest.mark.parametrize("name", PAPERS)
@pytest.mark.parametrize("quick", [False, True])
def test_every_run_has_sound_settings(name, quick):
    planned = study(name).planned(quick, None, [])
    settings = {name: apply(Settings(), each) for name, each in planned.items()}
    alone = [each for run, each in settings.items() if run not in study(name).bases]
    assert len(set(alone)) == len(alone) and len(planned) > 1


def test_the_guides_study_gives_means_with_their_spread(corpus, finished, tmp_path, capsys):
    path = DOCS / "examples/boost_study.py"
    assert path.read_text().endswith(examples("studies.md")[0])
    place = "--corpus", corpus, "--out", tmp_path, "--from", finished, "--only", "b=0,b=0.3"
    words = [*map(str, place), *SHORT, "train.iterations=1", "data.folds=2"]
    own = runpy.run_path(str(path))["study"]
    assert own.main(words) == 0
    with (tmp_path / "means.csv").open() as file:
        (row,) = (each for each in csv.DictReader(file) if each["run"] == "b=0.3")
    folds = [results(tmp_path / f"runs/b=0.3,seed={n}") for n in range(2)]
    assert "boost=0.3" in folds[0]["own_parts"]["criterion"]
    rates = [each["final"]["test"]["wer"] for each in folds]
    mean, spread = statistics.fmean(rates), statistics.stdev(rates)
    assert [float(row["test_wer"]), float(row["test_wer_sd"])] == pytest.approx(
        [mean, spread], 1e-4
    )
    table = (tmp_path / "tables/test_wer.tex").read_text()
    assert rf"b=0.3 & {mean:.2f} $\pm$ {spread:.2f} (" in table
    assert "2 of 2 folds of the training speakers" in table and "deviation over 2 folds" in table
    assert (tmp_path / "figures/test-wer-by-boost.pdf").read_bytes().startswith(b"%PDF")
    capsys.readouterr()
    assert own.main(words) == 0 and capsys.readouterr().err.count("has finished already") == 4


def test_seeds_give_different_ml_models(corpus, finished, tmp_path):
    own = jaxmmi.Study("Noise", {"ml": {"train.iterations": 0}})
    place = "--corpus", corpus, "--out", tmp_path, "--from", finished
    assert own.main([*map(str, place), *TINY, "--seeds", "2"]) == 0
    plain, disturbed = (metrics(tmp_path / f"runs/ml,seed={n}", "ml") for n in range(2))
    assert plain[0]["objective"] == pytest.approx(disturbed[0]["objective"])
    assert 0 < abs(plain[-1]["objective"] - disturbed[-1]["objective"]) < 2
    assert "deviation over 2 seeds" in (tmp_path / "tables/test_wer.md").read_text()


@pytest.mark.parametrize("name", [*PAPERS, "measures"])
def test_the_papers_use_only_public_names(name):
    tree = ast.parse(inspect.getsource(importlib.import_module(f"experiments.{name}")))
    public = {"jaxmmi": jaxmmi.__all__, "jaxmmi.studies": jaxmmi.studies.__all__}
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxmmi"):
            assert {each.name for each in node.names} <= set(public[node.module])


def test_wegmann(run_study, tmp_path, capsys):
    words = "wegmann2010", "--only", "never,always"
    rows = run_study(*words)
    always = results(tmp_path / "runs/always")
    before, after = (always[model]["test"]["errors"] for model in ("ml", "final"))
    row = rows["With fresh lattices it ends better than ML"]
    assert float(row["value"]) == pytest.approx(100 * (1 - after / before), abs=0.01)
    assert (tmp_path / "figures/scatter-of-the-means.pdf").read_bytes().startswith(b"%PDF")
    assert rows["New phone marks alone cure a part of it"]["verdict"] == "not measured"
    assert (tmp_path / "curves.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "figures/objective.pdf").read_bytes().startswith(b"%PDF")
    assert "| ML |" in (tmp_path / "tables/test_wer.md").read_text()
    assert "synthetic speech" in (tmp_path / "tables/claims.tex").read_text()
    capsys.readouterr()
    assert run_study(*words) == rows
    assert capsys.readouterr().err.count("has finished already") == 2


def test_normandin(run_study, tmp_path):
    small = "ml.gaussians=1", "discrete.codewords=32", "model.context=monophone"
    run_study("normandin1994", "--only", "exponents_on_ml,nbest", *small, "train.fragments=0")
    ml, looped, nbest = (results(tmp_path / "runs" / name) for name in ("ml", "looped", "nbest"))
    for key in ("lm_weight", "word_penalty"):
        assert ml["ml"][key] == looped["final"][key] == nbest["final"][key]
    trained = metrics(tmp_path / "runs/looped")[-1]["exponent_energy"]
    assert str(trained) in (tmp_path / "runs/exponents_on_ml/config.toml").read_text()
    assert f"{trained:.2f}" in (tmp_path / "tables/exponents.md").read_text()
    lists = metrics(tmp_path / "runs/nbest", "discriminative")
    assert lists[0]["objective"] < lists[-1]["last_objective"] < 0


def test_valtchev(run_study, tmp_path):
    rows = run_study("valtchev1997", "--only", "g1,global", "ml.gaussians=1", *LAYOUT)
    assert "| ml.gaussians=1 |" in (tmp_path / "tables/test_wer.md").read_text()
    first, second = (metrics(tmp_path / "runs" / n, "discriminative") for n in ("g1", "global"))
    assert first[0]["objective"] == second[0]["objective"] < second[1]["objective"]
    assert rows["D for each phone converges faster than a global D"]["verdict"] != "not measured"
    row = (tmp_path / "tables/lattices.md").read_text().splitlines()[2]
    determinised, with_times, best, oracle = map(float, row.strip("| ").split("|"))
    assert 1 <= determinised < with_times and oracle <= best


def test_schlueter(run_study, tmp_path):
    rows = run_study("schlueter1998", "--only", "ebw4,lda4", "ml.gaussians=1", "features.dim=12")
    first, second = (metrics(tmp_path / "runs" / n, "discriminative") for n in ("lda4", "ebw4"))
    assert first[0]["objective"] == second[0]["objective"]
    rises = [lines[-1]["last_objective"] - lines[0]["objective"] for lines in (first, second)]
    measured = float(rows["Gradient descent and EBW converge alike"]["value"])
    assert measured == pytest.approx(rises[0] / rises[1], rel=1e-3)


def test_povey(run_study):
    rows = run_study("povey1999", "--only", "fd2,g9500")
    assert rows["Frame discrimination beats ML at 2 a state"]["verdict"] != "not measured"
    assert float(rows["Vector quantisation loses more"]["value"]) > 0
    lacking = rows["Roadmap loses almost nothing on 3.7% of 9,500 Gaussians"]["not_measured"]
    assert lacking.startswith("the corpus supports only")


def test_a_run_brings_in_those_that_it_builds_on():
    planned = study("schlueter1998").planned(False, "word_graph", [])
    assert list(planned) == ["lda4_ml", "lda4", "word_graph"]


def test_the_last_arms_of_schlueter_differ_only_in_their_competitors():
    planned = study("schlueter1998").planned(False, None, [])
    first, second = (apply(Settings(), planned[name]) for name in ("corrective", "word_graph"))
    assert first.update == second.update and first.train == second.train
