"""State scores for the search: all of them by matrix product, or only those that it asks for."""

import threading
from collections.abc import Callable
from functools import partial
from itertools import cycle
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy  # it imports `sparse` on first use
from jaxtyping import Array, Float, Int

from jaxmmi.arrays import NONE
from jaxmmi.errors import InputError
from jaxmmi.models.acoustic import (
    AcousticModel,
    Emission,
    Encoder,
    GivenScores,
    Tensor,
    check_frame_wise,
    encode,
)
from jaxmmi.models.discrete import CodewordScores, first_codes
from jaxmmi.models.gaussians import ABSENT, NaturalMixtures
from jaxmmi.models.hmms import HmmSet
from jaxmmi.speech.kernels import Index, at, subroutine
from jaxmmi.speech.runtime.hosts import Device, chosen_devices
from jaxmmi.speech.search.mixture_scores import (
    NO_MIXTURES,
    WINDOW,
    HostMixtures,
    by_dimension,
    host_mixtures,
    score_all,
    score_window,
)
from jaxmmi.steps.step import prepared

_BLOCK_FRAMES = 128
_BLOCKS_AHEAD = 8  # sent before any is awaited, so that the device does not sleep between them
_BLOCK_STATES = 128  # on a CPU, this many states' component scores stay in the cache
_VECTOR = 16  # groups of states are padded to whole SIMD vectors
_IMPOSSIBLE: Any = np.float32(ABSENT)  # in place of -inf, which a look-ahead of 0 would make NaN
_NO_TABLE = np.zeros((0, 0), np.float32)


class Acoustics(NamedTuple):
    """One utterance's log-likelihoods, with the HMMs' states and transitions, for compiled code.

    If `table` has rows, it holds every state's score on every frame. Otherwise a state's mixture
    is scored when the search asks for it, on that frame and those that follow. `windows` keeps
    these scores, and `window_start` says which of the `columns` the first is for.

    The search's inner loops must not stop to score. So it first `ask`s for a frame's states, which
    joins them to a `queue`, and `answer` then puts their scores in `current`.
    """

    frames: int
    states: Int[np.ndarray, "hmms size"]
    transition: Int[np.ndarray, " hmms"]
    log_transitions: Float[np.ndarray, "matrices size+2 size+2"]
    table: Float[np.ndarray, "frames states"]
    mixtures: HostMixtures
    columns: Float[np.ndarray, "dim padded"]
    first_column: int
    windows: Float[np.ndarray, "states WINDOW"]
    window_start: Int[np.ndarray, " states"]
    queue: Int[np.ndarray, " states+1"]
    asked_for: Int[np.ndarray, " states"]  # the last column on which each state was
    current: Float[np.ndarray, " states"]
    # A tuple's length is part of its type, so Numba unrolls the loops over an HMM's states.
    positions: tuple[int, ...]

    def between(self, start: int, end: int) -> "Acoustics":
        """Give the frames from `start` up to `end`, as an utterance of their own."""
        first = self.first_column + start
        return self._replace(frames=end - start, table=self.table[start:end], first_column=first)

    def all_scores(self, frames: Int[np.ndarray, " n"]) -> Float[np.ndarray, "n states"]:
        """Score every state on some frames."""
        if not len(self.windows):
            return self.table[frames]
        return score_all(self.mixtures, self.columns[:, self.first_column + frames].T)

    def tabulated(self) -> "Acoustics":
        """Copy the scores into a new table."""
        table = np.ascontiguousarray(self.all_scores(np.arange(self.frames)))
        unasked, current = np.full_like(self.asked_for, NONE), self.current.copy()
        windows = self.windows[:0]
        return self._replace(table=table, windows=windows, asked_for=unasked, current=current)


@subroutine
def state_score(acoustics: Acoustics, frame: Index, state: int) -> float:
    """Give the log-likelihood of a frame in an emission state."""
    if len(acoustics.table):
        return acoustics.table[frame, state]
    column = acoustics.first_column + frame
    lane = at(column - acoustics.window_start[state])
    if lane >= WINDOW:
        score_window(acoustics.mixtures, acoustics.columns, state, column, acoustics.windows, 0)
        acoustics.window_start[state], lane = column, at(0)
    return acoustics.windows[state, lane]


@subroutine
def ask(acoustics: Acoustics, queued: int, frame: Index, state: Index, wanted: bool) -> int:
    """Queue a state if it is `wanted` and new on this frame. Returns the queue's new length."""
    column, before = np.int32(acoustics.first_column + frame), acoustics.asked_for[state]
    acoustics.queue[at(queued)], acoustics.asked_for[state] = state, column if wanted else before
    return queued + (wanted & (before != column))


@subroutine
def answer(acoustics: Acoustics, queued: int, frame: Index) -> float:
    """Score the queued states, and give the best of the scores."""
    top = _IMPOSSIBLE
    for state in acoustics.queue[:queued]:
        score = state_score(acoustics, frame, state)
        acoustics.current[state] = score if score > _IMPOSSIBLE else _IMPOSSIBLE
        top = score if score > top else top
    return top


def shortfalls(
    acoustics: Acoustics, frames: Int[np.ndarray, " n"], states: Int[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """Give on some frames a state's log-likelihood, less that of the best of all states."""
    out = np.empty(len(frames))
    for first in range(0, len(frames), _BLOCK_FRAMES):
        block = slice(first, first + _BLOCK_FRAMES)
        scores = acoustics.all_scores(frames[block])
        out[block] = scores[np.arange(len(scores)), states[block]] - scores.max(axis=1)
    return out


def _score_block(
    emission: Emission, frames: Float[Tensor, "frames dim"]
) -> Float[Array, "frames states"]:
    """Score every state on a block of frames, a group of states at a time."""
    count = emission.num_states
    groups = -(-count // _BLOCK_STATES) if jax.default_backend() == "cpu" else 1
    # Equal groups, so that the last is not mostly padding.
    width = min(count, -(-count // (groups * _VECTOR)) * _VECTOR)
    states = jnp.minimum(jnp.arange(groups * width), count - 1).reshape(groups, width)
    scores = jax.lax.map(lambda some: emission(jnp.asarray(frames), some), states)
    return scores.reshape(-1, len(frames))[:count].T


@partial(jax.jit, static_argnums=0)
def _score_by_leaves(
    fixed: tuple[Any, ...], arrays: list[Array | None], frames: Float[Tensor, "frames dim"]
) -> Float[Array, "frames states"]:
    """Run `_score_block` for an emission that is already flattened.

    `eqx.filter_jit` would flatten it again for each block, which takes as long as the scoring.
    """
    structure, *others = fixed
    return _score_block(jax.tree.unflatten(structure, eqx.combine(arrays, others)), frames)


class _DiscreteScorer:
    """Scores a discrete model on the host.

    Each codebook gives a frame one codeword. The frame's scores are the sum of those codewords'
    rows in the table of log-probabilities.
    """

    def __init__(self, emission: CodewordScores) -> None:
        self._codebooks = jax.device_get(emission.codebooks)
        self._rows = np.ascontiguousarray(np.asarray(emission.table).T)

    def __call__(
        self, features: Float[np.ndarray, "frames dim"]
    ) -> Float[np.ndarray, "frames states"]:
        books = self._codebooks
        codes = (np.column_stack([book(features) for book in books]) + first_codes(books)).ravel()
        chosen = np.ones(len(codes), np.float32), codes, np.arange(len(features) + 1) * len(books)
        return scipy.sparse.csr_array(chosen, (len(features), len(self._rows))) @ self._rows


class Scorer:
    """Applies a model's encoder and emission to an utterance, for every search and alignment.

    Gaussians are scored on the host, where and when the search needs them. Other emissions give a
    table of all the scores, and so do Gaussians if they are not wanted `on_demand`.
    """

    def __init__(self, model: AcousticModel, hmms: HmmSet, on_demand: bool = True) -> None:
        self._hmms, self._on_demand = hmms, on_demand
        self._encoder = model.encoder
        self._placed: dict[Device, tuple[Encoder | None, Callable]] = {}
        self._unprepared = model.emission
        self._emission = emission = prepared(model).emission
        self._devices = cycle(chosen_devices())
        self._thread = threading.local()
        with np.errstate(divide="ignore"):
            self._log_transitions = np.log(np.asarray(model.transitions, np.float32))
        self._discrete = _DiscreteScorer(emission) if isinstance(emission, CodewordScores) else None
        self._mixtures = NO_MIXTURES
        if type(emission) is NaturalMixtures:
            self._mixtures = host_mixtures(np.asarray(emission.parameters), emission.best_only)

    def __call__(self, features: Float[np.ndarray, "frames dim"], speaker: str = "") -> Acoustics:
        """Score one utterance.

        Its frames are the encoder's outputs, if the model has an encoder.
        """
        if self._encoder is not None:
            features = encode(self._on_device()[0], features, speaker)
        check_frame_wise(self._unprepared, features.shape[1])
        count = len(self._mixtures.first_group) - 1
        if count and features.shape[1] + 1 != self._mixtures.groups.shape[1]:
            dim = self._mixtures.groups.shape[1] - 1
            raise InputError(f"the Gaussians take {dim} features, not {features.shape[1]}")
        states = self._emission.num_states
        acoustics = Acoustics(
            frames=len(features),
            states=self._hmms.states,
            transition=self._hmms.transition,
            log_transitions=self._log_transitions,
            table=_NO_TABLE if count else (self._discrete or self._all_scores)(features),
            mixtures=self._mixtures,
            columns=by_dimension(features) if count else _NO_TABLE,
            first_column=0,
            windows=np.empty((count, WINDOW), np.float32),
            window_start=np.full(count, -WINDOW, np.int32),
            queue=np.empty(states + 1, np.uint32),
            asked_for=np.full(states, NONE, np.int32),
            current=np.zeros(states, np.float32),
            positions=tuple(range(self._hmms.states.shape[1])),
        )
        return acoustics.tabulated() if count and not self._on_demand else acoustics

    def _on_device(self) -> tuple[Encoder | None, Callable]:
        """Give the encoder and what scores a block, with their arrays on this thread's device.

        A device does one thing at a time, so threads are spread over them.
        """
        if not hasattr(self._thread, "device"):
            self._thread.device = next(self._devices)
        if (device := self._thread.device) not in self._placed:
            arrays, others = eqx.partition((self._encoder, self._emission), eqx.is_array)
            encoder, emission = eqx.combine(jax.device_put(arrays, device), others)
            leaves, structure = jax.tree.flatten(emission)
            arrays, others = eqx.partition(leaves, eqx.is_array)
            self._placed[device] = encoder, partial(_score_by_leaves, (structure, *others), arrays)
        return self._placed[device]

    def _all_scores(
        self, features: Float[np.ndarray, "frames dim"]
    ) -> Float[np.ndarray, "frames states"]:
        if isinstance(self._unprepared, GivenScores):
            return np.ascontiguousarray(features * np.float32(self._unprepared.scale), np.float32)
        frames, dim = features.shape
        padded = np.zeros((frames + -frames % _BLOCK_FRAMES, dim), features.dtype)
        padded[:frames] = features
        blocks = padded.reshape(-1, _BLOCK_FRAMES, dim)
        table = np.empty((*blocks.shape[:2], self._emission.num_states), np.float32)
        for first in range(0, len(blocks), _BLOCKS_AHEAD):
            sent = [*map(self._on_device()[1], blocks[first : first + _BLOCKS_AHEAD])]
            for number, scores in enumerate(sent, first):
                table[number] = scores
        return table.reshape(-1, table.shape[2])[:frames]
