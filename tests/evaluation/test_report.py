import re
from html import escape

import pytest
from command_line import jaxmmi
from hypothesis import given
from hypothesis import strategies as st
from made_up_runs import MARKUP, METRICS, make_run, store, with_diagnostics

from jaxmmi.cli.closing import print_closing_table
from jaxmmi.evaluation.mistakes import aligned, confusion_table
from jaxmmi.evaluation.report import write_report
from jaxmmi.evaluation.scoring import count_errors
from jaxmmi.evaluation.significance import compare, compare_pooled
from jaxmmi.evaluation.summary import verdict


def page_of(run, path):
    write_report(path, run)
    return path.read_text("utf-8")


@pytest.mark.parametrize(
    ("changes", "pattern"),
    [
        ({}, r"^MMI lowers .* 20.00% to 10.00%, removing 50.0% .* is significant .*0.002\)\.$"),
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


def test_repeating_a_comparison_adds_no_evidence():
    run = make_run(test=(20, 16))
    trial = run.references["test"], run.hypotheses["ml", "test"], run.hypotheses["final", "test"]
    assert compare_pooled([trial] * 3) == compare(*trial)
    assert compare(*trial)["p_value"] == pytest.approx(2 / 2**4, abs=0.005)


def test_runs_side_by_side(tmp_path, capsys, monkeypatch):
    """The first stands for a run of the first release, which kept no references."""
    old = store(make_run(tmp_path / "old/run", dev=(20, 12))._replace(references={}))
    new = store(make_run(tmp_path / "new/run", dev=(20, 2), test=(20, 13)))
    other = make_run(tmp_path / "other")
    other.hypotheses["final", "dev"].popitem()
    monkeypatch.chdir(tmp_path)
    assert jaxmmi("report", old, old, store(other), new) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[2:5]]
    assert rows[0][:4] == ["new/run", "2.00", "-10.00", "0.002"]
    assert rows[0][4:6] == ["13.00", "+3.00"] and float(rows[0][6]) == pytest.approx(0.25, abs=0.01)
    assert rows[1:] == [
        ["other", "10.00", "10.00", "+0.00", "1.000"],
        ["old/run", "12.00", "base", "10.00", "base"],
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
