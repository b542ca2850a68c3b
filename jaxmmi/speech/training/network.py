"""Training a network by lattice-free MMI (Povey et al., 2016): plain optax on `lf_mmi_loss`.

`ChunkLoss` and `train_step` are the example to copy for a training loop of your own. The rest
divides minibatches among devices, and saves checkpoints within an epoch.
"""

import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxmmi.criteria.criterion import Criterion, accuracy_name, needs_accuracy
from jaxmmi.criteria.mutual_information import MMI
from jaxmmi.denominators.denominator import state_units
from jaxmmi.errors import InputError
from jaxmmi.inference.graph import Graph
from jaxmmi.inference.sequence_losses import lf_mmi_loss, log_total
from jaxmmi.models.acoustic import AcousticModel, Scalar, Tensor, encode_padded
from jaxmmi.models.tdnn import OutputLayer
from jaxmmi.speech.files import remove_folder
from jaxmmi.speech.hypotheses.chunks import ChunkedSpeech, Chunks, Epoch
from jaxmmi.speech.runtime.checkpoints import read_checkpoint, save_checkpoint, with_arrays
from jaxmmi.speech.runtime.hosts import (
    Device,
    chosen_devices,
    host_count,
    host_number,
    on_any_host,
    on_first_host,
    seen_by_all,
)
from jaxmmi.speech.runtime.progress import track
from jaxmmi.speech.runtime.stopping import must_stop, stop_if_asked
from jaxmmi.steps.step import Result, check_finite
from jaxmmi.steps.summing import CALLS_IN_FLIGHT, DEVICE_AXIS, count_local, replicate
from jaxmmi.updates.optimiser import Optimiser, sparing_frozen
from jaxmmi.updates.update import Chain, Update

CHECKPOINT_SECONDS = 60.0
_LEAST_CHUNKS = 16  # for each device of a split CPU. Its other cores help with their products


class LossTerms(NamedTuple):
    """What is logged of the loss. Each is a sum over some chunks."""

    objective: Float[Tensor, ""]  # MMI, which is minus the loss without its regularisers
    cross_entropy: Float[Tensor, ""]
    outputs: Float[Tensor, ""]  # how many the chunks with a path have
    lost: Float[Tensor, ""]  # how many chunks had no path


class ChunkLoss(eqx.Module):
    """Lattice-free MMI on chunks of speech, with the regularisers of Povey et al. (2016).

    Attributes:
        denominator: The phone n-gram's graph, from `chunk_denominator`.
        units: Each state's unit, such as its phone, or None if there is no boost.
        boost: b of boosted MMI. An output in the aligned state's unit scores so much less.
        cross_entropy: The weight of the second head's loss.
        output_penalty: The weight of half the sum of the squared scores.
    """

    denominator: Graph
    units: Int[Tensor, " states"] | None
    boost: Scalar
    cross_entropy: Scalar
    output_penalty: Scalar

    def __call__(
        self, model: AcousticModel[OutputLayer], chunks: Chunks, keys: PRNGKeyArray
    ) -> tuple[Float[Array, ""], LossTerms]:
        """Sum the loss over the chunks. Each has its own random key, for dropout."""
        assert model.encoder is not None
        lengths = -(-jnp.asarray(chunks.frames) // model.encoder.stride)
        # An empty chunk could give NaN, which a weight of 0 would not hide from the gradient.
        frames = jnp.maximum(chunks.frames, 1)
        encoded = encode_padded(model.encoder, chunks.features, frames, chunks.speakers, keys)
        within = (jnp.arange(encoded.shape[1]) < lengths[:, None])[..., None]
        outputs = scores = jnp.where(within, model.emission.head(0, encoded), 0)
        if self.units is not None:
            units = jnp.asarray(self.units)
            scores -= self.boost * (units == units[chunks.aligned][..., None])

        # The denominator reads the states' columns, and the numerator those that follow them.
        columns = jnp.concatenate([scores, phone_scores(scores, chunks)], axis=2)
        numerator = phone_chain(chunks, first_label=scores.shape[2])
        losses = lf_mmi_loss(columns, lengths, numerator, self.denominator)
        has_path = losses != jnp.inf
        mmi = jnp.where(has_path & (lengths > 0), losses, 0).sum()

        # The gradient of a log total is the posteriors, and the numerator's are the targets.
        def numerator_total(scores: Array) -> Array:
            return log_total(phone_scores(scores, chunks), lengths, phone_chain(chunks)).sum()

        targets = jax.grad(numerator_total)(jax.lax.stop_gradient(scores))
        cross_entropy = -(targets * jax.nn.log_softmax(model.emission.head(1, encoded))).sum()

        squares = jnp.square(outputs).sum()
        loss = mmi + self.cross_entropy * cross_entropy + self.output_penalty * squares / 2
        counted = jnp.float32((lengths * has_path).sum())
        lost = jnp.float32((~has_path & (lengths > 0)).sum())
        return loss, LossTerms(-mmi, cross_entropy, counted, lost)


def phone_scores(
    scores: Float[Array, "chunks outputs states"], chunks: Chunks
) -> Float[Array, "chunks outputs 2*phones"]:
    """Pick out the scores of each chunk's own phones. They are -inf outside a phone's times.

    Column 2n is for the first output of the chunk's phone n, and includes its n-gram weight.
    Column 2n + 1 is for its later outputs. So one `phone_chain` is every chunk's numerator.
    """
    count, phones = chunks.weight.shape
    own = jnp.take_along_axis(scores, jnp.reshape(chunks.states, (count, 1, -1)), axis=2)
    own = own.reshape(count, -1, phones, 2).at[..., 0].add(chunks.weight[:, None])
    time = jnp.arange(scores.shape[1])[:, None]
    allowed = (chunks.earliest[:, None] <= time) & (time < chunks.latest[:, None])
    return jnp.where(allowed[..., None], own, -jnp.inf).reshape(count, -1, 2 * phones)


def phone_chain(chunks: Chunks, first_label: int = 0) -> Graph:
    """Make the graph that takes the columns of `phone_scores` in order, and may stop anywhere."""
    phone = np.arange(chunks.weight.shape[1])
    return Graph.from_arcs(
        source=np.r_[phone, phone + 1],
        target=np.r_[phone + 1, phone + 1],
        label=first_label + np.r_[2 * phone, 2 * phone + 1],
        weight=np.zeros(2 * len(phone)),
        final=np.zeros(len(phone) + 1),
    )


class Progress(NamedTuple):
    """All that the rest of an epoch depends on. Checkpoints name its arrays by these fields."""

    model: AcousticModel
    update_state: optax.OptState
    sums: LossTerms


class Minibatch(NamedTuple):
    """One device's chunks of a minibatch."""

    chunks: Chunks
    numbers: Int[Tensor, " chunks"]  # each gives its chunk a key, whichever device it goes to
    key: Int[Tensor, " key"]


def train_step(
    trainer: "NetworkTrainer",
    static: AcousticModel,
    progress: Progress,
    loss: ChunkLoss,
    minibatch: Minibatch,
) -> tuple[Progress, Float[Array, ""]]:
    """Take one step down the loss's gradient, and give the objective before it.

    It runs under `pmap`. `static` is the part of the model that is not arrays.
    """
    model, state, sums = progress
    key = jax.random.wrap_key_data(jnp.asarray(minibatch.key))
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, minibatch.numbers)

    def loss_of(parameters: dict[str, PyTree]) -> tuple[Array, LossTerms]:
        return loss(
            eqx.combine(_with_parameters(model, parameters), static), minibatch.chunks, keys
        )

    parameters = trainer.parameters(model)
    gradient, terms = jax.lax.psum(jax.grad(loss_of, has_aux=True)(parameters), DEVICE_AXIS)
    gradient = jax.tree.map(lambda each: each / jnp.maximum(terms.outputs, 1), gradient)
    steps, state = trainer.optimiser.update(gradient, state, parameters)
    model = _with_parameters(
        model, optax.apply_updates(parameters, sparing_frozen(steps, gradient))
    )
    return Progress(model, state, jax.tree.map(jnp.add, sums, terms)), terms.objective


def _with_parameters(model: AcousticModel, parameters: dict[str, PyTree]) -> AcousticModel:
    parts = {name: eqx.combine(new, getattr(model, name)) for name, new in parameters.items()}
    return replace(model, **parts)


@cache
def _compiled_step(devices: tuple[Device, ...]) -> Callable:
    return jax.pmap(
        train_step,
        DEVICE_AXIS,
        devices=devices,
        static_broadcasted_argnums=(0, 1),
        donate_argnums=2,
    )


@dataclass(frozen=True, eq=False)
class NetworkTrainer:
    """Runs `train_step` over an epoch's minibatches. `network_step` describes the fields."""

    criterion: Criterion
    optimiser: optax.GradientTransformation
    trained: tuple[str, ...]  # "emission", "encoder" or both
    cross_entropy: float
    output_penalty: float
    devices: int | None

    def parameters(self, model: AcousticModel) -> dict[str, PyTree]:
        """Pick out the arrays to train."""
        return {n: eqx.filter(getattr(model, n), eqx.is_inexact_array) for n in self.trained}

    def init(self, model: AcousticModel) -> optax.OptState:
        """Give the optimiser's state before the first step."""
        return self.optimiser.init(self.parameters(model))

    def iterate(
        self,
        model: AcousticModel,
        state: PyTree,
        batches: Epoch,
        key: PRNGKeyArray | None = None,
        minibatches: None = None,
    ) -> Result:
        """Train for one epoch, going on from any checkpoint within it."""
        before = self._objective(model, state, batches.speech)
        start = Progress(model, state, LossTerms(*np.zeros(4, np.float32)))
        model, state, sums = self._epoch(start, batches, jax.random.key(0) if key is None else key)
        outputs = max(float(sums.outputs), 1)
        metrics = {
            "objective": before,
            "running_objective": float(sums.objective) / outputs,
            "cross_entropy": float(sums.cross_entropy) / outputs,
            "chunks_without_path": int(sums.lost),
        }
        return Result(model, state, metrics)

    def evaluate(self, model: AcousticModel, batches: Epoch, key: Any = None) -> float:
        """Give the objective that an epoch from this model would log."""
        return self._objective(model, self.init(model), batches.speech)

    def _objective(self, model: AcousticModel, state: PyTree, speech: ChunkedSpeech) -> float:
        """Measure the objective per output, on the same minibatch in every epoch.

        It takes a step and throws the update away, which saves compiling a program without one.
        """
        run = _Run(self, Progress(model, state, LossTerms(*np.zeros(4, np.float32))), speech)
        run.train(speech.cut(speech.shards[:4], (0, 0), 1), jax.random.key(0), 0)
        sums = run.read().sums
        return float(sums.objective) / max(float(sums.outputs), 1)

    def _epoch(self, start: Progress, epoch: Epoch, key: PRNGKeyArray) -> Progress:
        speech, done = epoch.speech, np.array(0)
        folder = speech.folder / f"within-{epoch.number}"
        on_first_host(remove_folder, speech.folder / f"within-{epoch.number - 1}")
        if stored := seen_by_all(read_checkpoint(folder)):
            start, done = with_arrays((start, done), stored.arrays)
        run, saved, first = _Run(self, start, speech), time.monotonic(), int(done)
        parts = track(epoch.parts(first), f"Epoch {epoch.number}", speech.parts - first)
        for part, chunks in enumerate(parts, first):
            run.train(chunks, key, part)
            is_due = time.monotonic() - saved >= CHECKPOINT_SECONDS or must_stop()
            if on_any_host(is_due):
                save_checkpoint(folder, (run.read(), np.array(part + 1)))
                saved = time.monotonic()
                stop_if_asked()
        return run.read()


class _Run:
    """A copy of the progress on each device of every host, where it stays between minibatches."""

    def __init__(self, trainer: NetworkTrainer, start: Progress, speech: ChunkedSpeech) -> None:
        count = len(chosen_devices(trainer.devices))
        if jax.default_backend() == "cpu":
            count = min(count, max(speech.options.minibatch // (_LEAST_CHUNKS * host_count()), 1))
        self._trainer = trainer
        self._devices = chosen_devices(count, all_hosts=True)

        criterion, units = trainer.criterion, None
        if needs_accuracy(criterion):
            kind = accuracy_name(criterion) or "phone_frames"
            units = state_units(kind, speech.hmms, start.model.emission.num_states)
        weights = criterion.boost, trainer.cross_entropy, trainer.output_penalty
        loss = ChunkLoss(speech.denominator, units, *weights)
        arrays, self._static = eqx.partition(start.model, eqx.is_array)
        self._progress, self._loss = replicate((start._replace(model=arrays), loss), self._devices)
        self._running: deque[Array] = deque()

    def train(self, minibatches: Chunks, key: PRNGKeyArray, part: int) -> None:
        """Start a step for each minibatch. The host waits only if it gets far ahead."""
        step = _compiled_step(self._devices)
        for minibatch in _by_device(minibatches, key, part, count_local(self._devices)):
            self._progress, objective = step(
                self._trainer, self._static, self._progress, self._loss, minibatch
            )
            self._running.append(objective)
            if len(self._running) > CALLS_IN_FLIGHT:
                self._running.popleft().block_until_ready()

    def read(self) -> Progress:
        """Bring the progress to the host. Raises `NonFiniteModel` if training has diverged."""
        progress = jax.tree.map(lambda x: np.array(x.addressable_data(0))[0], self._progress)
        check_finite(progress.model)
        return progress._replace(model=eqx.combine(progress.model, self._static))


def _by_device(
    minibatches: Chunks, key: PRNGKeyArray, part: int, devices: int
) -> Iterator[Minibatch]:
    """Give this host's chunks of each minibatch, as [devices, chunks]. Spare places are empty."""
    steps, size = minibatches.frames.shape
    each = -(-size // (host_count() * devices))
    mine = np.arange(devices * each).reshape(devices, each) + host_number() * devices * each
    keys = np.tile(jax.random.key_data(jax.random.fold_in(key, part)), (devices, 1))
    for step in range(steps):
        chunks = Chunks(*(array[step, mine % size] for array in minibatches))
        chunks = chunks._replace(frames=np.where(mine < size, chunks.frames, 0))
        yield Minibatch(chunks, (step * size + mine).astype(np.int32), keys)


def network_step(
    criterion: Criterion,
    rule: optax.GradientTransformation | Update,
    cross_entropy: float = 0.1,
    output_penalty: float = 5e-5,
    devices: int | None = None,
) -> NetworkTrainer:
    """Make what `train_discriminatively` trains a network with, on `ChunkedSpeech`.

    An iteration is then an epoch. Each minibatch is divided among the devices of all hosts. Its
    gradient, the sum over the devices and the update are one compiled program.

    Args:
        criterion: `criteria.mmi()`, with or without a boost.
        rule: An optax optimiser, such as `optax.adam(1e-3)`. It may also come in
            `updates.from_optax`, whose `parts` then say what to train, or in a chain of those.
        cross_entropy: The weight of the second head's loss.
        output_penalty: The weight of half the sum of the squared scores.
        devices: How many of each host's to use. By default it is all of them.
    """
    check_network_criterion(criterion)
    optimiser, trained = _as_optax(rule)
    if not trained or len(set(trained)) < len(trained):
        raise InputError("the update's parts must train a network's layers, and none of them twice")
    return NetworkTrainer(criterion, optimiser, trained, cross_entropy, output_penalty, devices)


def check_network_criterion(criterion: Criterion) -> None:
    """Refuse any criterion but the one that `lf_mmi_loss` computes."""
    if not isinstance(criterion, MMI):
        raise InputError(
            "a network's lattice-free training takes MMI or boosted MMI. Any other criterion can "
            "go on from it, on lattices, by train.init"
        )


def _as_optax(rule: Any) -> tuple[optax.GradientTransformation, tuple[str, ...]]:
    """Give the optax optimiser within a rule, and the names of the model's parts that it trains."""
    if isinstance(rule, optax.GradientTransformation):
        return rule, ("emission", "encoder")
    if isinstance(rule, Chain):
        parts = [_as_optax(part) for part in rule.parts]
        names = tuple(name for _, trained in parts for name in trained)
        return optax.chain(*(optimiser for optimiser, _ in parts)), names
    if not isinstance(rule, Optimiser):
        raise InputError(
            "a network's lattice-free training takes an optax optimiser in updates.from_optax, "
            f"not a {type(rule).__name__}"
        )
    inner = rule.transformation
    names = ("emission",) * rule.trains_emission + ("encoder",) * ("e" in rule.parts)

    def own(tree: Any) -> dict[str, PyTree]:
        return {name: tree[name] for name in names}

    def update(gradient: Any, state: optax.OptState, params: Any = None) -> tuple:
        steps, state = inner.update(own(gradient), state, own(params))
        return gradient | steps, state

    return optax.GradientTransformation(lambda params: inner.init(own(params)), update), names
