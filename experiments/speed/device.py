"""First contact with an accelerator: each kind of step is trained there and on the CPU.

Without one, the CPU stands in for it, with wide steps in the forms that a GPU would be given.
"""

import sys
import time
import traceback
from contextlib import nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from experiments.speed.problems import EXACT, FMLLR, NETWORK, PROBLEMS, as_on_a_gpu, iterate, opened
from experiments.speed.synthetic import Size
from experiments.speed.table import Figures, Row, Verdict
from experiments.speed.timed_runs import in_own_process
from jaxmmi.speech.runtime.process import start_runtime
from jaxmmi.speech.training.loop import Work

SIZE, SHARD_SECONDS = Size(gaussians=8, utterance_words=10), 20
_SHARDS = 32  # as many as an accelerator takes in a step
_FEW_SHARDS = 3  # for what is slow on a CPU: the exact graph, and standing in for an accelerator
_STAND_IN = "train.devices=1", "train.shards_per_step=2"
_TOLERANCES = {"objective": 1e-3, "statistics": 1e-3, "model": 1e-2}
# An accelerator rounds the factors of a network's products to as few as 8 bits. Rounding its
# first weights so changes the epoch's gradients and steps by a fifth. Unrelated ones differ by 1.4.
_NETWORK_TOLERANCES = {"objective": 1e-2, "statistics": 0.5, "model": 0.5}


class Trained(NamedTuple):
    arrays: dict[str, list[np.ndarray]]  # by the names of the tolerances
    times: Figures
    error: str = ""


def _floats(tree: PyTree) -> list[np.ndarray]:
    return [np.asarray(leaf) for leaf in jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array))]


def _train(name: str, work: Work) -> Trained:
    times = {}
    for figure in ("first_wall_s", "wall_s"):  # the first compiles
        start = time.perf_counter()
        result = iterate(work)
        times[figure] = time.perf_counter() - start
    change = _floats(result.model)
    if name != FMLLR:
        change = [new - old for new, old in zip(change, _floats(work.state.model), strict=True)]
    objectives = [np.array(v) for key, v in result.metrics.items() if key.endswith("objective")]
    # A network has no statistics, but its optimiser keeps means of its gradients.
    statistics = _floats(result.update_state if name == NETWORK else result.statistics)
    return Trained({"objective": objectives, "statistics": statistics, "model": change}, times)


class Side(NamedTuple):
    device: str
    stands_in: bool
    trained: dict[str, Trained]


def _shards(name: str, is_brief: bool) -> int:
    if name == NETWORK:  # its first minibatch has a learning rate of 0
        return _SHARDS
    return _FEW_SHARDS if is_brief or name == EXACT else _SHARDS


def train_each(folder: Path, is_reference: bool, is_brief: bool = False) -> Side:
    """Train on each problem. JAX chooses its device once, so this needs a process to itself."""
    if is_reference:
        jax.config.update("jax_platforms", "cpu")
    count, device, trained = start_runtime(), jax.devices()[0], {}
    stands_in = device.platform == "cpu" and not is_reference
    where = "the CPU's wide steps" if stands_in else f"{count} × {device.device_kind}"
    words = f"data.shard_seconds={SHARD_SECONDS}", *(_STAND_IN if stands_in else ())
    with as_on_a_gpu() if stands_in else nullcontext():
        for name in PROBLEMS:
            print(f"Training on {where}: {name}", file=sys.stderr)
            seconds = _shards(name, stands_in or is_brief) * SHARD_SECONDS
            try:
                with opened(name, SIZE, seconds, folder, words) as work:
                    trained[name] = _train(name, work)
            except Exception as error:  # the other steps may work, and that is worth knowing
                traceback.print_exc()
                cause = traceback.format_exception_only(error)[0].splitlines()[0]
                trained[name] = Trained({}, {}, f"FAILED on {where}: {cause}")
    return Side(where, stands_in, trained)


def difference(found: list[np.ndarray], expected: list[np.ndarray]) -> float:
    """Give the largest relative error of any array, in the Euclidean norm.

    An array that is tiny beside the others may be all rounding, and is measured against those.
    """
    if [*map(np.shape, found)] != [*map(np.shape, expected)]:
        return np.inf
    errors = [np.linalg.norm(np.float64(a) - b) for a, b in zip(found, expected, strict=True)]
    norms = np.array([np.linalg.norm(np.float64(each)) for each in expected])
    return float(np.max(errors / norms.clip(1e-3 * norms.max())))


def _compared(name: str, found: Trained, expected: Trained) -> tuple[Figures, str]:
    """Give the figures, and whatever is wrong."""
    if error := found.error or expected.error:
        return {}, error
    figures = found.times | {f"reference_{key}": value for key, value in expected.times.items()}
    figures["times_as_fast"] = expected.times["wall_s"] / found.times["wall_s"]
    faults = []
    for part, most in (_NETWORK_TOLERANCES if name == NETWORK else _TOLERANCES).items():
        if expected.arrays[part]:
            apart = difference(found.arrays[part], expected.arrays[part])
            figures[f"{part}_difference"] = apart
            if not apart <= most:  # NaN is a fault too
                faults.append(f"{part} by {apart:.1e}, where {most:g} is allowed")
    return figures, f"DIFFERS: {'; '.join(faults)}" if faults else ""


def first_contact(out: Path) -> Verdict:
    with TemporaryDirectory(dir=out) as folder:
        where, stood_in, found = in_own_process(train_each, Path(folder), False)
        reference, _, expected = in_own_process(train_each, Path(folder), True, stood_in)
    rows, lines, wrong = [], [f"On synthetic speech, {where} against {reference}:"], 0
    for name in PROBLEMS:
        figures, fault = _compared(name, found[name], expected[name])
        rows.append(Row(name, where, [figures]))
        lines.append(f"  {name:26}{fault or 'agrees'}")
        wrong += bool(fault)
    lines.append(f"{wrong} of {len(rows)} steps do not agree." if wrong else "Every step agrees.")
    if stood_in:
        lines.append("JAX found no accelerator, so none was tested.")
    return Verdict(rows, "\n".join(lines), not wrong)
