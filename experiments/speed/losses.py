"""The lattice-free MMI loss and its gradient on one core, in turns with k2."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

from experiments.speed.loss_problem import Problem
from experiments.speed.table import US, Figures, Row, beside
from experiments.speed.timed_runs import in_own_process, on_one_core, timed
from jaxmmi.errors import InputError
from jaxmmi.speech.formats.openfst import Acceptor, read_openfst

_ROOT = Path(__file__).absolute().parents[2]
_SHAPES = (32, 50), (32, 150)
_DEVIATION = 3.0  # flatter scores would leave k2's beam little to prune
_USUAL_BEAM, _NO_BEAM = 8, 10_000
_UNPRUNED_SEQUENCES = 2  # without a beam, k2 stores every arc on every frame


def find_k2(python: str) -> str:
    """Find a Python that has k2. A link is not followed, as that would leave its environment."""
    if not (found := shutil.which(python)):
        raise InputError("is not a program; --k2 takes a Python that has k2", python)
    tried = subprocess.run([found, "-c", "import k2"], capture_output=True, text=True)
    if tried.returncode:
        reason = tried.stderr.strip().rpartition("\n")[2]
        raise InputError(f"cannot import k2: {reason}", python)
    return str(Path(found).absolute())


def random_problem(graph: Acceptor, batch: int, frames: int) -> Problem:
    """Random scores, and random paths from the graph's start to any final state."""
    can_end, usable = graph.final > -np.inf, []
    for _ in range(frames):
        usable.append(can_end[graph.target] & (graph.weight > -np.inf))
        can_end = np.bincount(graph.source[usable[-1]], minlength=len(can_end)) > 0
    if not can_end[0]:
        raise InputError(f"the denominator has no path of {frames} arcs")
    random, paths = np.random.default_rng(0), np.empty((batch, frames), int)
    for path in paths:
        state = 0
        for frame, arcs in enumerate(reversed(usable)):
            path[frame] = random.choice(np.flatnonzero(arcs & (graph.source == state)))
            state = graph.target[path[frame]]
    scores = random.standard_normal((batch, frames, graph.label.max() + 1), np.float32)
    return Problem(*graph, paths=paths, scores=_DEVIATION * scores)


def _write_problems(denominator: Path, folder: Path, batch: int, frames: int) -> Figures:
    problem = random_problem(read_openfst(denominator, acceptor=False), batch, frames)
    folder.mkdir(parents=True, exist_ok=True)
    problem.write(folder / "batch.npz")
    few = slice(_UNPRUNED_SEQUENCES)
    problem._replace(paths=problem.paths[few], scores=problem.scores[few]).write(folder / "few.npz")
    labels = problem.scores.shape[2]
    return {"states": len(problem.final), "arcs": len(problem.source), "labels": labels}


def _timed_loss(python: str, module: str, problem: Path, result: Path, *words: object) -> Figures:
    command = [python, "-m", f"experiments.speed.{module}", problem, result, *words]
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    with on_one_core():
        whole = timed(list(map(str, command)), _ROOT, threads | {"JAX_PLATFORMS": "cpu"})
    with np.load(result) as found:
        times = {name: float(found[name]) for name in ("cpu_s", "start_up_cpu_s")}
    return times | {"peak_mb": whole["peak_mb"]}


def differences(ours: Path, theirs: Path) -> Figures:
    """Find the largest differences in loss and in gradient, over the sequences of `theirs`."""
    with np.load(ours) as own, np.load(theirs) as its:
        count = len(its["losses"])
        return {
            f"{name}_difference": float(np.abs(own[key][:count] - its[key]).max())
            for name, key in (("loss", "losses"), ("gradient", "gradient"))
        }


def _rows(
    denominator: Path, k2: str | None, out: Path, turns: int, batch: int, frames: int
) -> list[Row]:
    folder, work = out / f"{batch}x{frames}", f"Lattice-free MMI, {batch} x {frames}"
    # Large arrays stay out of this process, whose peak memory its children would inherit.
    sizes = in_own_process(_write_problems, denominator, folder, batch, frames)
    problem, own, its = folder / "batch.npz", folder / f"{US}.npz", folder / "k2.npz"
    ours, theirs = [], []
    for _ in range(turns):
        ours.append(_timed_loss(sys.executable, "our_loss", problem, own) | sizes)
        if k2:
            taken = _timed_loss(k2, "k2_loss", problem, its, _USUAL_BEAM)
            theirs.append(taken | in_own_process(differences, own, its))
    if not k2:
        return [Row(work, US, ours)]
    _timed_loss(k2, "k2_loss", folder / "few.npz", its, _NO_BEAM)
    exact = in_own_process(differences, own, its)
    return [
        *beside(Row(work, US, ours), Row(work, "k2", theirs, f"beam {_USUAL_BEAM}")),
        Row(work, "k2", [exact], f"no beam, {_UNPRUNED_SEQUENCES} sequences"),
    ]


def losses(denominator: Path, k2: str | None, out: Path, turns: int) -> list[Row]:
    folder = out.absolute() / "losses"
    return [row for shape in _SHAPES for row in _rows(denominator, k2, folder, turns, *shape)]
