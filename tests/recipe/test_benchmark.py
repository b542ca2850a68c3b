"""The benchmark, without its peers. Nothing here asserts a time."""

import csv
import subprocess
import sys
from pathlib import Path

import pytest
from command_line import TINY, results

from experiments import benchmark
from experiments.speed.common_corpus import write_common_corpus
from experiments.speed.table import US, Row, at_equal_error, beside
from experiments.speed.timed_runs import in_own_process
from jaxmmi.errors import InputError
from jaxmmi.formats.audio import read_audio
from jaxmmi.formats.lexicon import read_lexicon
from jaxmmi.recipe.corpus.inputs import read_inputs
from jaxmmi.settings.overrides import apply
from jaxmmi.settings.schema import Settings


def test_the_timing_process_loads_nothing_that_would_swell_a_peers_memory():
    code = "import sys, experiments.benchmark; print(*sys.modules)"
    root = Path(benchmark.__file__).parents[1]
    loaded = set(subprocess.check_output([sys.executable, "-c", code], cwd=root, text=True).split())
    assert loaded & {"experiments", "jax", "numba", "matplotlib"} == {"experiments"}


def test_ratios_are_taken_turn_by_turn():
    ours, theirs = ([{"cpu_s": s} for s in seconds] for seconds in ((1, 4, 2), (3, 8, 10)))
    row, _ = beside(Row("work", US, ours), Row("work", "HTK", theirs))
    assert row.values("times_as_fast") == [3, 2, 5]


def test_a_peer_meets_our_cheapest_search_that_is_as_good():
    def ladder(system, *rungs):
        return [Row("work", system, [{"cpu_s": cpu, "wer": wer}]) for cpu, wer in rungs]

    theirs = ladder("Kaldi", (6, 35), (8, 29), (9, 28), (20, 29))
    rows = at_equal_error(ladder(US, (1, 40), (2, 30), (4, 29)), theirs, "wer")
    assert [row.values("over_ours") for row in rows[3:]] == [[3], [2], [], []]


def test_both_sides_get_the_same_speech(corpus, tmp_path):
    first = read_inputs(str(corpus), Settings())
    words = "".join(f"-1 {word.lower()}\n" for word in ("<s>", "</s>", *first.lexicon.words))
    count = len(first.lexicon.words) + 2
    (tmp_path / "lm").write_text(f"\\data\\\nngram 1={count}\n\n\\1-grams:\n{words}\n\\end\\\n")
    folder = tmp_path / "corpus"
    write_common_corpus(str(corpus), folder, apply(Settings(), {"data.lm": str(tmp_path / "lm")}))

    files = {"data.lm": str(folder / "lm.arpa"), "data.lexicon": str(folder / "dict/lexicon.txt")}
    second = read_inputs(str(folder), apply(Settings(), files))
    assert set(first.lexicon.words) <= set(second.lm.model.words)
    for split in ("train", "dev", "test"):
        before, after = (
            sorted((u.words, len(read_audio(u.audio, 16000))) for u in getattr(each.corpus, split))
            for each in (first, second)
        )
        assert before == after


def test_alone_it_says_so_and_writes_a_table_and_a_picture(corpus, finished, tmp_path, capfd):
    place = ["--corpus", str(corpus), "--out", str(tmp_path), "--part", "kernels", "--turns", "1"]
    assert benchmark.main([*place, *TINY]) == 0
    assert "No peer was timed." in capfd.readouterr().out
    assert results(tmp_path / "run")["final"]["test"] == results(finished)["final"]["test"]
    with (tmp_path / "kernels.csv").open() as file:
        shares = {r["setting"]: r["median"] for r in csv.DictReader(file) if r["figure"] == "share"}
    assert {"Statistics", "Scores by tile", "All scores, for the search"} < set(shares)
    assert "1" in shares.values()
    assert (tmp_path / "kernels.png").read_bytes().startswith(b"\x89PNG")
    assert benchmark.main([*place, *TINY, "seed=1"]) == 2
    assert "was made with other arguments" in capfd.readouterr().err


@pytest.mark.parametrize(("peer", "program"), [("htk", "HMMIRest"), ("kaldi", "gmm-latgen-faster")])
def test_a_peer_that_is_not_built_stops_it_before_any_work(peer, program, tmp_path, capsys):
    words = ["--corpus", "demo", "--out", str(tmp_path / "out"), f"--{peer}", str(tmp_path)]
    assert benchmark.main(words) == 2
    assert f"has no program {program}" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_fault_in_the_corpus_reaches_the_user_from_another_process(tmp_path):
    (tmp_path / "lexicon").write_text("WORD\n")
    with pytest.raises(InputError, match="lexicon, line 1: the word WORD has no phones; add"):
        in_own_process(read_lexicon, tmp_path / "lexicon")
