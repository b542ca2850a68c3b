"""A whole recogniser: all that it takes to turn audio into words."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxmmi.errors import InputError
from jaxmmi.models.acoustic import AcousticModel, GivenScores
from jaxmmi.speech.features.front_end import stored_front_end
from jaxmmi.speech.features.pauses import spans_with_pauses
from jaxmmi.speech.language.grammar import Grammar, follow, to_grammar, transcript_grammar
from jaxmmi.speech.language.lexicon import UNKNOWN, Lexicon
from jaxmmi.speech.language.ngram import NgramModel
from jaxmmi.speech.lattices.compose import without_sentence
from jaxmmi.speech.lattices.lattice import Lattice
from jaxmmi.speech.lattices.paths import best_path, prune, word_posteriors, words_on_path
from jaxmmi.speech.packing.lattices import Example
from jaxmmi.speech.recognition.adapting import Adapter
from jaxmmi.speech.recognition.aligner import ForcedAligner
from jaxmmi.speech.recognition.model_file import feature_dim, write_model_file
from jaxmmi.speech.recognition.recogniser import Recogniser
from jaxmmi.speech.recognition.recordings import Audio, hear
from jaxmmi.speech.recognition.results import ForcedAlignment, Transcription
from jaxmmi.speech.recognition.windows import joined, search_in_windows
from jaxmmi.speech.search.acoustics import Acoustics

_LONG_ARCS_PER_FRAME = 2  # the lattice of an hour then takes about 25 MB


def transcribe(
    system: Recogniser, features: Float[np.ndarray, "frames dim"], speaker: str
) -> Transcription:
    """Search window by window. Each starts in the grammar's state after the last word."""
    scales, state = system.scales, system.grammar.start

    def search(acoustics: Acoustics, goes_on: bool) -> Lattice:
        return system.searcher.lattice(acoustics, unfinished=True, start=state, goes_on=goes_on)

    words, spans, posteriors = [], [], []
    lattices: list[Lattice] = []
    scorer, stride = system.scorer(), system.stride
    kept = system.front_end.searched(features)
    for start, lattice, window in search_in_windows(
        system.tying, stride, features[kept], speaker, scorer, scales, search
    ):
        labels, frames = words_on_path(lattice, best_path(lattice, scales))
        words += [system.lexicon.words[label] for label in labels]
        spans.append(start + frames)
        posteriors.append(word_posteriors(window, scales, labels, frames))
        if lattice is not window:
            lattice = prune(lattice, scales, np.inf, _LONG_ARCS_PER_FRAME * int(lattice.time[-1]))
            for label in labels.tolist():
                state = int(follow(system.grammar, state, label)[0])
        if len(lattice.source) or not lattices:
            lattices.append(lattice)
    whole, searched = joined(lattices), kept[::stride] // stride
    time = np.append(searched, -(-len(features) // stride))[whole.time].astype(np.int32)
    return Transcription(
        words=words,
        times=system.seconds(spans_with_pauses(np.concatenate(spans), searched), len(features)),
        confidences=system.calibration(np.concatenate(posteriors)),
        lattice=whole._replace(time=time),
        duration=len(features) / system.front_end.frame_rate,
    )


@dataclass(frozen=True, eq=False, repr=False)
class System(Recogniser):
    """An acoustic model with its front end, lexicon, language model and search settings.

    `jaxmmi.load` gives one. It is immutable, and threads may share it. `with_model` and
    `dataclasses.replace` give a changed copy. Its fields are those of `Recogniser`.

    Example:
        >>> system = jaxmmi.load(run)
        >>> features = system.features(recording)
        >>> heard = system.transcribe(features)
        >>> states = system.align(features, heard.words).states
    """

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

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a model file, which `jaxmmi.load` and every command's `--model` take."""
        write_model_file(Path(path), self)

    @property
    def adapter(self) -> Adapter:
        """What finds speakers' transforms. Only a speaker-adaptive system has one."""
        if not (adaptation := self.adaptation):
            raise InputError("this system was not trained with features.adaptation")
        return self._once("_adapter", lambda: Adapter(self, adaptation))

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

    def __repr__(self) -> str:
        emission = self.model.emission
        sizes = f"{emission.num_states} states, {len(self.lexicon.words)} words"
        return f"<System: {type(emission).__name__}, {sizes}>"


def recognition_grammar(model: NgramModel, lexicon: Lexicon) -> Grammar:
    """A language model as the search takes it, without the garbage word, which is for training."""
    return to_grammar(model, ["<s>" if word == UNKNOWN else word for word in lexicon.words])
