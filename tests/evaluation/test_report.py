import csv
import re
from html import escape

import pytest
from command_line import jaxmmi
from hypothesis import given
from hypothesis import strategies as st
from made_up_runs import MARKUP, METRICS, make_run, store, with_diagnostics

from jaxmmi.cli.closing import print_closing_table
from jaxmmi.recipe.reports.page import aligned, confusion_table
from jaxmmi.recipe.reports.ranking import compare_runs, point_name
from jaxmmi.recipe.reports.report import write_run_report, write_sweep_report
from jaxmmi.recipe.reports.run import verdict
from jaxmmi.speech.scoring import count_errors


def page_of(run, path):
    write_run_report(path, run)
    return path.read_text("utf-8")


@pytest.mark.parametrize(
    ("changes", "pattern"),
    [
        ({}, r"^MMI lowers .* 20.00% to 10.00%, removing 50.0% .* is significant .*0.002\)\. "),
        ({}, "over utterances, .* holds for these speakers only: .* has 2.$"),
        ({"voices": 10}, r"is not significant .*over 10 speakers, p = 0\.(49|50)\d\)\.$"),
        ({"voices": 50}, r"is significant .*over 50 speakers, p = 0\.002\)\.$"),
        ({"test": (20, 18)}, "removing 10.0% .* is not significant"),
        ({"test": (0, 10)}, "raises the test WER from 0.00% to 10.00%.* is significant"),
        ({"test": (0, 0)}, r"^MMI leaves the test WER at 0.00%\.$"),
        ({"dev": (20, 21)}, "^No discriminative iteration beat the ML model .*21.00%"),
        ({"dev": (5, 5), "test": (7, 7), "iteration": 0}, "^No .* the ML model's, 7.00%"),
        ({"synthetic": True}, "The speech is synthetic"),
    ],
)
def test_verdict(changes, pattern):
    assert re.search(pattern, verdict(make_run(**changes).results))


def test_closing_table_fits_80_columns(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    results = make_run().results
    large = {"substitutions": 12_345, "insertions": 1234, "deletions": 2345, "words": 123_456}
    results["final"]["test"] |= large
    print_closing_table(results)
    output = capsys.readouterr().out
    assert max(map(len, output.splitlines())) <= 80
    assert re.search(r"Test, MMI +10.00 +\S+ to \S+ +12,345 +1,234 +2,345 +123,456 +20.0", output)
    assert re.search(r"Denominator +41.5 +1.25 +4.0", output)
    assert "Utterances skipped: 1" in output


def test_page_is_right_repeatable_and_self_contained(tmp_path):
    page = page_of(make_run(), tmp_path / "a")
    assert page == page_of(make_run(), tmp_path / "b")
    assert page.count("<svg") == 3
    assert "<b>" not in page and f"<td>B → {escape(MARKUP)}</td><td>20</td><td>10</td>" in page
    assert "<td>ann</td><td>80</td><td>10</td><td>12.50</td><td>0</td><td>0.00</td>" in page
    assert "<td>Total</td><td>43.0</td><td>23.5</td>" in page
    assert "<td>y</td><td>auto</td>" in page
    assert "Better than ML" in page and "Worse than ML" not in page
    ids = re.findall(r' id="([^"]+)"', page)
    assert len(ids) == len(set(ids))
    links = re.findall(r'(?:href="|src="|url\()([^")]+)', page)
    assert set(links) <= {f"#{name}" for name in ids}


def test_every_metric_is_drawn_or_stated(tmp_path):
    page = page_of(make_run()._replace(metrics=with_diagnostics(METRICS)), tmp_path / "page")
    figures = dict(re.findall("<figcaption>(.*?)</figcaption>(.*?)</figure>", page, re.DOTALL))
    assert len(figures) == 3 + 12 + 2
    for title, lines in {
        "Approximation gap": 2,
        "Training WER, %": 3,
        "Variances: change in log volume": 3,
        "Codebook exponents": 2,
        "shares": 2,
    }.items():
        assert figures[title].count("<li>") == lines
    assert "The same throughout: steady = 0.25." in page


@pytest.mark.parametrize("charts", [0, 1, 2])
def test_page_with_parts_absent(tmp_path, charts):
    lines = [
        {"stage": stage, "iteration": 1, "objective": -1} for stage in ("ml", "discriminative")
    ]
    run = make_run(test=(0, 0))._replace(metrics=lines[:charts], settings={})
    run.results["lattices"].clear()
    run.results["ml"]["gaussians"] = 0
    page = page_of(run, tmp_path / "page")
    assert page.count("<svg") == charts and "<td>ML</td><td>300</td><td>none</td>" in page
    assert not re.search("Lattice quality|Diagnostics|confusions|Example", page)


def test_drift_is_told_on_the_page_and_the_terminal(tmp_path, capsys):
    run = make_run(tmp_path / "stale")
    run.results["drift_warning"] = "Gone stale."
    other = store(make_run(tmp_path / "fresh"))
    for runs in ([store(run)], [other, run.folder]):
        assert jaxmmi("report", *runs, "--out", tmp_path / "page") == 0
        assert "Gone stale." in capsys.readouterr().out
        assert re.search('class="warning".*Gone stale', (tmp_path / "page").read_text("utf-8"))


def test_confusions():
    references = {"1": "a b c", "2": "a b", "3": "c"}
    systems = {"one": {"1": "a x c", "2": "a x"}, "two": {"1": "a x c", "2": "a b b", "3": "c"}}

    def split(texts):
        return {name: text.split() for name, text in texts.items()}

    table = confusion_table(split(references), {name: split(s) for name, s in systems.items()})
    assert table.rows == [
        ["b → x", "2", "1"],
        ["(nothing) → b", "0", "1"],
        ["c → (nothing)", "1", "0"],
    ]


@given(st.lists(st.lists(st.sampled_from("abc"), max_size=6), min_size=2, max_size=4))
def test_alignment_keeps_every_word_and_shows_the_fewest_errors(sentences):
    columns = aligned(sentences[0], sentences[1:])
    for row, words in enumerate(sentences):
        assert [column[row] for column in columns if column[row]] == words
        wrong = sum(column[row] != column[0] for column in columns)
        assert wrong == count_errors(sentences[0], words)


@pytest.mark.parametrize(("voices", "differing"), [(0, 6), (25, 3), (10, 2)])
def test_repeating_a_comparison_adds_no_evidence(voices, differing):
    pair = make_run(test=(20, 20), voices=voices), make_run(test=(20, 14), voices=voices)
    assert compare_runs([pair] * 3, "test") == compare_runs([pair], "test")
    assert compare_runs([pair], "test")["p_value"] == pytest.approx(2 / 2**differing, abs=0.005)


def on_fold(run, fold):
    """The run, with development utterances that only that fold has."""

    def renamed(transcripts):
        return {f"{fold}-{name}": words for name, words in transcripts.items()}

    run.references["dev"] = renamed(run.references["dev"])
    run.hypotheses.update({(m, "dev"): renamed(run.hypotheses[m, "dev"]) for m in ("ml", "final")})
    return run


def test_folds_are_not_ranked_against_each_other(tmp_path, capsys):
    folds = [store(on_fold(make_run(tmp_path / f"f{n}", dev=(20, 9 - n)), n)) for n in range(3)]
    assert jaxmmi("report", *folds, "--out", tmp_path / "page") == 0
    said = capsys.readouterr().out
    assert [line.split()[:2] for line in said.splitlines()[2:5]] == [
        [f"f{n}", str(n + 1)] for n in range(3)
    ]
    assert "not ranked" in " ".join(said.split()) and "lowest" not in said
    assert "best on dev" not in (tmp_path / "page").read_text("utf-8")


def test_a_sweep_ranks_within_each_fold_and_by_the_mean_of_all(tmp_path):
    errors = {("a", 0): 9, ("a", 1): 2, ("b", 0): 7, ("b", 1): 3}
    points = {point_name(p): p for p in ({"x": x, "seed": seed} for x, seed in errors)}
    runs = {
        name: on_fold(make_run(tmp_path / name, dev=(20, count)), seed)
        for name, ((_, seed), count) in zip(points, errors.items(), strict=True)
    }
    assert [each.name for each in write_sweep_report(tmp_path, points, runs, {})] == ["x=b", "x=a"]
    with (tmp_path / "results.csv").open() as file:
        rows = [(row["dev_set"], row["x"], row["seed"]) for row in csv.DictReader(file)]
    assert rows == [("1", "b", "0"), ("1", "a", "0"), ("2", "a", "1"), ("2", "b", "1")]


def unscored(folder):
    run = make_run(folder)._replace(references={}, hypotheses={}, metrics=METRICS[:24])
    for part in ("ml", "final", "comparison", "language_model"):
        del run.results[part]["dev"], run.results[part]["test"]
    return run


def test_runs_that_held_nothing_out(tmp_path):
    page = page_of(unscored(tmp_path), tmp_path / "page")
    assert "there is no error rate" in page and not re.search("Test WER|Dev|nan", page)
    points = {f"data.held_out={x}": {"data.held_out": x} for x in (0, 0.1)}
    for other in (make_run, unscored):
        runs = dict(zip(points, (unscored(tmp_path / "a"), other(tmp_path / "b")), strict=True))
        assert len(write_sweep_report(tmp_path, points, runs, {})) == 2
        for name in ("report.html", "results.csv"):
            assert not re.search(r"\bnan\b", (tmp_path / name).read_text("utf-8"))


def test_a_final_model_that_is_the_ml_model_is_not_called_trained(tmp_path, capsys):
    run = make_run(tmp_path / "run", dev=(5, 5), test=(7, 7), iteration=0)
    run.results["rejected"] = {"iteration": 2, "dev_wer": 31.0, "model": "models/kept"}
    page = page_of(run, tmp_path / "page")
    assert re.search("clearly worse .*31.00% .* 5.00%.* final model is the ML .*models/kept", page)
    assert "Test WER, ML" in page and "Test WER, MMI" not in page and "Test, MMI" not in page
    runs = store(make_run(tmp_path / "other")), store(run)
    assert jaxmmi("report", *runs, "--out", tmp_path / "both") == 0
    assert "final model is the ML model, in: run." in " ".join(capsys.readouterr().out.split())


def test_speakers_shared_with_training_are_told():
    results = make_run().results
    results["corpus"]["shared_with_training"] = {"test": {"speakers": 2}}
    assert "The test set shares 2 of its speakers with training" in verdict(results)


def test_the_report_replaces_only_its_own_output(tmp_path, capsys):
    run = store(make_run(tmp_path / "run"))
    (tmp_path / "tables").mkdir()
    mine = tmp_path / "tables/test_wer.tex"
    mine.write_text("edited")
    for path, words in [
        (mine, ("--export", tmp_path)),
        *((p, ("--out", p)) for p in (mine, run / "results.json")),
    ]:
        before = path.read_bytes()
        assert jaxmmi("report", run, *words) == 2 and path.read_bytes() == before
        assert f"{path}: would be overwritten" in capsys.readouterr().err
    for page in 2 * [tmp_path / "page"]:
        assert jaxmmi("report", run, "--out", page) == 0


def test_runs_side_by_side(tmp_path, capsys, monkeypatch):
    """The first stands for a run of the first release, which kept no references."""
    old = store(make_run(tmp_path / "old/run", dev=(20, 12))._replace(references={}))
    new = store(make_run(tmp_path / "new/run", dev=(20, 2), test=(20, 13)))
    other = make_run(tmp_path / "other")
    other.hypotheses["final", "dev"].popitem()
    monkeypatch.chdir(tmp_path)
    assert jaxmmi("report", old, old, store(other), new) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[2:5]]
    assert rows[0].pop(1) == "1" and rows[0][:4] == ["new/run", "2.00", "-10.00", "0.002"]
    assert rows[0][4:6] == ["13.00", "+3.00"] and float(rows[0][6]) == pytest.approx(0.25, abs=0.01)
    assert rows[1:] == [
        ["old/run", "1", "12.00", "base", "10.00", "base"],
        ["other", "2", "10.00", "10.00", "+0.00", "1.000"],
    ]
    page = (tmp_path / "comparison.html").read_text("utf-8")
    assert '<a href="new/run/report.html">new/run</a>' in page
    assert f"{escape(MARKUP)}</td><td>10</td><td>13</td><td>10</td>" in page
    assert jaxmmi("report", old) == 0
    assert "no copy of the transcripts" in (old / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("results.json", None, "has not finished"),
        ("results.json", '{"format": 1}', "results.json: is damaged"),
        ("results.json", '{"format": 99}', "needs a newer jaxmmi"),
        ("metrics.jsonl", "\n[1]", "metrics.jsonl, line 2: is damaged"),
        ("hyp/ml.dev.txt", None, "ml.dev.txt: cannot be read"),
    ],
)
def test_report_of_a_broken_run(tmp_path, capsys, name, text, message):
    store(make_run(tmp_path))
    (tmp_path / name).write_text(text) if text else (tmp_path / name).unlink()
    assert jaxmmi("report", tmp_path) == 2
    assert message in capsys.readouterr().err
