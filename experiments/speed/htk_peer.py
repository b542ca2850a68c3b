"""An iteration of HMMIRest and one of ours, in turns, from the same model and lattices."""

import gzip
import shutil
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from experiments.timed_runs import ITERATIONS_ALONE, JAXMMI, Figures, timed, timed_iterations
from jaxmmi.errors import InputError

_TURNS = 3


class Programs(NamedTuple):
    HMMIRest: str
    HHEd: str


def find_programs(folder: Path) -> Programs:
    def find(name: str) -> str:
        for place in (folder, folder / "bin", folder / "HTKTools"):
            if found := shutil.which(name, path=place.absolute()):
                return found
        raise InputError(f"has no program {name}, at its top or in bin/ or HTKTools/", folder)

    return Programs(*map(find, Programs._fields))


def _export(programs: Programs, run: Path, system: Path) -> None:
    """As HTK runs fastest: with a binary model, and lattices that need no filter."""
    shutil.rmtree(system, ignore_errors=True)
    options = "--stage", "ml", "--format", "htk", "--lattices"
    timed([*JAXMMI, "export", "--model", run, "--out", system, *options])
    for packed in system.glob("lat/*/*.gz"):
        packed.with_suffix("").write_bytes(gzip.decompress(packed.read_bytes()))
    for config in system.glob("config/*.cfg"):
        lines = config.read_text().splitlines(keepends=True)
        config.write_text("".join(line for line in lines if "HNETFILTER" not in line))
    (system / "new").mkdir()
    (system / "nothing.hed").touch()
    edit = "-B", "-H", "model.mmf", "-w", "binary.mmf", "nothing.hed", "tiedlist"
    timed([programs.HHEd, *edit], system)


def _their_iteration(programs: Programs, system: Path, criterion: str) -> Figures:
    data = "-S", "train.scp", "-q", "lat/num", "-r", "lat/den"
    model = "-B", "-H", "binary.mmf", "-u", "mvw", "-M", "new", "tiedlist"
    return timed([programs.HMMIRest, "-C", f"config/{criterion}.cfg", *data, *model], system)


def beside_htk(programs: Programs, corpus: str, out: Path, words: Sequence[str]) -> Figures:
    """Medians over the turns. Our first iteration, which packs and compiles, is given apart."""
    system, figures = out / "htk", {}
    shutil.rmtree(out / "turns", ignore_errors=True)
    _export(programs, out / "run", system)
    for criterion in ("mmi", "mpe"):
        settings, turns = [*words, *ITERATIONS_ALONE, f"criterion.name={criterion}"], []
        for turn in range(_TURNS):
            ours = timed_iterations(corpus, out / f"turns/{criterion}{turn}", out / "run", settings)
            theirs = _their_iteration(programs, system, criterion)
            turns.append(
                {f"htk_{name}": value for name, value in theirs.items()}
                | {f"our_{name}": ours[f"iteration_{name}"] for name in ("cpu_s", "wall_s")}
                | {"our_peak_mb": ours["peak_mb"], "our_first_cpu_s": ours["first_iteration_cpu_s"]}
                | {"speedup": theirs["cpu_s"] / ours["iteration_cpu_s"]}
            )
        for name in turns[0]:
            figures[f"{criterion}_{name}"] = statistics.median(turn[name] for turn in turns)
        for name, pick in (("least", min), ("most", max)):
            figures[f"{criterion}_speedup_{name}"] = pick(turn["speedup"] for turn in turns)
    return figures
