"""A whole recogniser: all that it takes to turn audio into words."""

import os
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from jaxmmi.arrays import NONE
from jaxmmi.denominators.lattices.examples import Example
from jaxmmi.errors import InputError
from jaxmmi.features.front_end import FrontEnd, stored_front_end
from jaxmmi.language.grammar import Grammar, transcript_grammar
from jaxmmi.language.lexicon import UNKNOWN, Lexicon
from jaxmmi.language.new_words import Guesser
from jaxmmi.language.ngram import NgramModel
from jaxmmi.language.ngram_grammar import to_grammar
from jaxmmi.language.spelling import Spelling, spell
from jaxmmi.lattice.compose import without_sentence
from jaxmmi.lattice.lattice import Lattice, Scales
from jaxmmi.models.acoustic import AcousticModel, GivenScores
from jaxmmi.models.encoder import stride_of
from jaxmmi.models.tying import Tying
from jaxmmi.recognition.adapting import Adaptation, Adapter, FirstHmms
from jaxmmi.recognition.aligner import ForcedAligner
from jaxmmi.recognition.confidence import Calibration
from jaxmmi.recognition.model_file import feature_dim, write_model_file
from jaxmmi.recognition.recordings import Audio, hear
from jaxmmi.recognition.results import ForcedAlignment, Transcription
from jaxmmi.recognition.transcriber import transcribe
from jaxmmi.search.acoustics import Scorer
from jaxmmi.search.network import build_network
from jaxmmi.search.searcher import Searcher
from jaxmmi.search.tokens import Beams

Part = TypeVar("Part")

_building = threading.RLock()  # so that threads which start together build a network once


@dataclass(frozen=True, eq=False, repr=False)
class System:
    """An acoustic model with its front end, lexicon, language model and search settings.

    `jaxmmi.load` gives one. It is immutable, and threads may share it. `with_model` and
    `dataclasses.replace` give a changed copy.

    Example:
        >>> system = jaxmmi.load(run)
        >>> features = system.features(recording)
        >>> heard = system.transcribe(features)
        >>> states = system.align(features, heard.words).states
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

    def features(self, audio: Audio) -> Float[np.ndarray, "frames dim"]:
        """The features of one recording. Audio gives 100 frames a second.

        Args:
            audio: A file's path, or `(samples, rate)`. Samples are floats in [-1, 1] or signed
                integers at full scale, as `[samples]` or `[samples, channels]`.

        The mean of each voice's speech is removed, smoothed towards that of the training data, and
        pauses become typical silence. A speaker-adaptive system then recognises the recording, and
        fits each voice's features to its model.
        """
        heard = hear(self.front_end, audio)
        if not self.adaptation:
            return heard.features
        voices = heard.named("", "").items()
        return heard.adapted(
            self.adapter((name, heard.features[at]) for name, at in voices), "", ""
        )

    def transcribe(
        self, features: Float[ArrayLike, "frames dim"], speaker: str = ""
    ) -> Transcription:
        """Recognise an utterance of any length. `speaker` is a name, for the model's encoder."""
        return transcribe(self, self._checked(features), speaker)

    def align(
        self, features: Float[ArrayLike, "frames dim"], words: Sequence[str], speaker: str = ""
    ) -> ForcedAlignment:
        """Find when each of the words is said, and each frame's state.

        The search chooses among a word's pronunciations, and allows silence between words and at
        both ends. It guesses the pronunciation of a word that the lexicon lacks. The utterance may
        have any length. Raises `InputError` if no path fits, as when there are too few frames.
        """
        words = self.spell(words)
        return ForcedAligner(self, words)(self._checked(features), words, speaker)

    def lattice(self, features: Float[ArrayLike, "frames dim"], speaker: str = "") -> Lattice:
        """The phone-marked lattice of one search of the whole utterance."""
        acoustics = self.scorer()(self._checked(features), speaker)
        return self.searcher.lattice(acoustics, unfinished=True)

    def transcript_lattice(
        self, features: Float[ArrayLike, "frames dim"], words: Sequence[str], speaker: str = ""
    ) -> Lattice:
        """The paths that say `words`, scored as in `lattice`.

        It has no arcs if no path fits, or if the language model cannot give these words.
        """
        grammar = transcript_grammar(self.labels(self.spell(words)), self.grammar)
        acoustics = self.scorer()(self._checked(features), speaker)
        return self.searcher.lattice(acoustics, grammar)

    def example(
        self,
        features: Float[ArrayLike, "frames dim"],
        words: Sequence[str],
        speaker: str = "",
        id: str = "",
    ) -> Example:
        """An utterance to train on, with the lattices of its `words` and of their competitors.

        Both come from the system's own language model, weights and beams, and κ is one over its
        language-model weight. Raises `InputError` if no path through the words fits.
        """
        features, labels = self._checked(features), self.labels(self.spell(words))
        if absent := np.setdiff1d(labels, self.grammar.word).tolist():
            lacking = " ".join(self.lexicon.words[label] for label in absent)
            raise InputError(f"the system's language model lacks {lacking}")
        acoustics = self.scorer()(features, speaker)
        reference = transcript_grammar(labels, self.grammar)
        numerator = self.searcher.lattice(acoustics, reference)
        if not len(numerator.source):  # a wrong transcript can fall out of any beam
            beams = self.beams._replace(beam=np.inf)
            unpruned = self._once("_unpruned", lambda: replace(self, beams=beams).searcher)
            numerator = unpruned.lattice(acoustics, reference)
        if not len(numerator.source):
            raise InputError(f"no path through these words fits the {len(features)} frames")
        competitors = without_sentence(self.searcher.lattice(acoustics), labels)
        lattices = numerator, competitors, self.tying.hmms, self.scales
        return Example(features, *lattices, id, speaker, self.stride)

    def with_model(self, model: AcousticModel) -> "System":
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

    def with_hmms(self, model: AcousticModel, tying: Tying) -> "System":
        """A copy with a model that has HMMs of its own and no short pause, as a network does.

        A speaker-adaptive system keeps its Gaussians, to find the speakers' transforms.
        """
        first = self.first_hmms or FirstHmms(self.tying, self.short_pause)
        first_hmms = first if self.adaptation else None
        return replace(self, model=model, tying=tying, short_pause=False, first_hmms=first_hmms)

    def for_scores(self, acoustic_scale: float = 1.0) -> "System":
        """A copy whose `transcribe` and `align` take your own scores in place of features.

        Scores are `[frames, states]`, over the states of this system's model and at its frame rate:
        a network's has one frame for every three of features. They must be finite.

        Args:
            acoustic_scale: What to multiply the scores by. Leave it for log-likelihoods. For log
                posteriors or the outputs of lattice-free MMI, give `system.scales.language`.
        """
        states = self.model.emission.num_states
        rate = self.front_end.frame_rate / self.stride
        given = AcousticModel(
            GivenScores(np.float32(acoustic_scale), states), self.model.transitions
        )
        front_end = stored_front_end(states, rate)
        return replace(self, front_end=front_end, model=given, adaptation=None, first_hmms=None)

    def unadapted(self) -> "System":
        """A speaker-adaptive system's first-pass model, as a system. Any other gives itself."""
        if not self.adaptation:
            return self
        first = replace(self, model=self.adaptation.unadapted, adaptation=None, first_hmms=None)
        return replace(first, **self.first_hmms._asdict()) if self.first_hmms else first

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a model file, which `jaxmmi.load` and every command's `--model` take."""
        write_model_file(Path(path), self)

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

    @property
    def searcher(self) -> Searcher:
        """The search over all the words of the language model."""

        def build() -> Searcher:
            words = np.unique(self.grammar.word).tolist()
            network = build_network(self.lexicon, self.tying, words, self.short_pause)
            search = self.scales, self.beams, self.grammar, self.max_arcs_per_frame
            return Searcher(network, len(self.lexicon.words), *search)

        return self._once("_searcher", build)

    @property
    def adapter(self) -> Adapter:
        """What finds speakers' transforms. Only a speaker-adaptive system has one."""
        if not (adaptation := self.adaptation):
            raise InputError("this system was not trained with features.adaptation")
        return self._once("_adapter", lambda: Adapter(self, adaptation))

    def _once(self, name: str, build: Callable[[], Part]) -> Part:
        """A part that is built on first use. It is not a field, so a changed copy lacks it."""
        with _building:
            if name not in vars(self):
                vars(self)[name] = build()
            return vars(self)[name]

    def _checked(self, features: Float[ArrayLike, "frames dim"]) -> Float[np.ndarray, "frames dim"]:
        """The compiled search checks no bounds, so it must never get another shape."""
        frames = np.asarray(features)
        dim = self._once("_dim", lambda: feature_dim(self.front_end))
        if frames.dtype.kind not in "fiu" or frames.shape[1:] != (dim,) or not len(frames):
            given = f"{frames.dtype} of shape {frames.shape}"
            raise InputError(f"expected [frames, {dim}] from System.features, not {given}")
        if not np.isfinite(frames).all():
            raise InputError("the features hold NaN or infinite values")
        return frames.astype(np.float32, copy=False)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __repr__(self) -> str:
        emission = self.model.emission
        sizes = f"{emission.num_states} states, {len(self.lexicon.words)} words"
        return f"<System: {type(emission).__name__}, {sizes}>"


def recognition_grammar(model: NgramModel, lexicon: Lexicon) -> Grammar:
    """A language model as the search takes it, without the garbage word, which is for training."""
    return to_grammar(model, ["<s>" if word == UNKNOWN else word for word in lexicon.words])
