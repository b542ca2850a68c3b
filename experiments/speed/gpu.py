"""Every step, compiled for an H100 that is not there, at its default width for a 16 GB card."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple
from unittest import mock

import jax

from experiments.speed.h100 import Compiled, compile_for_h100
from experiments.speed.hlo import Cost
from experiments.speed.problems import (
    EXACT,
    FMLLR,
    FMMI,
    LATTICE_FREE,
    NETWORK,
    PROBLEMS,
    as_on_a_gpu,
    iterate,
    opened,
)
from experiments.speed.synthetic import Size
from experiments.speed.table import US, Figures, Row, Verdict, as_text
from jaxmmi.inference.batch import BLOCK
from jaxmmi.speech.datasets import speakers
from jaxmmi.speech.features.front_end import FRAMES_PER_SECOND
from jaxmmi.speech.files import write_text
from jaxmmi.speech.packing.graphs import GRAPH_LANES
from jaxmmi.speech.training import network
from jaxmmi.speech.training.loop import Work
from jaxmmi.steps import fmmi, step
from jaxmmi.steps.summing import trace_sum
from jaxmmi.steps.width import bytes_needed, fitting_width

_MEMORY = int(0.75 * 16e9)  # what JAX takes of the card
# One shard gives a step its shapes. Phone n-grams and a network's tree need more speech to grow.
_SHARD_SECONDS, _MORE_SECONDS = 160, 3600


class Program(NamedTuple):
    name: str  # if its step has several
    trace: Callable[[int], jax.stages.Traced]  # at a width
    widest: int = 1


class _Caught(Exception):
    """The iteration has shown all its programs, and need not run them."""


def _sums(work: Work, names: list[str]) -> list[Program]:
    """Catch an iteration's passes over the batches."""
    found: list[Program] = []

    def catch(function: Any, batches: Any, devices: int | None) -> tuple:
        widest = batches.widest(function.model.encoder is not None)
        found.append(Program(names[len(found)], partial(trace_sum, function, batches, 1), widest))
        if len(found) == len(names):
            raise _Caught
        return function.zeros(), None

    with ExitStack() as stack, suppress(_Caught):
        for module in (step, fmmi):
            stack.enter_context(mock.patch.object(module, "sum_over_batches", catch))
        iterate(work)
    return found


def _minibatch(work: Work) -> list[Program]:
    with mock.patch.object(network, "_compiled_step") as compiled, suppress(_Caught):
        compiled.return_value.side_effect = _Caught
        iterate(work)
    trainer, static, *arrays = compiled.return_value.call_args.args
    real = partial(network._compiled_step(*compiled.call_args.args), trainer, static)
    return [Program("", lambda _: jax.jit(real, donate_argnums=0).trace(*arrays))]


def _transforms(work: Work) -> list[Program]:
    """Run fMLLR, which is quick, and see what it gives each of its compiled functions."""
    jitted = {name: f for name, f in vars(speakers).items() if isinstance(f, jax.stages.Wrapped)}
    spies = {name: mock.Mock(wraps=function) for name, function in jitted.items()}
    with mock.patch.multiple(speakers, **spies):
        iterate(work)
    called = {name: jitted[name].trace(*s.call_args.args) for name, s in spies.items() if s.called}
    return [
        Program(name.strip("_").replace("_", " "), partial(lambda traced, _: traced, traced))
        for name, traced in called.items()
    ]


def programs(name: str, work: Work) -> list[Program]:
    """List the programs that work on frames in an iteration of one of the `PROBLEMS`."""
    if name in (NETWORK, FMLLR):
        return _minibatch(work) if name == NETWORK else _transforms(work)
    return _sums(work, ["statistics", "gradient", "ML statistics"] if name == FMMI else [""])


def _at_default_width(program: Program) -> tuple[int, Compiled]:
    compiled = cache(lambda width: compile_for_h100(program.trace(width)))
    width = fitting_width(program.widest, _MEMORY, lambda n: bytes_needed(compiled(n).memory))
    return width, compiled(width)


def _of_denominator(cost: Cost, lanes: int) -> Figures:
    """Measure a frame of the passes over a shared graph, forward and back.

    Each is a loop over blocks of frames. The numerators' passes are too, but move far less.
    """
    passes = (loop.turn for loop in cost.loops if loop.turn.loops)
    blocks = sorted(passes, key=lambda turn: turn.bytes)[-2:]
    return {
        "denominator_launches_a_frame": sum(each.launches for each in blocks) / BLOCK,
        "denominator_mb_a_frame": sum(each.bytes for each in blocks) / BLOCK / lanes / 1e6,
        "denominator_scatters_in_scans": sum(each.scatters_in_loops for each in blocks),
    }


def _traffic(name: str, cost: Cost, width: int) -> Figures:
    if name in (LATTICE_FREE, EXACT):  # the data decide how many blocks there are
        return _of_denominator(cost, width * GRAPH_LANES)
    if name in (NETWORK, FMLLR):
        return {"launches": cost.launches, "mb": cost.bytes / 1e6}
    frames = width * _SHARD_SECONDS * FRAMES_PER_SECOND
    return {"launches": cost.launches, "mb_a_frame": cost.bytes / frames / 1e6}


def _compiled(name: str, folder: Path) -> Iterator[tuple[Row, Compiled]]:
    seconds = _MORE_SECONDS if name in (LATTICE_FREE, NETWORK) else _SHARD_SECONDS
    with as_on_a_gpu(), opened(name, Size(), seconds, folder, ["train.devices=1"]) as work:
        for program in programs(name, work):
            start = time.process_time()
            width, compiled = _at_default_width(program)
            figures = {
                "width": width,
                "temporary_gb": compiled.temporary_bytes / 1e9,
                "all_gb": compiled.all_bytes / 1e9,
                **_traffic(name, compiled.cost, width),
                "scatters_in_loops": compiled.cost.scatters_in_loops,
                "compiling_cpu_s": time.process_time() - start,
            }
            yield Row(name, US, [figures], program.name), compiled


def compile_steps(out: Path) -> Verdict:
    """Measure each step, and list its loops in OUT/gpu.txt."""
    jax.config.update("jax_platforms", "cpu")
    rows, outlines = [], []
    with TemporaryDirectory(dir=out) as folder:
        for name in PROBLEMS:
            print(f"Compiling: {name}", file=sys.stderr)
            for row, compiled in _compiled(name, Path(folder)):
                rows.append(row)
                outlines.append(f"{as_text([row])}\n{compiled}")
                write_text(out / "gpu.txt", "".join(outlines))
    large = dict.fromkeys(row.work for row in rows if row.median("all_gb") * 1e9 > _MEMORY)
    text = f"Too large for 16 GB: {', '.join(large)}." if large else "Every step fits 16 GB."
    return Verdict(rows, f"Compiled, not run. {text}\nLoops: {out / 'gpu.txt'}", not large)
