"""The parts of a recogniser, and the scorer and the search that are built from them."""

import threading
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.arrays import NONE
from jaxmmi.errors import InputError
from jaxmmi.models.acoustic import AcousticModel, stride_of
from jaxmmi.models.gaussians import GaussianMixtures
from jaxmmi.models.hmms import Tying
from jaxmmi.speech.features.front_end import FrontEnd
from jaxmmi.speech.language.grammar import Grammar
from jaxmmi.speech.language.lexicon import UNKNOWN, Lexicon
from jaxmmi.speech.language.new_words import Guesser
from jaxmmi.speech.language.spelling import Spelling, spell
from jaxmmi.speech.lattices.lattice import Lattice, Scales
from jaxmmi.speech.lattices.paths import best_path, words_on_path
from jaxmmi.speech.lattices.risk import least_risk_words
from jaxmmi.speech.recognition.confidence import Calibration
from jaxmmi.speech.search.acoustics import Acoustics, Scorer
from jaxmmi.speech.search.frame_network import Topology, build_frame_network
from jaxmmi.speech.search.network import Network, build_network
from jaxmmi.speech.search.refinement import Refinement, Refiner, same_gaussians
from jaxmmi.speech.search.searcher import Searcher
from jaxmmi.speech.search.tokens import Beams

Part = TypeVar("Part")

_building = threading.RLock()  # so that threads which start together build a network once


class Adaptation(NamedTuple):
    """The ML models that a speaker-adaptive system finds transforms with.

    Attributes:
        unadapted: For features with no transform. It makes the first pass.
        adapted: The same Gaussians, for transformed features. Speakers are fitted to these.
    """

    unadapted: AcousticModel[GaussianMixtures]
    adapted: AcousticModel[GaussianMixtures]


class FirstHmms(NamedTuple):
    """The HMMs of an `Adaptation`, in a system whose own model has others."""

    tying: Tying
    short_pause: bool


@dataclass(frozen=True, eq=False, repr=False)
class Recogniser:
    """What a model file holds. Transcribing, aligning and adapting take one, and `System` is one.

    Attributes:
        front_end: It turns cepstra into the model's features.
        lexicon: The words, whose places in it are the labels of lattices.
        grammar: The language model, as the search takes it.
        tying: The HMM of each phone in each context.
        model: The acoustic model.
        scales: The language model's weight, and the word penalty.
        beams: The search's pruning.
        max_arcs_per_frame: The most arcs that a lattice keeps.
        short_pause: Whether a silence between words may be short.
        calibration: From a word's posterior to its confidence.
        adaptation: The models that find speakers' transforms, in a speaker-adaptive system.
        first_hmms: Their HMMs, if `model` has others.
        topology: How units take frames, in a system from `from_lexicon`.
        refinement: What scores lattices again. It has no effect on a model with other Gaussians.
    """

    front_end: FrontEnd
    lexicon: Lexicon
    grammar: Grammar
    tying: Tying
    model: AcousticModel
    scales: Scales
    beams: Beams
    max_arcs_per_frame: float
    short_pause: bool
    calibration: Calibration = Calibration()
    adaptation: Adaptation | None = None
    first_hmms: FirstHmms | None = None
    topology: Topology | None = None
    refinement: Refinement | None = None

    def with_model(self, model: AcousticModel) -> Self:
        """A copy with another acoustic model, which must have the same states and HMMs."""
        if not isinstance(model, AcousticModel):
            raise InputError(f"with_model takes an AcousticModel, not a {type(model).__name__}")
        theirs, ours = ((m.emission.num_states, m.transitions.shape) for m in (model, self.model))
        if theirs != ours:
            sizes = "{} states and transitions of shape {}".format
            raise InputError(f"the model has {sizes(*theirs)}, but the system has {sizes(*ours)}")
        changed = replace(self, model=model)
        # The network is slow to build, and nothing in it depends on the model.
        if "_searcher" in vars(self):
            vars(changed)["_searcher"] = self.searcher
        return changed

    def with_hmms(self, model: AcousticModel, tying: Tying) -> Self:
        """A copy with a model that has HMMs of its own and no short pause, as a network does.

        A speaker-adaptive system keeps its Gaussians, to find the speakers' transforms.
        """
        first = self.first_hmms or FirstHmms(self.tying, self.short_pause)
        first_hmms = first if self.adaptation else None
        return replace(self, model=model, tying=tying, short_pause=False, first_hmms=first_hmms)

    def unadapted(self) -> Self:
        """A speaker-adaptive system's first-pass model, as a system. Any other gives itself."""
        if not self.adaptation:
            return self
        without: dict[str, Any] = dict.fromkeys(("adaptation", "first_hmms", "refinement"))
        first = replace(self, model=self.adaptation.unadapted, **without)
        return replace(first, **self.first_hmms._asdict()) if self.first_hmms else first

    @property
    def stride(self) -> int:
        """How many frames of features make one frame of the search."""
        return stride_of(self.model.encoder)

    def seconds(self, times: Int[np.ndarray, "*shape"], frames: int) -> Float[np.ndarray, "*shape"]:
        """A lattice's times in seconds, for an utterance with so many frames of features."""
        return np.minimum(times * self.stride, frames) / self.front_end.frame_rate

    def spell(self, words: Sequence[str]) -> tuple[str, ...]:
        """A transcript's words as the lexicon spells them, without punctuation or noise tags."""
        tokens = words.split() if isinstance(words, str) else words
        known, silent = self.lexicon.words, self.lexicon.silent
        return spell(tokens, self._once("_spelling", lambda: Spelling(known, silent)))

    def label(self, word: str) -> int:
        """A word's index in the lexicon, or else the garbage word's, or else NONE."""
        words = self.lexicon.words
        index = self._once("_index", lambda: {word: label for label, word in enumerate(words)})
        return index.get(word, index.get(UNKNOWN, NONE))

    def labels(self, words: Sequence[str]) -> Int[np.ndarray, " words"]:
        """The `label` of each word. Raises `InputError` if one has none."""
        if unknown := dict.fromkeys(word for word in words if self.label(word) == NONE):
            raise InputError(f"the lexicon lacks {' '.join(unknown)}")
        return np.array([self.label(word) for word in words], np.int32)

    @property
    def guesser(self) -> Guesser:
        """What gives phones for words that the lexicon lacks."""
        return self._once("_guesser", lambda: Guesser(self.lexicon))

    def scorer(self, on_demand: bool = True) -> Scorer:
        """What gives the search its acoustic scores. See `Scorer` for `on_demand`."""
        hmms = self.tying.hmms
        return self._once(f"_scorer_{on_demand}", lambda: Scorer(self.model, hmms, on_demand))

    def network(self, lexicon: Lexicon, tying: Tying, words: Collection[int]) -> Network:
        """Build the search's network of some words, in this system's topology."""
        if self.topology:
            return build_frame_network(lexicon, tying, words, self.topology)
        return build_network(lexicon, tying, words, self.short_pause)

    @property
    def searcher(self) -> Searcher:
        """The search over all the words of the language model."""

        def build() -> Searcher:
            network = self.network(self.lexicon, self.tying, np.unique(self.grammar.word).tolist())
            search = self.scales, self.beams, self.grammar, self.max_arcs_per_frame
            return Searcher(network, len(self.lexicon.words), *search)

        return self._once("_searcher", build)

    @property
    def refines(self) -> bool:
        """Whether the system has a refinement, and it is for the model's Gaussians."""
        return self.refinement is not None and same_gaussians(self.model, self.refinement.present)

    def refined(self, lattice: Lattice, acoustics: Acoustics) -> Lattice:
        """A lattice of these `acoustics` with its final scores. Without `refines`, it has them."""
        if not (self.refines and (refinement := self.refinement)):
            return lattice
        refiner = self._once("_refiner", lambda: Refiner(refinement, self.model, self.tying.hmms))
        return refiner(lattice, self.scales, acoustics)

    def chosen_words(
        self, lattice: Lattice, scales: Scales
    ) -> tuple[Int[np.ndarray, " words"], Int[np.ndarray, "words 2"]]:
        """The labels and frames of the best path's words, or with `refines` of the least risky."""
        if self.refines:
            return least_risk_words(lattice, scales)
        return words_on_path(lattice, best_path(lattice, scales))

    def _once(self, name: str, build: Callable[[], Part]) -> Part:
        """A part that is built on first use. It is not a field, so a changed copy lacks it."""
        with _building:
            if name not in vars(self):
                vars(self)[name] = build()
            return vars(self)[name]

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}
