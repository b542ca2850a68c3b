"""Tables and figures for a paper."""

import pytest
from command_line import jaxmmi
from made_up_runs import make_run, store

from jaxmmi.errors import InputError
from jaxmmi.recipe.reports.ranking import TableLayout, error_rates
from jaxmmi.recipe.reports.tables import Table, as_latex, as_markdown


def runs_of(*rows):
    return {
        str(n): [make_run(test=errors)._replace(settings={"by": by, "size": size, "seed": seed})]
        for n, (by, size, seed, errors) in enumerate(rows)
    }


RUNS = runs_of(
    ("mmi", 1, 0, (20, 10)),
    ("mmi", 1, 1, (20, 14)),
    ("mmi", 2, 0, (10, 11)),
    ("mpe", 1, 0, (20, 15)),
)


def test_settings_make_rows_and_columns_and_seeds_are_averaged():
    assert error_rates(RUNS, "test", TableLayout(["by"], ["size"])) == Table(
        ["by", "size=1", "size=2"],
        [
            ["ML", "20.00 ± 0.00", "10.00"],
            ["mmi", "12.00 ± 2.83 (40.0%)", "11.00 (−10.0%)"],
            ["ML", "20.00", ""],
            ["mpe", "15.00 (25.0%)", ""],
        ],
    )


def test_each_ml_model_gets_a_row_above_its_runs():
    rows = error_rates(RUNS, "test", TableLayout()).rows
    assert [row[0] for row in rows] == ["ML", "0", "1", "3", "ML", "2"] and rows[4][1] == "10.00"


@pytest.mark.parametrize(("rows", "message"), [("by", "differ in size"), ("sise", "is 'size'")])
def test_a_layout_that_cannot_hold_the_runs_is_refused(rows, message):
    with pytest.raises(InputError, match=message):
        error_rates(RUNS, "test", TableLayout([rows]))


def test_runs_with_different_own_parts_are_not_averaged():
    (run,) = RUNS["1"]
    other = run._replace(results=run.results | {"own_parts": {"criterion": "Capped()"}})
    with pytest.raises(InputError, match="differ in criterion"):
        error_rates({"a": RUNS["0"], "b": [other]}, "test", TableLayout(["by"]))


def test_a_users_text_stays_text():
    table = Table(["a|b", "c"], [["[x]\\input{y}_&\n", "<b>*1*"]])
    assert as_markdown(table, "$").splitlines() == [
        r"| a\|b | c |",
        "|---|---:|",
        r"| \[x\]\\input{y}\_\&\\n | \<b\>\*1\* |",
        "",
        r"\$",
    ]
    row = r"{[}x]\textbackslash{}input\{y\}\_\&\textbackslash{}n & "
    row += r"\textless{}b\textgreater{}{*}1{*} \\"
    assert row in as_latex(table, "%").splitlines() and r"\caption{\%}" in as_latex(table, "%")


@pytest.mark.parametrize(("suffix", "start"), [("pdf", b"%PDF"), ("png", b"\x89PNG")])
def test_the_command_writes_them(tmp_path, suffix, start):
    run = store(make_run(tmp_path / "run", synthetic=True))
    assert jaxmmi("report", run, "--export", tmp_path, "--figures", suffix) == 0
    assert "| run | 10.00 (50.0%) |" in (tmp_path / "tables/test_wer.md").read_text()
    assert "synthetic speech" in (tmp_path / "tables/dev_wer.tex").read_text()
    for name in ("objective", "dev_wer"):
        assert (tmp_path / f"figures/{name}.{suffix}").read_bytes().startswith(start)
    assert jaxmmi("report", run, "--rows", "seed") == 2
