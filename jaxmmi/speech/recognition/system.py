"""A whole recogniser: all that it takes to turn audio into words."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxmmi.errors import InputError
from jaxmmi.models.acoustic import GivenScores
from jaxmmi.speech.features.pauses import spans_with_pauses
from jaxmmi.speech.formats.arpa import read_arpa
from jaxmmi.speech.language.grammar import (
    Grammar,
    follow,
    to_grammar,
    transcript_grammar,
    word_loop,
)
from jaxmmi.speech.language.lexicon import UNKNOWN, Lexicon
from jaxmmi.speech.language.new_words import some_of, warn_of_unpronounced
from jaxmmi.speech.language.ngram import NgramModel
from jaxmmi.speech.lattices.compose import without_sentence
from jaxmmi.speech.lattices.lattice import NO_PATH, Lattice, Scales
from jaxmmi.speech.lattices.paths import Hypothesis, prune, scored_nbest, word_posteriors
from jaxmmi.speech.packing.graph_builders import Pronunciations
from jaxmmi.speech.packing.lattices import Example
from jaxmmi.speech.packing.topologies import PhoneLabels
from jaxmmi.speech.recognition.adapting import Adapter
from jaxmmi.speech.recognition.aligner import ForcedAligner
from jaxmmi.speech.recognition.given_scores import (
    check_positive,
    checked_scores,
    lexicon_parts,
    taking_scores,
)
from jaxmmi.speech.recognition.model_file import feature_dim, write_model_file
from jaxmmi.speech.recognition.recogniser import Recogniser
from jaxmmi.speech.recognition.recordings import Audio, hear
from jaxmmi.speech.recognition.results import ForcedAlignment, Transcription
from jaxmmi.speech.recognition.windows import joined, search_in_windows
from jaxmmi.speech.search.acoustics import Acoustics
from jaxmmi.speech.search.tokens import Beams

logger = logging.getLogger(__name__)

_LONG_ARCS_PER_FRAME = 2  # the lattice of an hour then takes about 25 MB
# Where each arc takes one frame, a long recording keeps so many times more, and a short one this.
_FRAME_ARCS_FACTOR, _FRAME_ARCS_PER_FRAME = 8, 300.0
# A wide beam outlasts a peaky network's wrong spikes, but starts too many word pieces.
_WIDE_BEAM, _NARROW_BEAM, _MANY_UNITS = 48.0, 24.0, 501


def transcribe(
    system: Recogniser, features: Float[np.ndarray, "frames dim"], speaker: str
) -> Transcription:
    """Search window by window. Each starts in the grammar's state after the last word."""
    if not len(features):
        return Transcription([], np.zeros((0, 2)), np.zeros(0), NO_PATH, 0.0)
    scales, state = system.scales, system.grammar.start
    arcs_per_frame = _LONG_ARCS_PER_FRAME * (_FRAME_ARCS_FACTOR if system.topology else 1)

    def search(acoustics: Acoustics, goes_on: bool) -> Lattice:
        found = system.searcher.lattice(acoustics, unfinished=True, start=state, goes_on=goes_on)
        # The search's own cap lets ties through, and constant scores make all paths tie.
        most = system.max_arcs_per_frame * acoustics.frames
        if len(found.source) > 2 * most:
            found = prune(found, scales, np.inf, int(most))
        return system.refined(found, acoustics)

    words, spans, posteriors = [], [], []
    lattices: list[Lattice] = []
    scorer, stride = system.scorer(), system.stride
    kept = system.front_end.searched(features)
    for start, lattice, window in search_in_windows(
        system.tying, stride, features[kept], speaker, scorer, scales, search
    ):
        labels, frames = system.chosen_words(lattice, scales)
        words += [system.lexicon.words[label] for label in labels]
        spans.append(start + frames)
        posteriors.append(word_posteriors(window, scales, labels, frames, not system.topology))
        if lattice is not window:
            lattice = prune(lattice, scales, np.inf, arcs_per_frame * int(lattice.time[-1]))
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

    `jaxmmi.load` and `from_lexicon` give one. It is immutable, and threads may share it.
    `with_model` and `dataclasses.replace` give a changed copy. It has `Recogniser`'s fields.

    Example:
        >>> system = jaxmmi.load(run)
        >>> features = system.features(recording)
        >>> heard = system.transcribe(features)
        >>> states = system.align(features, heard.words).states
    """

    @classmethod
    def from_lexicon(
        cls,
        lexicon: Pronunciations | Lexicon,
        lm: str | os.PathLike[str] | NgramModel | None = None,
        topology: str = "ctc",
        frames_per_second: float = 100.0,
        lm_weight: float = 1.0,
        word_penalty: float = 0.0,
        *,
        blank: int = 0,
        labels: PhoneLabels | None = None,
        silence: int | None = None,
        boundary: int | None = None,
        num_labels: int | None = None,
        beam: float | None = None,
        max_active: int = 1000,
        lattice_beam: float = 10.0,
    ) -> "System":
        """Make a recogniser whose `transcribe` and `align` take your network's scores.

        Scores are `[frames, labels]` and natural logarithms, and may be -inf. A path scores its
        labels' scores, plus `lm_weight` times the language model's log-probability of the sentence,
        plus `word_penalty` for each word.

        Args:
            lexicon: Maps each word to its sequences of units, as for `transcript_graph`. Units are
                phones, letters or word pieces, numbered from 0.
            lm: An ARPA file or an `NgramModel`. With None, any word may come anywhere at no cost.
            topology, blank, labels: As for `denominator_graph`, but "ctc" is the default.
            frames_per_second: Of the scores. It gives the words' times.
            lm_weight, word_penalty: The best values depend on the network, so try a few.
            silence: A unit that may come once before, between and after the words.
            boundary: In its place, a unit that must come between words, as a space does among
                letters. It may repeat, and may also come at both ends.
            num_labels: The scores' width, which the commands need if the last labels are unused.
            beam, max_active: The search keeps about so many paths within this of a frame's best.
                The beam is 48 by default, or 24 with over 500 units.
            lattice_beam: A lattice has the alignments within this of the best one.

        Example:
            >>> system = jaxmmi.System.from_lexicon({"ON": [[2, 1]], "NO": [[1, 2]]})
            >>> system.transcribe(np.log([[0.1, 0.8, 0.1], [0.1, 0.1, 0.8]])).words
        """
        check_positive(frames_per_second=frames_per_second, lm_weight=lm_weight)
        check_positive(max_active=max_active)
        if not (np.isfinite(word_penalty) and (beam is None or beam > 0) and lattice_beam >= 0):
            raise InputError(
                "word_penalty must be finite, beam above 0 and lattice_beam at least 0"
            )
        units = topology, blank, labels, silence, boundary, num_labels
        parts = lexicon_parts(lexicon, *units, frames_per_second)
        if beam is None:
            beam = _WIDE_BEAM if len(parts["lexicon"].phones) <= _MANY_UNITS else _NARROW_BEAM
        return cls(
            **parts,
            grammar=_grammar_for(parts["lexicon"], lm),
            scales=Scales(float(lm_weight), float(word_penalty), float(lm_weight)),
            beams=Beams(float(beam), int(max_active), float(lattice_beam)),
            max_arcs_per_frame=_FRAME_ARCS_PER_FRAME,
            short_pause=False,
        )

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

    def nbest(self, heard: Transcription, n: int = 10) -> list[Hypothesis]:
        """List the best distinct word sequences in a transcription's lattice, the best first.

        Each has its `acoustic` and `language` scores apart, for rescoring by another model.
        """
        if not isinstance(heard, Transcription):
            raise InputError(f"nbest takes what transcribe returns, not {type(heard).__name__}")
        return scored_nbest(heard.lattice, self.lexicon.words, self.scales, n)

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
        return self.refined(self.searcher.lattice(acoustics, unfinished=True), acoustics)

    def example(
        self,
        features: Float[ArrayLike, "frames dim"],
        words: Sequence[str],
        speaker: str = "",
        id: str = "",
    ) -> Example:
        """An utterance to train on, with the lattices of its `words` and of their competitors.

        Both come from the system's own language model, weights and beams, and κ is one over its
        language-model weight. Unlike a run, it keeps the middles of long pauses, so that its
        frames are those given. Raises `InputError` if no path through the words fits.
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
        a network's has one frame for every three of features. They may be -inf.

        Args:
            acoustic_scale: What to multiply the scores by. Leave it for log-likelihoods. For log
                posteriors or the outputs of lattice-free MMI, give `system.scales.language`.
        """
        check_positive(acoustic_scale=acoustic_scale)
        states, rate = self.model.emission.num_states, self.front_end.frame_rate / self.stride
        parts = taking_scores(states, acoustic_scale, self.model.transitions, rate)
        return replace(self, **parts, adaptation=None, first_hmms=None)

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
        if isinstance(emission := self.model.emission, GivenScores):
            return checked_scores(features, emission.num_states, self.topology is not None)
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


def _grammar_for(lexicon: Lexicon, lm: object) -> Grammar:
    """Make the grammar of a language model, or with None one in which every word is free."""
    sayable = np.flatnonzero([word != UNKNOWN for word in lexicon.words])
    if len(sayable) < len(lexicon.words):
        logger.warning("%s stands for unknown words, and is never recognised", UNKNOWN)
    if lm is None:
        return word_loop(sayable)
    if not isinstance(lm, str | os.PathLike | NgramModel):
        raise InputError(f"lm must be an ARPA file, an NgramModel or None, not {type(lm).__name__}")
    name = Path("lm") if isinstance(lm, NgramModel) else Path(lm).expanduser()
    model = lm if isinstance(lm, NgramModel) else read_arpa(name)
    grammar = recognition_grammar(model, lexicon)
    if not len(grammar.word):
        raise InputError("has none of the lexicon's words", name)
    if unlisted := [lexicon.words[label] for label in np.setdiff1d(sayable, grammar.word)]:
        cause = "lacks these words of the lexicon, which cannot be recognised"
        logger.warning("%s: %s: %s", name, cause, some_of(unlisted))
    warn_of_unpronounced(model, lexicon, name)
    return grammar
