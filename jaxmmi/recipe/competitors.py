"""The competitors that `hypotheses.name` and the settings around it describe."""

from pathlib import Path
from typing import NamedTuple

from jaxmmi.criteria.criterion import Criterion, needed_accuracy
from jaxmmi.denominators.frame import frame_denominator
from jaxmmi.denominators.lattices import LatticeDenominator
from jaxmmi.models.acoustic import stride_of
from jaxmmi.recipe.parts import make_aligner, too_large
from jaxmmi.recipe.settings.defaults import settled
from jaxmmi.recipe.settings.schema import Settings
from jaxmmi.speech.datasets.alignments import AlignedShards
from jaxmmi.speech.features.front_end import FBANK
from jaxmmi.speech.hypotheses.base import Hypotheses, Refresh
from jaxmmi.speech.hypotheses.chunks import ChunkedSpeech, ChunkOptions
from jaxmmi.speech.hypotheses.frame import FrameHypotheses, choose_selection
from jaxmmi.speech.hypotheses.graphs import GraphMaker, WholeGraph, free_times, looped_lattices
from jaxmmi.speech.hypotheses.lattice_free import LatticeFree
from jaxmmi.speech.hypotheses.lattice_maker import LatticeMaker
from jaxmmi.speech.hypotheses.lattices import LatticeHypotheses, phone_lattices
from jaxmmi.speech.packing.lattices import LatticePair, all_accuracies
from jaxmmi.speech.runtime.shards import Shards
from jaxmmi.speech.search.unfold import GraphTooLarge
from jaxmmi.speech.training.loop import State


class Method(NamedTuple):
    settings: Settings
    state: State
    criterion: Criterion
    maker: LatticeMaker
    lattices: Shards[LatticePair] | None
    aligned: AlignedShards | None = None

    @property
    def accuracy(self) -> str | None:
        """The kind of accuracy that the batches must hold, if any."""
        return needed_accuracy(self.criterion, settled(self.settings.criterion.accuracy))

    @property
    def threshold(self) -> float:
        """The denominator's threshold.

        It applies before the criterion's exponent, which includes the language model's weight.
        """
        return settled(self.settings.criterion.threshold) / self.settings.criterion.lm_weight


def make_refresh(method: Method) -> Refresh:
    chosen = method.settings.hypotheses
    return Refresh(
        shards=len(method.maker.data.shards["train"]),
        regime=settled(chosen.refresh),
        every=chosen.refresh_every,
        gap=chosen.refresh_gap,
        sample=chosen.refresh_sample,
        limit=chosen.refresh_limit,
        always_marks=chosen.name == "word_lattice",
        seed=method.settings.seed,
    )


def make_hypotheses(method: Method, folder: Path, for_any_use: bool = False) -> Hypotheses:
    """Make the source of batches that `hypotheses.name` names.

    With `for_any_use`, lattices are packed as `jaxmmi.pack` packs them by default.
    """
    settings, name = method.settings, method.settings.hypotheses.name
    if name == "frame":
        return _frame(method, folder)
    if name == "graph":
        return whole_graph(method, folder)
    if name == "lattice_free":
        return _lattice_free(method, folder)
    if name == "looped":
        packer = looped_lattices(_graph_maker(method), settled(settings.graph.pair_beam))
    elif settings.graph.free_times:
        packer = free_times(_graph_maker(method))
    else:
        packer = phone_lattices(_lattice_denominator(method, for_any_use), method.criterion)
    return LatticeHypotheses(
        method.maker,
        settled(method.lattices),
        packer,
        method.criterion,
        make_refresh(method),
        folder,
        n_best=settled(settings.hypotheses.n) if "best" in name else 0,
        gap_every=settings.diagnostics.gap_every,
        iterations=settled(settings.train.iterations),
    )


def whole_graph(method: Method, folder: Path) -> WholeGraph:
    try:
        return WholeGraph(_graph_maker(method), folder, method.settings.graph.max_states)
    except GraphTooLarge as size:
        raise too_large(f"has {size}", method.settings) from None


def _lattice_denominator(method: Method, for_any_use: bool) -> LatticeDenominator:
    chosen = method.settings.criterion
    accuracies: tuple[str, ...] = (method.accuracy,) if method.accuracy else ()
    if for_any_use:
        accuracies = all_accuracies(method.criterion, settled(chosen.accuracy))
    return LatticeDenominator(
        method.maker.acoustic_scale,
        threshold=method.threshold,
        accuracies=accuracies,
        scale_frames=chosen.scale == "frames",
        viterbi=method.settings.hypotheses.name == "word_lattice",
        lists_arcs=for_any_use,
    )


def _graph_maker(method: Method) -> GraphMaker:
    options = method.accuracy, method.settings.graph.language_model, method.threshold
    return GraphMaker(method.maker, method.state.model, method.criterion, *options)


def _lattice_free(method: Method, folder: Path) -> Hypotheses:
    """Make chunks for a network, and whole utterances for any other model."""
    settings, state, criterion, maker, _, aligned = method
    graph, tdnn = settings.graph, settings.tdnn
    order, histories = settled(graph.phone_order), settled(graph.phone_histories)
    if aligned:
        sizes = settled(tdnn.chunk_frames), settled(tdnn.minibatch)
        rate = maker.data.front_end.sample_rate if maker.data.front_end.kind == FBANK else 0
        return ChunkedSpeech(
            aligned,
            state.tying,
            stride_of(state.model.encoder),
            folder,
            ChunkOptions(*sizes, tdnn.stretch, settled(tdnn.noise), rate, tdnn.warp, tdnn.masks),
            order=order,
            max_histories=histories,
            seed=settings.seed,
        )
    return LatticeFree(
        make_aligner(settings, maker.data),
        state.model,
        state.tying,
        criterion,
        folder,
        acoustic_scale=maker.acoustic_scale,
        order=order,
        max_histories=histories,
        accuracy=method.accuracy,
        threshold=method.threshold,
    )


def _frame(method: Method, folder: Path) -> FrameHypotheses:
    settings, state, criterion, maker, *_ = method
    hmms, scale = state.tying.hmms, maker.acoustic_scale
    wanted = settings.frame.selection, settings.frame.share, bool(settings.update.minibatch)
    return FrameHypotheses(
        make_aligner(settings, maker.data),
        state.tying,
        frame_denominator(state.occupancy, hmms, scale, method.accuracy),
        make_refresh(method),
        folder,
        choose_selection(state.model, criterion, scale, *wanted),
        baum_welch=settings.ml.method == "baum_welch",
    )
