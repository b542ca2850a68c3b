"""Time and memory, of whole commands. Run it on an otherwise idle machine.

run      a training run from audio to report, and what each part of it cost
methods  an iteration of each criterion, and one with fresh lattices, on that run's ML model
growth   the run at a tenth of the data and at all of it, with one model size
scale    a synthetic model and lexicon of the size that Valtchev et al. (1997) used
"""

import argparse
import json
import os
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from jaxmmi.cli.main import exit_status
from jaxmmi.errors import InputError
from jaxmmi.formats.versioned_json import read_json, write_json

Figures = dict[str, float]

_TRAINING_STAGES = ("features", "shards", "ml", "lattices", "discriminative")
_METHODS = {
    "mmi": "criterion.name=mmi",
    "mce": "criterion.name=mce",
    "mpe": "criterion.name=mpe",
    "fresh": "hypotheses.refresh=always",
}
_ITERATIONS_ALONE = (
    "criterion.name=mmi",
    "hypotheses.refresh=never",
    "train.evaluate_every=0",
    "diagnostics.gap_every=0",
)


def timed_run(corpus: str, run: Path, words: Sequence[str], cold: bool = False) -> Figures:
    """Train in a process of its own. A `cold` one has nothing compiled, and no demo corpus."""
    if (run / "benchmark.json").exists():
        return read_json(run / "benchmark.json")["figures"]
    if run.exists():
        raise InputError("holds part of a run, which would flatter the figures; remove it", run)
    command = [sys.executable, "-m", "jaxmmi", "train", "--corpus", corpus, "--out", str(run)]
    with TemporaryDirectory() as empty:
        caches = dict.fromkeys(("JAXMMI_CACHE", "NUMBA_CACHE_DIR"), empty) if cold else {}
        start = time.perf_counter()
        process = subprocess.Popen([*command, *words], env=os.environ | caches, stdout=sys.stderr)
        _, status, usage = os.wait4(process.pid, 0)
        wall = time.perf_counter() - start
    if status:
        raise InputError("this run failed", run)
    figures = {
        "cpu_s": usage.ru_utime + usage.ru_stime,
        "wall_s": wall,
        "peak_mb": usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10),
        **_parts(run),
    }
    write_json(run / "benchmark.json", {"figures": figures})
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
        figures["later_compilations"] = sum(line["compilations"] for line in later)
    for model in ("ml", "final") if iterations else ("ml",):
        figures[f"{model}_test_wer"] = results[model]["test"]["wer"]
        figures[f"{model}_real_time"] = cpu[f"{model}_test"] / results["corpus"]["test_seconds"]
    return figures


def methods(corpus: str, out: Path, words: Sequence[str]) -> Figures:
    common = ["--from", str(out / "run"), *words, *_ITERATIONS_ALONE]
    runs = {name: timed_run(corpus, out / name, [*common, own]) for name, own in _METHODS.items()}
    if "iteration_cpu_s" not in runs["mmi"]:
        raise InputError("the first iteration compiles, so train.iterations must be 2 or more")
    figures = {"gaussians": runs["mmi"]["gaussians"]}
    for name, run in runs.items():
        figures[f"{name}_iteration_cpu_s"] = run["iteration_cpu_s"]
        figures[f"{name}_over_mmi"] = run["iteration_cpu_s"] / runs["mmi"]["iteration_cpu_s"]
        figures[f"{name}_later_compilations"] = run["later_compilations"]
    return figures


def growth(corpus: str, out: Path, words: Sequence[str]) -> Figures:
    whole = timed_run(corpus, out / "run", words)
    same_model = ["--config", str(out / "run/config.toml"), f"data.hours={whole['hours'] / 10}"]
    tenth = timed_run(corpus, out / "tenth", [*words, *same_model])
    compared = ("hours", "gaussians", "training_cpu_s", "iteration_cpu_s", "peak_mb")
    figures = {f"tenth_{name}": tenth[name] for name in compared}
    return figures | {f"{name}_ratio": whole[name] / tenth[name] for name in compared}


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.benchmark",
        description=__doc__,
        epilog="Other arguments go to `jaxmmi train`. The parts share the run in OUT/run.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--corpus", required=True)
    parser.add_argument("--out", required=True, type=Path)
    parser.add_argument("--part", choices=("run", "methods", "growth", "scale"), default="run")
    parser.add_argument("--cold", action="store_true", help="start with empty caches")
    arguments, words = parser.parse_known_args(argv)

    def measure() -> None:
        corpus, out = arguments.corpus, arguments.out
        figures = timed_run(corpus, out / "run", words, arguments.cold)
        if arguments.part == "methods":
            figures = methods(corpus, out, words)
        elif arguments.part == "growth":
            figures = growth(corpus, out, words)
        elif arguments.part == "scale":
            from experiments.paper_scale import paper_scale

            figures = paper_scale(corpus, out / "run")
        print(f"{platform.machine()}, {os.cpu_count()} cores. No peer was timed.")
        for name, value in figures.items():
            print(f"{name:32}{value:12,.3f}")

    return exit_status(measure)


if __name__ == "__main__":
    raise SystemExit(main())
