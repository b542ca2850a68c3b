"""The benchmark, without its peers. Nothing here asserts a time."""

import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from command_line import TINY, results

from experiments import benchmark
from experiments.speed import kaldi_recipes
from experiments.speed.commands import like_with_like
from experiments.speed.common_corpus import write_common_corpus
from experiments.speed.kaldi_peer import Kaldi
from experiments.speed.losses import differences, random_problem
from experiments.speed.resuming import alone_in, once
from experiments.speed.table import US, Row, at_equal_error, beside
from experiments.speed.timed_runs import Bench, by_heading, in_own_process, timed
from jaxmmi.errors import InputError
from jaxmmi.recipe.inputs import read_inputs
from jaxmmi.recipe.settings.overrides import apply
from jaxmmi.recipe.settings.schema import Settings
from jaxmmi.speech.formats.audio import read_audio
from jaxmmi.speech.formats.lexicon import read_lexicon
from jaxmmi.speech.formats.openfst import Acceptor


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


def test_each_stage_is_counted_under_its_heading():
    ml = {"features": 1, "ml": 2, "pronunciations": 4}
    later = {"fragments": 10, "a_new_stage": 20, "discriminative": 40}
    tests = {"adapt_test": 100, "ml_test": 200, "final_test": 400}
    stages = ml | later | tests | {"adapt_dev": 1000, "ml_dev": 2000, "ml_rescored_1": 4000}
    assert by_heading(sum(stages.values()) + 0.5, stages, dev_in_training=30) == {
        "training_cpu_s": 47.5,
        "ml_training_cpu_s": 7.5,
        "ml_decoding_cpu_s": 300,
        "final_decoding_cpu_s": 500,
    }


def test_only_equal_work_gets_a_ratio():
    ml = dict.fromkeys(("states", "gaussians", "ml_dev_wer", "ml_test_wer"), 1)
    ours = ml | {"cpu_s": 10, "training_cpu_s": 5, "ml_training_cpu_s": 2, "ml_decoding_cpu_s": 1}
    its = ml | {"cpu_s": 20, "training_cpu_s": 6, "ml_training_cpu_s": 6, "ml_decoding_cpu_s": 4}

    def ratios(ours):
        rows = like_with_like(Row("whole", US, [ours]), Row("whole", "Kaldi", [its]))
        return [row.values("times_as_fast") for row in rows if row.system == US]

    assert ratios(ours) == [[2], [3], [4]]
    assert ratios(ours | {"final_test_wer": 1}) == [[], [3], [4]]


def test_at_the_size_of_libri8h_the_adapted_recipe_is_the_standard_one(tmp_path):
    for name, lines in {"train/text": 2777, "dict/lexicon.txt": 21_000}.items():
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_text("".join(f"{n} A\n" for n in range(lines)))
    recipe = kaldi_recipes.speaker_adapted(tmp_path, states=2000, gaussians=15_000)
    script = " ".join(" ".join(s.commands) for s in (recipe.ml | recipe.evaluation).values())
    for words in ("train 500", "train 900", "2000 10000", "sat.sh 2500 15000", "fmllr.sh --nj"):
        assert words in script


def test_kaldi_keeps_a_finished_stage_and_cleans_an_interrupted_one(tmp_path):
    kaldi = Kaldi(tmp_path, [])
    first = kaldi_recipes.Stage("one", ["echo ran >> count"])
    second = kaldi_recipes.Stage("two", ["mkdir two", "test -e go_on"])
    figures = kaldi.stage(tmp_path, "first", first)
    with pytest.raises(InputError, match="Kaldi failed"):
        kaldi.stage(tmp_path, "second", second)
    (tmp_path / "go_on").touch()
    assert kaldi.stage(tmp_path, "first", first) == figures
    assert (tmp_path / "count").read_text() == "ran\n"
    kaldi.stage(tmp_path, "second", second)


def test_our_interrupted_run_starts_again_with_nothing_compiled(tmp_path, monkeypatch):
    bench, found = Bench("demo", tmp_path, [], turns=1), []

    def interrupted(command, folder, variables):
        folders = bench.run, Path(variables["JAX_COMPILATION_CACHE_DIR"])
        found.extend(each.exists() for each in folders)
        for each in folders:
            each.mkdir(exist_ok=True)
        raise InterruptedError

    monkeypatch.setattr("experiments.speed.timed_runs.timed", interrupted)
    for _ in range(2):
        with pytest.raises(InterruptedError):
            bench.whole_run(0)
    assert found == [False] * 4


def test_it_removes_neither_a_users_folder_nor_work_in_progress(tmp_path):
    (tmp_path / "run").mkdir()
    with pytest.raises(InputError, match="is not the benchmark's own"):
        once(tmp_path / "run", [], dict)
    with alone_in(tmp_path):
        timed(["bash", "-c", "sleep 5 &"], output=tmp_path / "printed")  # it outlives the benchmark
    with pytest.raises(InputError, match="is in use"), alone_in(tmp_path):
        pass


def test_a_numerator_is_a_whole_path_through_the_denominator():
    # It loops in state 0, and must then take one arc to state 1 and one to the final state.
    arcs = np.array([[0, 0, 0, 1], [0, 0, 1, 2], [0, 1, 2, 0]])
    graph = Acceptor(*arcs, np.array([-1.0, -2, -3, -4]), np.array([-np.inf, -np.inf, -5]))
    problem = random_problem(graph, batch=4, frames=3)
    assert problem.paths[:, 1:].tolist() == [[2, 3]] * 4
    _, _, label, weight, final = problem.numerators[0]
    assert (label[1:].tolist(), weight[1:].tolist()) == ([2, 0], [-3, -4])
    assert final.tolist() == [-np.inf, -np.inf, -np.inf, -5]
    with pytest.raises(InputError, match="no path of 1 arcs"):
        random_problem(graph, batch=4, frames=1)


def test_losses_are_compared_on_the_sequences_that_the_peer_had(tmp_path):
    losses, gradient = np.arange(4.0), np.arange(24.0).reshape(4, 3, 2)
    np.savez(tmp_path / "ours", losses=losses, gradient=gradient)
    np.savez(tmp_path / "its", losses=losses[:2] + [0, 2], gradient=gradient[:2] - 0.5)
    found = differences(tmp_path / "ours.npz", tmp_path / "its.npz")
    assert found == pytest.approx({"loss_difference": 2, "gradient_difference": 0.5})


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "--part run needs --corpus"),
        ("--part losses", "needs --denominator"),
        ("--corpus demo --k2 python", "are for --part losses"),
        ("--part losses --denominator graph.txt --k2 false", "cannot import k2"),
    ],
)
def test_a_part_says_what_it_lacks(words, message, tmp_path, capsys):
    assert benchmark.main(["--out", str(tmp_path / "out"), *words.split()]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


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


def test_alone_it_says_so_and_writes_a_table_and_a_picture(
    corpus, finished, tmp_path, capfd, monkeypatch
):
    # Its run takes the stages that it shares with ours, and need not compile from nothing.
    monkeypatch.setattr(
        Bench, "whole_run", lambda bench, _: bench.train(bench.run, "--from", str(finished))
    )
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
