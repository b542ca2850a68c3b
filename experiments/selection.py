"""Gaussian selection for frame discrimination, with a run's ML model and training speech.

loss      each selector's loss against the share that it scores, and how good the lists are
speed     Roadmap's time beside the exact form's, on synthetic models of several sizes
training  whole iterations of lattice MMI, the exact form and Roadmap
"""

import argparse
import io
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from experiments.speed.timed_runs import Bench
from jaxmmi.cli.main import exit_status
from jaxmmi.denominators.denominator import empty_counts
from jaxmmi.denominators.frame import FrameDenominator, FrameSums, ZeroMemory, log_priors
from jaxmmi.inference.batch import PackedLattices
from jaxmmi.inference.tiles import default_width
from jaxmmi.models.acoustic import AcousticModel, Emission
from jaxmmi.models.gaussians import GaussianMixtures, count_gaussians
from jaxmmi.recipe.reports.run import of_stage
from jaxmmi.recipe.runs.finished import read_run
from jaxmmi.speech.features.front_end import FRAMES_PER_SECOND
from jaxmmi.speech.files import write_bytes
from jaxmmi.speech.hypotheses.frame import HARMLESS_LOSS, SELECTORS, budget_for, widen
from jaxmmi.speech.packing.transcripts import pack_transcripts, state_path
from jaxmmi.speech.runtime.process import start_runtime
from jaxmmi.speech.runtime.timing import Stopwatch
from jaxmmi.speech.search.roadmap import Roadmap
from jaxmmi.speech.search.selector import ExactScoring, distances, shapes_of
from jaxmmi.studies.stored import training_sample
from jaxmmi.updates.splitting import grow

_SHARES = (0.01, 0.02, 0.03, 0.04, 0.05, 0.07, 0.1)
_NAMES = {"roadmap": "Roadmap", "divergence": "Roadmap by divergence", "vq": "Two-level VQ"}
_CHECKED_LISTS = 1000
_SIZES = (1000, 10_000, 77_000)
_STATES, _WIDEST = 1250, 12  # a synthetic model gains Gaussians in each state first, then states
_METHODS = {
    "lattice": (),
    "exact": ("hypotheses.name=frame", "frame.selection=exact"),
    "roadmap": ("hypotheses.name=frame", "frame.selection=roadmap"),
}


class Sample(NamedTuple):
    mixtures: GaussianMixtures
    occupancy: Float[np.ndarray, " states"]
    frames: Float[np.ndarray, "frames dim"]
    packed: PackedLattices  # the same frames, as one utterance

    @property
    def weights(self) -> ZeroMemory:
        return ZeroMemory(log_priors(self.occupancy))


def read_sample(run: Path, seconds: float) -> Sample:
    state, frames = training_sample(run)
    frames, hmms = frames[: max(round(seconds * FRAMES_PER_SECOND), 1)], state.tying.hmms
    zeros = np.zeros(len(frames), np.int32)
    any_path = state_path(zeros[:1], np.array([len(frames)]), zeros, hmms.states.shape[1])
    packed = pack_transcripts([frames], [any_path], hmms)
    return Sample(state.model.emission, state.occupancy, frames, packed)


def recall(roadmap: Roadmap) -> float:
    """Compute on a sample the share of the true nearest neighbours that the lists hold."""
    shapes, lists = shapes_of(roadmap.means, roadmap.variances, True), roadmap.nearest.other
    everyone, held = np.arange(roadmap.count), []
    for one in np.random.default_rng(1).permutation(everyone)[:_CHECKED_LISTS]:
        others = np.delete(everyone, one)
        true = others[np.argsort(distances(shapes, one, others))[: lists.shape[1]]]
        held.append(np.isin(true, lists[one]).mean())
    return float(np.mean(held))


def loss_against_share(sample: Sample, plot: Path | None) -> Iterator[str]:
    count = count_gaussians(sample.mixtures)
    exact = ExactScoring(sample.mixtures, sample.weights).log_likelihood(sample.frames)
    yield f"Loss in log-likelihood a frame: {count:,} Gaussians, {len(sample.frames):,} frames"
    yield f"{'Share scored':24}" + "".join(f"{share:9.0%}" for share in _SHARES)
    curves: dict[str, list[float]] = {}
    for name, label in _NAMES.items():
        selector, curves[label] = SELECTORS[name](sample.mixtures, sample.weights, count), []
        for share in _SHARES:
            selector.budget = budget_for(count, share)
            curves[label].append(exact - selector.log_likelihood(sample.frames))
        yield f"{label:24}" + "".join(f"{loss:9.4f}" for loss in curves[label])
        if name == "roadmap" and isinstance(selector, Roadmap):
            held, links = recall(selector), len(selector.roads.other) / count
    yield f"The lists hold {held:.2%} of the true nearest. A Gaussian has {links:.1f} roads."
    if plot:
        _plot(curves, count, plot)


def _plot(curves: dict[str, list[float]], gaussians: int, path: Path) -> None:
    figure = Figure((6, 3.6), layout="constrained")
    axes = figure.subplots()
    for (name, losses), marker in zip(curves.items(), "os^", strict=True):
        axes.semilogy(100 * np.array(_SHARES), losses, marker=marker, markersize=4, label=name)
    axes.axhline(HARMLESS_LOSS, color="grey", linestyle=":", label="The paper's harmless loss")
    axes.set(xlabel=f"Share of the {gaussians:,} Gaussians scored, %", ylabel="Loss a frame")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, fontsize="small", loc="lower left")
    image = io.BytesIO()
    figure.savefig(image, format=path.suffix[1:], dpi=100)
    write_bytes(path, image.getvalue())


def resized(sample: Sample, states: int, mix: int) -> Sample:
    """Make a larger, synthetic model: states repeat with shifted means and their main Gaussians."""
    count = sample.mixtures.num_states
    old, parent = grow(sample.mixtures, np.full(count, mix)), np.arange(states) % count
    heaviest = parent[:, None], np.argsort(-old.weights, axis=1)[parent, :mix]
    weights, means, variances = (x[heaviest] for x in (old.weights, old.means, old.variances))
    noise = np.random.default_rng(0).standard_normal(means.shape, np.float32)
    means += 0.3 * np.sqrt(variances) * noise * (np.arange(states) >= count)[:, None, None]
    mixtures = GaussianMixtures(weights / weights.sum(axis=1, keepdims=True), means, variances)
    return sample._replace(mixtures=mixtures, occupancy=sample.occupancy[parent])


@eqx.filter_jit
def _exact_statistics(weights: ZeroMemory, emission: Emission, packed: PackedLattices) -> tuple:
    emission, negative = emission.prepared(), jax.numpy.array([[0.0, 0.0], [0.0, 1.0]])
    total = empty_counts(AcousticModel(emission, negative), 2).emission
    aligned, sums = jax.numpy.zeros_like(packed.utterance), FrameSums(negative, 0 * negative)
    negligible = min(FrameDenominator.negligible, 0.1 / emission.num_states)
    return weights.accumulate(emission, total, packed, aligned, sums, default_width(), negligible)


def _cpu_seconds(work: Callable[[], object]) -> float:
    """Time a second call, which has nothing to compile."""
    for _ in range(2):
        stopwatch = Stopwatch()
        jax.block_until_ready(work())
    return stopwatch.read()["cpu_s"]


def speed(real: Sample, sizes: Sequence[int]) -> Iterator[str]:
    yield f"Synthetic models on {len(real.frames):,} real frames. The denominator's CPU µs a frame:"
    yield "Gaussians  Exact, in JAX  Exact, on the host  Roadmap  Its lists, s  Share    Loss"
    SELECTORS["roadmap"](resized(real, 50, 1).mixtures, real.weights, 1)  # compiles
    for size in sizes:
        mix = min(max(round(size / _STATES), 1), _WIDEST)
        mixtures, _, frames, packed = sample = resized(real, max(size // mix, 1), mix)
        count, negligible = count_gaussians(mixtures), FrameDenominator.negligible
        exact, stopwatch = ExactScoring(mixtures, sample.weights), Stopwatch()
        roadmap = SELECTORS["roadmap"](mixtures, sample.weights, budget_for(count, None))
        lists = stopwatch.read()["cpu_s"]
        loss = widen(roadmap, frames, exact.log_likelihood(frames))
        passes = [
            partial(_exact_statistics, sample.weights, mixtures, packed),
            *(partial(each.statistics, frames, negligible) for each in (exact, roadmap)),
        ]
        device, host, climb = (1e6 * _cpu_seconds(work) / len(frames) for work in passes)
        yield (
            f"{count:9,}{device:15.1f}{host:20.1f}{climb:9.1f}{lists:14.1f}"
            f"{roadmap.budget / count:7.1%}{loss:8.4f}"
        )


def training(
    corpus: str, donor: Path, out: Path, methods: Sequence[str], words: Sequence[str]
) -> Iterator[str]:
    """Each method's cost is that of its lattices, if any, and of its iterations."""
    yield "Method    CPU s  Of which lattices  Dev WER  Largest share  Worst loss"
    for name in methods:
        common = ["--from", str(donor), "train.iterations=4", "train.evaluate_every=0", *words]
        figures = Bench(corpus, out, common, turns=1).train(out / name, *_METHODS[name])
        run, lattices = read_run(out / name), figures.get("lattices_cpu_s", 0)
        iterations = of_stage(run.metrics, "discriminative")
        cost = lattices + sum(line["cpu_s"] for line in iterations)
        wer = run.results["final"]["dev"]["wer"]
        loss = max(line.get("selection_loss", 0) for line in iterations)
        share = max(line.get("share_scored", 1) for line in iterations)
        yield f"{name:8}{cost:7.0f}{lattices:19.0f}{wer:9.2f}{share:15.1%}{loss:12.4f}"


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.selection",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parts = parser.add_subparsers(dest="part", required=True)
    loss, timing, whole = (parts.add_parser(name) for name in ("loss", "speed", "training"))
    for part in (loss, timing, whole):
        part.add_argument("--run", required=True, type=Path, help="a run with its ML model")
    for part, seconds in ((loss, 160), (timing, 40)):
        part.add_argument("--seconds", type=float, default=seconds, help="of speech, up to a shard")
    loss.add_argument("--plot", type=Path, help="a .png or .svg file to write")
    timing.add_argument("--gaussians", type=int, nargs="+", default=_SIZES)
    whole.add_argument("--corpus", required=True)
    whole.add_argument("--out", required=True, type=Path)
    whole.add_argument("--method", choices=_METHODS, action="append", help="by default, all")
    whole.epilog = "Other arguments go to `jaxmmi train`: give those that made the run."
    arguments, words = parser.parse_known_args(argv)
    if words and arguments.part != "training":
        parser.error(f"unrecognized arguments: {' '.join(words)}")

    def lines() -> Iterator[str]:
        if arguments.part == "training":
            methods = arguments.method or list(_METHODS)
            return training(arguments.corpus, arguments.run, arguments.out, methods, words)
        start_runtime(1)
        sample = read_sample(arguments.run, arguments.seconds)
        if arguments.part == "speed":
            return speed(sample, arguments.gaussians)
        return loss_against_share(sample, arguments.plot)

    def show() -> None:
        for line in lines():
            print(line, flush=True)

    return exit_status(show)


if __name__ == "__main__":
    raise SystemExit(main())
