"""An epoch of a network's training: an update for each minibatch, with the model on the devices."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from jaxmmi.criteria.criterion import Criterion, accuracy_name
from jaxmmi.denominators.denominator import state_units
from jaxmmi.errors import InputError
from jaxmmi.formats.atomic import remove_folder
from jaxmmi.hypotheses.chunks import ChunkedSpeech, Chunks, Epoch
from jaxmmi.models.acoustic import AcousticModel, Tensor
from jaxmmi.runtime.checkpoints import read_checkpoint, save_checkpoint, with_arrays
from jaxmmi.runtime.devices import chosen_devices
from jaxmmi.runtime.hosts import host_count, host_number, on_any_host, on_first_host, seen_by_all
from jaxmmi.runtime.progress import track
from jaxmmi.runtime.stopping import asked_to_stop, stop_if_asked
from jaxmmi.training.devices import Replicas
from jaxmmi.training.network.objective import ChunkObjective, Regularisers, Sums
from jaxmmi.training.objective import completed
from jaxmmi.training.step import NonFiniteModel, Result, Step
from jaxmmi.updates.update import Statistics, Update, check_update

CHECKPOINT_SECONDS = 60.0
_LEAST_CHUNKS = 16  # for each part of a split CPU. Its other cores share those parts' products


class Progress(NamedTuple):
    """All that the rest of an epoch depends on."""

    model: AcousticModel
    update_state: PyTree
    sums: Sums


class _Gradient(eqx.Module):
    """One device's share of a minibatch: its statistics, and its `Sums`."""

    objective: ChunkObjective

    def __call__(
        self, so_far: Progress, share: tuple[Chunks, Int[Array, " chunks"], Int[Array, " key"]]
    ) -> tuple[Statistics, Sums]:
        chunks, numbers, key = share
        keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.wrap_key_data(key), numbers)
        gradient, sums = eqx.filter_grad(self.objective, has_aux=True)(so_far.model, chunks, keys)
        none: Any = None
        return Statistics(gradient, none, none, sums.outputs), sums


class _Update(eqx.Module):
    rule: Update

    def __call__(self, so_far: Progress, total: tuple[Statistics, Sums]) -> Progress:
        statistics, sums = total
        model, state, _ = self.rule.update(so_far.model, completed(statistics), so_far.update_state)
        return Progress(model, state, jax.tree.map(lambda a, b: a + b, so_far.sums, sums))


class NetworkStep(Step):
    """`network_step` makes it."""

    regularisers: Regularisers = eqx.field(default=Regularisers(), static=True)

    def on_stored(
        self,
        model: AcousticModel,
        state: PyTree,
        batches: Any,
        key: PRNGKeyArray | None = None,
        minibatches: Any = None,
    ) -> Result:
        """Train on an `Epoch`, going on from any checkpoint within it."""
        epoch: Epoch = batches
        start = Progress(model, state, Sums(*np.zeros(4, np.float32)))
        before = self._measured(start, epoch.speech)
        model, state, sums = self._trained(start, epoch, jax.random.key(0) if key is None else key)
        outputs = max(float(sums.outputs), 1)
        metrics = {
            "objective": float(before.objective) / max(float(before.outputs), 1),
            "running_objective": float(sums.objective) / outputs,
            "cross_entropy": float(sums.cross_entropy) / outputs,
            "chunks_without_path": int(sums.lost),
        }
        none: Any = None
        return Result(model, state, none, none, metrics)

    def _measured(self, start: Progress, speech: ChunkedSpeech) -> Sums:
        """On the same minibatch in every epoch. Its update is thrown away, which saves compiling a
        program without one."""
        replicas, sample = self._replicas(start, speech), speech.cut(speech.shards[:4], (0, 0), 1)
        for share in _shares(sample, jax.random.key(0), 0, replicas):
            replicas.update(share)
        return replicas.read().sums

    def _trained(self, start: Progress, epoch: Epoch, key: PRNGKeyArray) -> Progress:
        speech, done = epoch.speech, np.array(0)
        folder, outdated = (speech.folder / f"within-{n}" for n in (epoch.number, epoch.number - 1))
        on_first_host(remove_folder, outdated)
        if stored := seen_by_all(read_checkpoint(folder)):
            start, done = with_arrays((start, done), stored.arrays)
        replicas, saved, first = self._replicas(start, speech), time.monotonic(), int(done)
        parts = track(epoch.parts(first), f"Epoch {epoch.number}", speech.parts - first)
        for part, chunks in enumerate(parts, first):
            for share in _shares(chunks, key, part, replicas):
                replicas.update(share)
            is_due = time.monotonic() - saved >= CHECKPOINT_SECONDS or asked_to_stop.is_set()
            if on_any_host(is_due):
                save_checkpoint(folder, (_checked(replicas.read()), np.array(part + 1)))
                saved = time.monotonic()
                stop_if_asked()
        return _checked(replicas.read())

    def _replicas(self, so_far: Progress, speech: ChunkedSpeech) -> Replicas:
        """The progress on each device, with the compiled step that updates it."""
        devices = chosen_devices(self.devices)
        kind = accuracy_name(self.criterion) or "phone_frames"
        units = state_units(kind, speech.hmms, so_far.model.emission.num_states)
        assert units is not None
        objective = ChunkObjective(self.criterion, speech.denominator, units, self.regularisers)
        count = len(devices)
        if devices[0].platform == "cpu":
            count = min(count, max(speech.options.minibatch // (_LEAST_CHUNKS * host_count()), 1))
        return Replicas(so_far, _Gradient(objective), _Update(self.rule), count)


def network_step(
    criterion: Criterion,
    rule: Update,
    cross_entropy: float = 0.1,
    output_penalty: float = 5e-5,
    devices: int | None = None,
) -> Step:
    """The step that `train_discriminatively` takes with `ChunkedSpeech`: a whole epoch.

    Each minibatch is divided among the devices of all hosts. Its gradient, the sum over devices and
    the update are one compiled program.

    Args:
        criterion: `criteria.mmi()`, with or without a boost.
        rule: Such as `updates.from_optax(optax.adam(1e-3))`.
        cross_entropy: The weight of the second head's loss.
        output_penalty: The weight of half the sum of the squared scores.
        devices: How many of each host's to use. By default it is all of them.
    """
    check_update(rule)
    check_network_criterion(criterion)
    return NetworkStep(criterion, rule, devices, Regularisers(cross_entropy, output_penalty))


def check_network_criterion(criterion: Criterion) -> None:
    if not criterion.is_linear or criterion.uses_accuracy or criterion.frame_weights:
        raise InputError(
            "a network's lattice-free training takes MMI or boosted MMI. Any other criterion can "
            "go on from it, on lattices, by train.init"
        )


def _shares(
    minibatches: Chunks, key: PRNGKeyArray, part: int, replicas: Replicas
) -> Iterator[tuple[Chunks, Tensor, Tensor]]:
    """This host's chunks of each minibatch as [devices, chunks], with their numbers and the key.

    A chunk's number gives its own key, which is therefore the same on any number of devices.
    """
    steps, size = minibatches.frames.shape
    devices = replicas.devices
    each = -(-size // (host_count() * devices))
    mine = np.arange(devices * each).reshape(devices, each) + host_number() * devices * each
    keys = np.tile(jax.random.key_data(jax.random.fold_in(key, part)), (devices, 1))
    for step in range(steps):
        chunks = Chunks(*(array[step, mine % size] for array in minibatches))
        chunks = chunks._replace(frames=np.where(mine < size, chunks.frames, 0))
        yield chunks, (step * size + mine).astype(np.int32), keys


def _checked(so_far: Progress) -> Progress:
    arrays = jax.tree.leaves(eqx.filter(so_far.model, eqx.is_inexact_array))
    if not all(np.isfinite(array).all() for array in arrays):
        raise NonFiniteModel
    return so_far
