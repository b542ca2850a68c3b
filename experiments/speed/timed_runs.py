"""The time and memory of whole commands, each in a process of its own.

A child's peak memory is never below its parent's, so the timing process imports no JAX or Numba.
"""

import multiprocessing
import os
import re
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple, TypeVar

from experiments.speed.resuming import is_timed, once
from experiments.speed.table import Figures
from jaxmmi.errors import InputError
from jaxmmi.recipe.reports.run import of_stage
from jaxmmi.recipe.runs.finished import read_run
from jaxmmi.speech.files import remove_folder

Value = TypeVar("Value")

JAXMMI = (sys.executable, "-m", "jaxmmi")
_ITERATIONS_ALONE = (
    "hypotheses.refresh=never",
    "train.evaluate_every=0",
    "diagnostics.gap_every=0",
)
_ML_STAGES = ("features", "shards", "ml", "pronunciations", "refinement")
# Any other stage is training, so a new one cannot go uncounted.
_EVALUATION_STAGE = re.compile(r".+_(dev|test|rescored_\d+)")


def _megabytes(peak: int) -> float:
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def own_peak() -> Figures:
    return {"peak_mb": _megabytes(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)}


def timed(
    command: Sequence[str | Path],
    folder: Path | None = None,
    variables: Mapping[str, str] = {},
    output: Path | None = None,
) -> Figures:
    """Time a command with all its children. The memory is that of the largest process."""
    with ExitStack() as files:
        stdout = files.enter_context(output.open("w")) if output else sys.__stderr__
        start = time.perf_counter()
        # It inherits the lock of `alone_in`, and no other file.
        process = subprocess.Popen(
            command, cwd=folder, env=os.environ | variables, stdout=stdout, close_fds=False
        )
        _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if status:
        raise InputError(f"this failed: {' '.join(map(str, command))}", folder)
    return {
        "cpu_s": usage.ru_utime + usage.ru_stime,
        "wall_s": time.perf_counter() - start,
        "peak_mb": _megabytes(usage.ru_maxrss),
    }


def in_own_process(work: Callable[..., Value], *arguments: object) -> Value:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


@contextmanager
def on_one_core() -> Iterator[None]:
    if not hasattr(os, "sched_setaffinity"):
        raise InputError("keeping a run to one core needs Linux")
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(allowed)])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


class Bench(NamedTuple):
    """What every part is given."""

    corpus: str
    out: Path
    words: Sequence[str]  # for `jaxmmi train`
    turns: int
    cold: bool = False

    @property
    def run(self) -> Path:
        """Name the first turn's run folder, whose models the other parts use."""
        return self.folder("run", 0)

    def folder(self, name: str, turn: int) -> Path:
        return self.out / (f"{name}-{turn + 1}" if turn else name)

    def train(self, run: Path, *words: str, variables: Mapping[str, str] = {}) -> Figures:
        asked = ["--corpus", self.corpus, *self.words, *words]
        command = [*JAXMMI, "train", "--out", str(run), *asked]
        return _parts(run, once(run, [self.cold, *asked], lambda: timed(command, None, variables)))

    def whole_run(self, turn: int) -> Figures:
        """A new corpus has new shapes, so each turn begins with nothing in JAX's cache."""
        return self.train(self.folder("run", turn), variables=self._caches(turn))

    def again_compiled(self) -> Figures:
        return self.train(self.out / "run-compiled", variables=self._caches(0))

    def _caches(self, turn: int) -> dict[str, str]:
        folder = self.folder("compiled", turn).absolute()
        if not is_timed(self.folder("run", turn)):
            remove_folder(folder)
        names = ["JAX_COMPILATION_CACHE_DIR", *["NUMBA_CACHE_DIR"] * self.cold]
        every_program = {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        return dict.fromkeys(names, str(folder)) | every_program

    def iteration(self, run: Path, *words: str) -> Figures:
        """Time the median iteration after the first, from the first run's model and lattices."""
        whole = self.train(run, "--from", str(self.run), *_ITERATIONS_ALONE, *words)
        if "iteration_cpu_s" not in whole:
            raise InputError("the first iteration compiles, so train.iterations must be 2 or more")
        kept = "peak_mb", "first_iteration_cpu_s", "later_compilations", "gaussians", "hours"
        times = {name: whole[f"iteration_{name}"] for name in ("cpu_s", "wall_s")}
        return times | {name: whole[name] for name in kept}


def by_heading(whole: float, stages: Mapping[str, float], dev_in_training: float) -> Figures:
    """CPU seconds from those of a whole run and of its stages. What is outside any stage, such as
    start-up and the report, counts as ML training."""
    evaluation = sum(cpu for name, cpu in stages.items() if _EVALUATION_STAGE.fullmatch(name))
    after_ml = sum(cpu for name, cpu in stages.items() if name not in _ML_STAGES)
    figures = {
        "training_cpu_s": whole - evaluation - dev_in_training,
        "ml_training_cpu_s": whole - after_ml,
    }
    for model in ("ml", "final"):
        if f"{model}_test" in stages:
            # The speakers' transforms are estimated once, and either model needs them.
            decoding = stages.get("adapt_test", 0) + stages[f"{model}_test"]
            figures[f"{model}_decoding_cpu_s"] = decoding
    return figures


def _parts(folder: Path, whole: Figures) -> Figures:
    results = (run := read_run(folder)).results
    cpu = {name: times["cpu_s"] for name, times in results["stages"].items()}
    iterations = of_stage(run.metrics, "discriminative")
    figures = whole | {f"{name}_cpu_s": seconds for name, seconds in cpu.items()}
    figures |= by_heading(whole["cpu_s"], cpu, sum(line.get("dev_cpu_s", 0) for line in iterations))
    figures |= {
        "hours": results["corpus"]["hours"],
        "states": results["ml"]["states"],
        "gaussians": results["ml"]["gaussians"],
    }
    if later := iterations[1:]:
        figures["iteration_cpu_s"] = statistics.median(line["cpu_s"] for line in later)
        figures["iteration_wall_s"] = statistics.median(line["wall_s"] for line in later)
        figures["first_iteration_cpu_s"] = iterations[0]["cpu_s"]
        figures["later_compilations"] = sum(line["compilations"] for line in later)
    for model in ("ml", "final") if "final_test" in cpu else ("ml",):
        decoding = figures[f"{model}_decoding_cpu_s"]
        figures[f"{model}_real_time"] = decoding / results["corpus"]["test_seconds"]
        figures[f"{model}_dev_wer"] = results[model]["dev"]["wer"]
        figures[f"{model}_test_wer"] = results[model]["test"]["wer"]
    return figures
