import re

import pytest

from jaxmmi.cli.closing import print_closing_table
from jaxmmi.evaluation.report import write_report
from jaxmmi.evaluation.scoring import score
from jaxmmi.evaluation.significance import compare
from jaxmmi.evaluation.summary import verdict

MARKUP = "<b>[red]$x^$&{0}"
METRICS = [
    *({"stage": "ml", "iteration": n, "objective": -60 - 9 / n} for n in range(1, 25)),
    *(
        {"stage": "discriminative", "iteration": n, "objective": -0.02 / n, "dev_wer": wer}
        for n, wer in enumerate([17, 13.5, 10, 11], 1)
    ),
]


def make_results(dev=(20, 10), test=(20, 10), synthetic=False, iteration=3):
    """Fifty two-word utterances, with so many errors before and after on each split."""
    references = {str(n): ("A", "B") for n in range(50)}
    speakers = {name: MARKUP if int(name) < 10 else "ann" for name in references}
    model = {"states": 300, "gaussians": 1100, "lm_weight": 12.0, "word_penalty": -2.5}
    quality = {"density": 41.5, "oracle_wer": 1.25, "oracle_ser": 4.0}
    text = {"perplexity": 99.0, "unknown_rate": 0.5}
    results = {
        "ml": dict(model),
        "final": model | {"iteration": iteration},
        "criterion": "mmi",
        "comparison": {},
        "improved": dev[1] < dev[0],
        "corpus": {
            "name": MARKUP,
            "synthetic": synthetic,
            "hours": 0.7,
            "utterances": 948,
            "speakers": 74,
            "unknown_words": {"ZEBRA": 2},
        },
        "lattices": {"numerator": quality, "denominator": quality},
        "language_model": {"order": 2, "dev": text, "test": text},
        "stages": {"features": {"cpu_s": 3, "wall_s": 2}, "ml": {"cpu_s": 40, "wall_s": 21.5}},
        "skipped": [{"id": MARKUP, "reason": f"{MARKUP} is empty"}],
    }
    for split, errors in {"dev": dev, "test": test}.items():
        systems = [references | {str(n): ("A", "X") for n in range(count)} for count in errors]
        results["ml"][split], results["final"][split] = (
            score(references, system, speakers) for system in systems
        )
        results["comparison"][split] = compare(references, *systems)
    return results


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
    assert re.search(pattern, verdict(make_results(**changes)))


def test_closing_table_fits_80_columns(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    results = make_results()
    large = {"substitutions": 12_345, "insertions": 1234, "deletions": 2345, "words": 123_456}
    results["final"]["test"] |= large
    print_closing_table(results)
    output = capsys.readouterr().out
    assert max(map(len, output.splitlines())) <= 80
    assert re.search(r"Test, MMI +10.00 +\S+ to \S+ +12,345 +1,234 +2,345 +123,456 +20.0", output)
    assert re.search(r"Denominator +41.5 +1.25 +4.0", output)
    assert "Utterances skipped: 1" in output


def test_page_is_right_repeatable_and_self_contained(tmp_path):
    for name in "ab":
        write_report(tmp_path / name, make_results(), METRICS, {"x": MARKUP, "y": None})
    page = (tmp_path / "a").read_text("utf-8")
    assert page == (tmp_path / "b").read_text("utf-8")
    assert page.count("<svg") == 3 and ">Chosen<" in page
    assert "<b>" not in page and "<td>&lt;b&gt;[red]$x^$&amp;{0}</td>" in page
    assert "<td>ann</td><td>80</td><td>10</td><td>12.50</td><td>0</td><td>0.00</td>" in page
    assert "<td>Total</td><td>43.0</td><td>23.5</td>" in page
    assert "<td>y</td><td>auto</td>" in page
    ids = re.findall(r' id="([^"]+)"', page)
    assert len(ids) == len(set(ids))
    links = re.findall(r'(?:href="|src="|url\()([^")]+)', page)
    assert set(links) <= {f"#{name}" for name in ids}


@pytest.mark.parametrize("charts", [0, 1, 2])
def test_page_with_parts_absent(tmp_path, charts):
    results = make_results()
    del results["lattices"]
    lines = [
        {"stage": stage, "iteration": 1, "objective": -1} for stage in ("ml", "discriminative")
    ]
    write_report(tmp_path / "page", results, lines[:charts], {})
    page = (tmp_path / "page").read_text("utf-8")
    assert page.count("<svg") == charts and "Lattice quality" not in page
