"""The time and memory of whole commands, each in a process of its own."""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from jaxmmi.errors import InputError
from jaxmmi.formats.versioned_json import read_json, write_json

Figures = dict[str, float]

JAXMMI = (sys.executable, "-m", "jaxmmi")
ITERATIONS_ALONE = (
    "hypotheses.refresh=never",
    "train.evaluate_every=0",
    "diagnostics.gap_every=0",
)
_TRAINING_STAGES = ("features", "shards", "ml", "lattices", "discriminative")


def timed(
    command: Sequence[str | Path], folder: Path | None = None, variables: Mapping[str, str] = {}
) -> Figures:
    start = time.perf_counter()
    process = subprocess.Popen(command, cwd=folder, env=os.environ | variables, stdout=sys.stderr)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise InputError(f"this failed: {' '.join(map(str, command))}")
    return {
        "cpu_s": usage.ru_utime + usage.ru_stime,
        "wall_s": time.perf_counter() - start,
        "peak_mb": usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10),
    }


def timed_run(corpus: str, run: Path, words: Sequence[str], cold: bool = False) -> Figures:
    """Train, unless this run is timed already. A `cold` one has nothing compiled or cached."""
    if (run / "benchmark.json").exists():
        return read_json(run / "benchmark.json")["figures"]
    if run.exists():
        raise InputError("holds part of a run, which would flatter the figures; remove it", run)
    command = [*JAXMMI, "train", "--corpus", corpus, "--out", str(run), *words]
    with TemporaryDirectory() as empty:
        caches = dict.fromkeys(("JAXMMI_CACHE", "NUMBA_CACHE_DIR"), empty) if cold else {}
        figures = timed(command, variables=caches) | _parts(run)
    write_json(run / "benchmark.json", {"figures": figures})
    return figures


def timed_iterations(corpus: str, run: Path, donor: Path, words: Sequence[str]) -> Figures:
    """A run on the donor's ML model and lattices, for the cost of its later iterations."""
    figures = timed_run(corpus, run, ["--from", str(donor), *words])
    if "iteration_cpu_s" not in figures:
        raise InputError("the first iteration compiles, so train.iterations must be 2 or more")
    return figures


def _parts(run: Path) -> Figures:
    results = read_json(run / "results.json")
    cpu = {name: times["cpu_s"] for name, times in results["stages"].items()}
    lines = map(json.loads, (run / "metrics.jsonl").read_text().splitlines())
    iterations = [line for line in lines if line["stage"] == "discriminative"]
    evaluation = sum(line.get("dev_cpu_s", 0) for line in iterations)
    figures = {f"{name}_cpu_s": seconds for name, seconds in cpu.items()} | {
        "training_cpu_s": sum(cpu.get(name, 0) for name in _TRAINING_STAGES) - evaluation,
        "hours": results["corpus"]["hours"],
        "gaussians": results["ml"]["gaussians"],
    }
    if later := iterations[1:]:
        figures["iteration_cpu_s"] = statistics.median(line["cpu_s"] for line in later)
        figures["iteration_wall_s"] = statistics.median(line["wall_s"] for line in later)
        figures["first_iteration_cpu_s"] = iterations[0]["cpu_s"]
        figures["later_compilations"] = sum(line["compilations"] for line in later)
    for model in ("ml", "final") if iterations else ("ml",):
        figures[f"{model}_test_wer"] = results[model]["test"]["wer"]
        figures[f"{model}_real_time"] = cpu[f"{model}_test"] / results["corpus"]["test_seconds"]
    return figures
