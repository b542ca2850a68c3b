"""Whole commands: beside Kaldi, on one core, on a tenth of the data, and at their shortest."""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from experiments.speed.kaldi_peer import Kaldi
from experiments.speed.reopened import reopened
from experiments.speed.table import US, Figures, Row, beside
from experiments.speed.timed_runs import JAXMMI, Bench, in_own_process, on_one_core, timed
from jaxmmi.recipe.runs.finished import run_settings

_WHOLE = "Audio to a scored model"
_PRODUCTS = 200
# Each piece of a whole run has its CPU time, and then the figures to read beside it.
_PIECES = {
    "Audio to the ML model": ("ml_training_cpu_s", "states", "gaussians"),
    "Decoding the test set with the ML model": ("ml_decoding_cpu_s", "ml_dev_wer", "ml_test_wer"),
}


def whole_runs(bench: Bench, kaldi: Kaldi | None) -> list[Row]:
    ours, theirs = [], []
    for turn in range(bench.turns):
        ours.append(bench.whole_run(turn))
        if kaldi:
            adapted = run_settings(bench.run).features.adaptation == "fmllr"
            work = bench.folder("kaldi-sat" if adapted else "kaldi", turn)
            theirs.append(kaldi.whole_run(work, bench.run, adapted))
    row = Row(_WHOLE, US, ours)
    return like_with_like(row, Row(_WHOLE, "Kaldi", theirs)) if kaldi else [row]


def like_with_like(ours: Row, theirs: Row) -> list[Row]:
    """List two whole runs and the pieces that both have. Only equal work gets a ratio."""
    our_end, their_end = (
        "discriminative" if "final_test_wer" in row.names else "ML only" for row in (ours, theirs)
    )
    if our_end == their_end:
        rows = beside(ours.with_ratio("times_as_fast_training", theirs, "training_cpu_s"), theirs)
    else:
        rows = [ours._replace(setting=our_end), theirs._replace(setting=their_end)]
    for work, figures in _PIECES.items():
        if figures[0] in theirs.names:
            rows += beside(_piece(ours, work, *figures), _piece(theirs, work, *figures))
    return rows


def _piece(whole: Row, work: str, cpu: str, *others: str) -> Row:
    turns = [{"cpu_s": turn[cpu]} | {name: turn[name] for name in others} for turn in whole.turns]
    return Row(work, whole.system, turns)


def compiling(bench: Bench) -> list[Row]:
    first, again = bench.whole_run(0), bench.again_compiled()
    first["compiling_cpu_s"] = first["cpu_s"] - again["cpu_s"]
    return [Row(_WHOLE, US, [first]), Row(_WHOLE, US, [again], "compiled beforehand")]


def _plain_products() -> Figures:
    """Do work that divides perfectly, to show what the machine's cores give together."""
    import numpy as np
    from threadpoolctl import threadpool_limits

    square = np.ones((1024, 1024), np.float32)
    cpu, wall = time.process_time(), time.perf_counter()
    with threadpool_limits(1), ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        list(pool.map(lambda _: len(square @ square), range(_PRODUCTS)))
    return {"cpu_s": time.process_time() - cpu, "wall_s": time.perf_counter() - wall}


def _on_all_and_one(work: str, bench: Bench, measure: Callable[[Bench, int], Figures]) -> list[Row]:
    every, one = [], []
    for turn in range(bench.turns):
        every.append(measure(bench, turn))
        with on_one_core():
            one.append(measure(bench._replace(out=bench.out / "one-core"), turn))
    row, alone = Row(work, US, every, "all cores"), Row(work, US, one, "one core")
    return [row.with_ratio("times_as_fast_in_wall_time", alone, "wall_s"), alone]


def on_cores(bench: Bench) -> list[Row]:
    return [
        *_on_all_and_one(_WHOLE, bench, Bench.whole_run),
        *_on_all_and_one("Plain products", bench, lambda *_: in_own_process(_plain_products)),
    ]


def _shortest_recording(bench: Bench) -> str:
    with reopened(bench) as (job, _):
        shortest, _ = min(job.prepared.data.read("test", 0), key=lambda each: len(each[1]))
    return str(shortest.audio)


def start_up(bench: Bench) -> list[Row]:
    audio = in_own_process(_shortest_recording, bench)
    commands = {"--help": ["--help"], "decode": ["decode", "--model", str(bench.run), audio]}
    rows = []
    for name, words in commands.items():
        command, output = [*JAXMMI, *words], bench.out / "printed.txt"
        first, *later = (timed(command, output=output) for _ in range(bench.turns + 1))
        turns = [turn | {"first_wall_s": first["wall_s"]} for turn in later]
        rows.append(Row("Start-up", US, turns, name))
    return rows


def growth(bench: Bench) -> list[Row]:
    whole = bench.whole_run(0)
    same_model = "--config", str(bench.run / "config.toml"), f"data.hours={whole['hours'] / 10}"
    tenth = bench._replace(out=bench.out / "tenth", words=[*bench.words, *same_model]).whole_run(0)
    compared = ("hours", "gaussians", "training_cpu_s", "iteration_cpu_s", "peak_mb")
    whole |= {f"{name}_ratio": whole[name] / tenth[name] for name in compared}
    return [Row(_WHOLE, US, [whole], "all the data"), Row(_WHOLE, US, [tenth], "a tenth")]
