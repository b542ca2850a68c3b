"""`Graph`, the weighted acceptor that the sequence losses sum over."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxmmi.arrays import NONE
from jaxmmi.errors import InputError
from jaxmmi.inference.arc_rows import SparseLayout, lay_out
from jaxmmi.models.acoustic import Tensor, is_traced

# From this size on, a faster recursion is worth compiling beside the one in logarithms.
_DENSE_ARCS, _DENSE_DEGREE = 256, 3


class Graph(eqx.Module):
    """A weighted acceptor of label sequences, or a stack of them along a first axis. A pytree.

    Paths start in state 0. Every arc takes one frame, and adds its `weight` and that frame's score
    for its `label`. A path ends by adding its last state's `final`. Weights are natural logarithms.

    Make one with `from_arcs`, `stack` or `read_openfst`. `weight` and `final` may then be replaced,
    as by `equinox.tree_at`, and differentiated.
    """

    source: Int[Tensor, "*graphs arcs"]
    target: Int[Tensor, "*graphs arcs"]
    label: Int[Tensor, "*graphs arcs"]
    weight: Float[Tensor, "*graphs arcs"]
    final: Float[Tensor, "*graphs states"]
    layout: SparseLayout | None = None  # of the arcs as `with_end_state` gives them
    # How many labels the scores must have, if known. It is static, to be checked under `jit`.
    labels_needed: int = eqx.field(static=True, default=0)

    @property
    def num_states(self) -> int:
        return self.final.shape[-1]

    @property
    def num_arcs(self) -> int:
        return self.source.shape[-1]

    @property
    def is_dense(self) -> bool:
        """Whether it is a single graph with many arcs for each state, as a denominator is."""
        least = max(_DENSE_ARCS, _DENSE_DEGREE * self.num_states)
        return self.source.ndim == 1 and self.num_arcs >= least

    @staticmethod
    def from_arcs(source: Any, target: Any, label: Any, weight: Any, final: Any) -> "Graph":
        """Make a graph from its arcs, in any order. It may have cycles and parallel arcs.

        Args:
            source, target: [arcs], the states that each arc leaves and reaches.
            label: [arcs], indices into the last axis of the scores.
            weight: [arcs], log-weights.
            final: [states], the log-weight of ending in each state, or -inf where no path may.

        Any of them may be traced. Those that are not are checked, and raise `InputError`.
        """
        source, target, label = (
            _vector(name, values, np.int32)
            for name, values in (("source", source), ("target", target), ("label", label))
        )
        weight, final = _vector("weight", weight, np.float32), _vector("final", final, np.float32)
        sizes = [len(each) for each in (source, target, label, weight)]
        if len(set(sizes)) > 1:
            raise InputError(f"source, target, label and weight differ in length: {sizes}")
        if not len(final):
            raise InputError("final is empty, but a graph needs state 0 to start in")
        for name, state in (("source", source), ("target", target)):
            if not is_traced(state) and (state >= len(final)).any():
                raise InputError(
                    f"arc {state.argmax()} has {name} {state.max()}, but final gives the graph"
                    f" only {len(final)} states"
                )
        graph = Graph(source, target, label, weight, final)
        if is_traced(source, target, label):
            return graph
        layout = lay_out(*with_end_state(graph, np), len(final) + 1) if graph.is_dense else None
        return Graph(source, target, label, weight, final, layout, int(label.max(initial=-1)) + 1)

    @staticmethod
    def stack(
        graphs: Iterable["Graph"], states: int | None = None, arcs: int | None = None
    ) -> "Graph":
        """Stack one graph for each utterance of a batch, padded to the largest.

        Give `states` and `arcs` to pad every batch alike, so that a jitted step compiles once.
        A graph that is larger than that raises `InputError`.
        """
        graphs = list(graphs)
        if not graphs or any(each.source.ndim != 1 for each in graphs):
            raise InputError(
                "Graph.stack takes one or more graphs, which are not stacks themselves"
            )
        # The largest label differs from batch to batch, and would cause compiling too.
        fixed = states is not None or arcs is not None
        labels = 0 if fixed else max(each.labels_needed for each in graphs)
        states = _capacity("states", [each.num_states for each in graphs], states)
        arcs = _capacity("arcs", [each.num_arcs for each in graphs], arcs)

        def padded(name: str, size: int, padding: float) -> Tensor:
            rows = [getattr(each, name) for each in graphs]
            xp: Any = jnp if is_traced(*rows) else np
            return xp.stack([xp.pad(x, (0, size - len(x)), constant_values=padding) for x in rows])

        return Graph(
            source=padded("source", arcs, 0),
            target=padded("target", arcs, 0),
            label=padded("label", arcs, 0),
            weight=padded("weight", arcs, -np.inf),
            final=padded("final", states, -np.inf),
            labels_needed=labels,
        )

    @staticmethod
    def read_openfst(path: Path | str, acceptor: bool | None = None) -> "Graph":
        """Read the text of `fstprint`, or of k2's `to_str(openfst=True)`.

        A label here is the file's input label less 1, and epsilon arcs are removed with no sum
        changed. k2's labels stay as they are. `acceptor` says whether arcs have one label or two,
        which the file shows unless every arc is four integers.
        """
        # Imported here, so that the losses load no file code.
        from jaxmmi.speech.formats.openfst import read_openfst

        return Graph.from_arcs(*read_openfst(Path(path), acceptor))

    @staticmethod
    def read_archive(path: Path | str, acceptor: bool | None = None) -> dict[str, "Graph"]:
        """Read each graph of Kaldi's text archive (`ark,t:`) by its key. See `read_openfst`."""
        from jaxmmi.speech.formats.openfst import read_archive

        entries = read_archive(Path(path), acceptor)
        return {key: Graph.from_arcs(*each) for key, each in entries.items()}

    def write_openfst(self, path: Path | str, acceptor: bool = False) -> None:
        """Write the text that `fstcompile` reads, and that `read_openfst` reads back."""
        from jaxmmi.speech.formats.openfst import Acceptor, write_openfst

        if self.source.ndim != 1:
            raise InputError("cannot hold a stack of graphs: write each to its own file", path)
        arrays = self.source, self.target, self.label, self.weight, self.final
        write_openfst(Path(path), Acceptor(*map(np.asarray, arrays)), acceptor)


def with_end_state(graph: Graph, xp: Any) -> tuple[Any, Any, Any]:
    """Give the arcs' sources, targets and labels, with a new last state in which all paths end.

    The new arcs come last: one from each state to the new one, and then its self-loop. They have
    the label NONE. `xp` is np or jnp.
    """
    end = graph.num_states

    def extended(old: Tensor, new: Any) -> Any:
        new = xp.broadcast_to(xp.asarray(new, xp.int32), (*old.shape[:-1], end + 1))
        return xp.concatenate([old, new], axis=-1)

    source = extended(graph.source, np.arange(end + 1))
    return source, extended(graph.target, end), extended(graph.label, NONE)


def _vector(name: str, values: Any, dtype: type) -> Any:
    """Check and convert an argument of `from_arcs`."""
    array = jnp.asarray(values) if is_traced(values) else np.asarray(values)
    if array.ndim != 1:
        raise InputError(f"{name} must have one axis, but its shape is {array.shape}")
    if dtype is np.int32 and array.size and not jnp.issubdtype(array.dtype, jnp.integer):
        raise InputError(f"{name} must hold integers, not {array.dtype}")
    if not is_traced(array):
        good = (array >= 0) & (array < 2**31) if dtype is np.int32 else array < np.inf
        if not good.all():
            wanted = "an index from 0" if dtype is np.int32 else "a finite log-weight or -inf"
            raise InputError(f"{name}[{good.argmin()}] is {array[good.argmin()]}, not {wanted}")
    return array.astype(dtype)


def _capacity(what: str, sizes: list[int], stated: int | None) -> int:
    if stated is not None and max(sizes) > stated:
        raise InputError(
            f"graph {np.argmax(sizes)} has {max(sizes):,} {what}, more than {what}={stated}"
        )
    return max(sizes) if stated is None else stated


def ctc_graph(labels: Sequence[int], blank: int = 0) -> Graph:
    """Make the graph of a label sequence's alignments in connectionist temporal classification.

    Each label takes one frame or more. Blanks may come anywhere, and must part equal neighbours.
    The CTC loss is `-log_total(log_softmax(logits), lengths, graph)`.
    """
    wanted = np.asarray(labels) if len(labels) else np.zeros(0, int)
    if wanted.ndim != 1 or (wanted == blank).any():
        raise InputError(f"labels must be one sequence, without padding or the blank, {blank}")
    # Even states are blanks. State 0 is both the start and the first of them.
    emitted = np.full(2 * len(wanted) + 1, blank, wanted.dtype)
    emitted[1::2] = wanted
    state = np.arange(len(emitted))
    skips = 1 + 2 * np.flatnonzero(wanted[1:] != wanted[:-1])
    source, target = np.r_[state, state[:-1], skips], np.r_[state, state[1:], skips + 2]
    final = np.where(state >= len(state) - 2, 0, -np.inf)
    return Graph.from_arcs(source, target, emitted[target], np.zeros(len(source)), final)
