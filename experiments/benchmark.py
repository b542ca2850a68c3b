"""Time and memory, of whole commands. Run it on an otherwise idle machine.

run      a training run from audio to report, and what each part of it cost
methods  an iteration of each criterion, and one with fresh lattices, on that run's ML model
growth   the run at a tenth of the data and at all of it, with one model size
scale    a synthetic model and lexicon of the size that Valtchev et al. (1997) used
"""

import argparse
import os
import platform
from collections.abc import Sequence
from pathlib import Path

from experiments.htk_peer import beside_htk, find_programs
from experiments.timed_runs import ITERATIONS_ALONE, Figures, timed_iterations, timed_run
from jaxmmi.cli.main import exit_status

_METHODS = {
    "mmi": ("criterion.name=mmi",),
    "mce": ("criterion.name=mce",),
    "mpe": ("criterion.name=mpe",),
    "fresh": ("criterion.name=mmi", "hypotheses.refresh=always"),
}


def methods(corpus: str, out: Path, words: Sequence[str]) -> Figures:
    runs = {
        name: timed_iterations(corpus, out / name, out / "run", [*words, *ITERATIONS_ALONE, *own])
        for name, own in _METHODS.items()
    }
    figures = {"gaussians": runs["mmi"]["gaussians"]}
    for name, run in runs.items():
        figures[f"{name}_iteration_cpu_s"] = run["iteration_cpu_s"]
        figures[f"{name}_over_mmi"] = run["iteration_cpu_s"] / runs["mmi"]["iteration_cpu_s"]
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
    parser.add_argument("--htk", type=Path, metavar="DIR", help="also time HTK's programs in DIR")
    arguments, words = parser.parse_known_args(argv)

    def measure() -> None:
        corpus, out = arguments.corpus, arguments.out
        programs = arguments.htk and find_programs(arguments.htk)
        figures = timed_run(corpus, out / "run", words, arguments.cold)
        if arguments.part == "methods":
            figures = methods(corpus, out, words)
        elif arguments.part == "growth":
            figures = growth(corpus, out, words)
        elif arguments.part == "scale":
            from experiments.paper_scale import paper_scale

            figures = paper_scale(corpus, out / "run")
        if programs:
            figures |= beside_htk(programs, corpus, out, words)
        peers = "HTK was timed in turns with us." if programs else "No peer was timed."
        print(f"{platform.machine()}, {os.cpu_count()} cores. {peers}")
        for name, value in figures.items():
            print(f"{name:32}{value:12,.3f}")

    return exit_status(measure)


if __name__ == "__main__":
    raise SystemExit(main())
