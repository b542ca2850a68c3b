"""Forced alignment: the best path through a transcript's words."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmmi.arrays import NONE
from jaxmmi.datasets.skipping import NO_NUMERATOR
from jaxmmi.errors import InputError
from jaxmmi.language.grammar import transcript_grammar
from jaxmmi.language.lexicon import SILENCE, UNKNOWN, Lexicon
from jaxmmi.language.new_words import with_entries
from jaxmmi.lattice.lattice import Lattice, Scales
from jaxmmi.lattice.paths import best_path
from jaxmmi.lattice.word_posteriors import words_on_path
from jaxmmi.recognition import lenient, windows
from jaxmmi.recognition.results import ForcedAlignment
from jaxmmi.search.acoustics import Acoustics, shortfalls
from jaxmmi.search.alignment import best_states
from jaxmmi.search.network import build_network
from jaxmmi.search.searcher import Searcher
from jaxmmi.search.tokens import Beams

if TYPE_CHECKING:
    from jaxmmi.recognition.system import System

_BEAMS = Beams(beam=400.0, max_active=2000)
_SCALES = Scales()
_WINDOW_WORDS = 300  # the most that one window can say or skip
_WORD_FRAMES = 15  # the least, on average, in which words are said
_FIT_STEP = 4  # a frame's fit needs every state's score, so only one frame in so many gets one
_SCORE_SPAN = 12  # of those frames: half a second
_LOST_SPAN = 40  # a window that fits worse than the filler for this long has lost its place


class _Path(NamedTuple):
    """Part of an alignment. Times are the search's frames, from the start of the utterance."""

    states: Int[np.ndarray, " frames"]
    words: Int[np.ndarray, " words"]
    word_spans: Int[np.ndarray, "words 2"]
    phones: Int[np.ndarray, " phones"]
    phone_spans: Int[np.ndarray, "phones 2"]
    sampled: Int[np.ndarray, " sampled"]
    fits: Float[np.ndarray, " sampled"]  # the `shortfalls` of the sampled frames


class ForcedAligner:
    """Aligns transcripts of some vocabulary, whose network it builds once. Threads may share it.

    `System.align` makes one for a single transcript, and `jaxmmi align` one for a corpus.
    """

    def __init__(self, system: "System", vocabulary: Iterable[str]) -> None:
        self._system, own, words = system, system.lexicon, sorted(set(vocabulary))
        self._labels = {word: system.label(word) for word in words}
        unknown = [w for w, label in self._labels.items() if label == NONE or own.words[label] != w]
        guesses = {word: system.guesser(word) or _absorbing(own) for word in unknown}
        self._labels |= {word: len(own.words) + n for n, word in enumerate(guesses)}
        self._guessed = {word: [own.phones[n] for n in said] for word, said in guesses.items()}
        lexicon = with_entries(own, guesses)
        network = build_network(lexicon, system.tying, self._labels.values(), system.short_pause)
        self._strict = Searcher(network, len(lexicon.words), _SCALES, _BEAMS)
        self._lenient = Searcher(network, len(lexicon.words), _SCALES, lenient.BEAMS)

    def __call__(
        self, features: Float[np.ndarray, "frames dim"], words: Sequence[str], speaker: str = ""
    ) -> ForcedAlignment:
        """As `System.align`, for words that `System.spell` has spelled."""
        system = self._system
        labels = np.array([self._labels[word] for word in words], np.int32)
        path = _joined(self._pieces(features, labels, speaker))
        if 2 * len(path.words) < len(words):
            raise InputError(f"only {len(path.words)} of its {len(words)} words are found in it")
        if len(path.words) < len(words):
            path = self._with_gaps_filled(path, features, labels, speaker)
        # A word that is not found takes no time, at the end of the word before it.
        spans = np.zeros((len(words), 2), int)
        spans[path.words] = path.word_spans
        spans[:] = np.maximum.accumulate(spans[:, 1:])
        spans[path.words] = path.word_spans

        score, worst = _worst_stretch(path.fits, _SCORE_SPAN)
        seconds = partial(system.seconds, frames=len(features))
        spoken = path.phones != SILENCE
        return ForcedAlignment(
            states=np.repeat(path.states, system.stride)[: len(features)],
            words=list(words),
            times=seconds(spans),
            phones=[system.lexicon.phones[phone] for phone in path.phones[spoken]],
            phone_times=seconds(path.phone_spans[spoken]),
            score=score,
            worst_time=float(seconds(path.sampled[worst])),
            duration=len(features) / system.front_end.frame_rate,
            guessed={word: self._guessed[word] for word in words if word in self._guessed},
        )

    def _pieces(
        self,
        features: Float[np.ndarray, "frames dim"],
        labels: Int[np.ndarray, " words"],
        speaker: str,
    ) -> Iterator[_Path]:
        """The path of each window, with its words as their places in the transcript."""
        system, done = self._system, 0
        is_short = len(features) <= windows.WHOLE

        def search(acoustics: Acoustics, goes_on: bool) -> Lattice:
            if is_short:
                return self._strict.lattice(acoustics, transcript_grammar(labels))
            return self._search_window(acoustics, labels[done : done + _WINDOW_WORDS], goes_on)

        scorer = system.scorer()
        for piece in windows.search_in_windows(system, features, speaker, scorer, _SCALES, search):
            if not len(piece.lattice.source):
                raise InputError(NO_NUMERATOR)
            path = self._best_path(piece.lattice, piece.acoustics, piece.start)
            places = np.zeros(len(path.words), int)
            for number, label in enumerate(path.words):
                places[number] = done + (labels[done : done + _WINDOW_WORDS] == label).argmax()
                done = int(places[number]) + 1
            yield path._replace(words=places)

    def _with_gaps_filled(
        self,
        path: _Path,
        features: Float[np.ndarray, "frames dim"],
        labels: Int[np.ndarray, " words"],
        speaker: str,
    ) -> _Path:
        """Align left-out words strictly where the filler took their place, as for sung words."""
        stride, states, parts = self._system.stride, path.states.copy(), [path]
        places = np.r_[-1, path.words, len(labels)]
        gaps = np.r_[0, path.word_spans.ravel(), len(states)].reshape(-1, 2)
        for number in np.flatnonzero(np.diff(places) > 1):
            first, (start, end) = places[number] + 1, gaps[number]
            run, frames = (
                labels[first : places[number + 1]],
                features[start * stride : end * stride],
            )
            fits = path.fits[slice(*np.searchsorted(path.sampled, [start, end]))]
            if not (len(fits) and _WORD_FRAMES * len(run) <= len(frames) <= windows.WHOLE):
                continue
            if _worst_stretch(fits, _SCORE_SPAN)[0] < -lenient.FILLER_COST:
                with suppress(InputError):
                    (part,) = self._pieces(frames, run, speaker)
                    states[start:end] = part.states
                    parts.append(
                        part._replace(
                            words=first + part.words,
                            word_spans=start + part.word_spans,
                            phone_spans=start + part.phone_spans,
                        )
                    )
        both = _joined(parts)
        words, phones = np.argsort(both.words), np.argsort(both.phone_spans[:, 0])
        return path._replace(
            states=states,
            words=both.words[words],
            word_spans=both.word_spans[words],
            phones=both.phones[phones],
            phone_spans=both.phone_spans[phones],
        )

    def _search_window(
        self, acoustics: Acoustics, labels: Int[np.ndarray, " words"], goes_on: bool
    ) -> Lattice:
        """Strictly, which places words better, and then leniently if that has lost its place."""
        lattice = self._strict.lattice(acoustics, transcript_grammar(labels), goes_on=goes_on)
        if len(lattice.source):
            fit, _ = _worst_stretch(self._best_path(lattice, acoustics).fits, _LOST_SPAN)
            if fit > -lenient.FILLER_COST:
                return lattice
        filled = lenient.with_filler(acoustics, self._system.tying.hmms)
        return self._lenient.lattice(filled, lenient.skipping_grammar(labels), goes_on=goes_on)

    def _best_path(self, lattice: Lattice, acoustics: Acoustics, start: int = 0) -> _Path:
        """Of a lattice that begins at frame `start` of the utterance."""
        hmms = self._system.tying.hmms
        arcs = best_path(lattice, _SCALES)
        words, word_spans = words_on_path(lattice, arcs)
        arcs = arcs[lattice.hmm[arcs] != NONE]
        hmm = lattice.hmm[arcs]
        spans = lattice.time[np.column_stack([lattice.source[arcs], lattice.target[arcs]])]
        durations = spans[:, 1] - spans[:, 0]
        positions = best_states(acoustics.between(0, int(lattice.time[-1])), hmm, durations)
        states = hmms.states[np.repeat(hmm, durations), positions]
        sampled = np.arange(0, len(states), -(-_FIT_STEP // self._system.stride))
        fits = shortfalls(acoustics, sampled, states[sampled])
        phones = hmms.phone[hmm]
        return _Path(
            states, words, start + word_spans, phones, start + spans, start + sampled, fits
        )


def _joined(paths: Iterable[_Path]) -> _Path:
    return _Path(*map(np.concatenate, zip(*paths, strict=True)))


def _absorbing(lexicon: Lexicon) -> tuple[int, ...]:
    """Phones for a word that cannot be guessed: the garbage word's, or else silence."""
    garbage = (each for each in lexicon.pronunciations if lexicon.words[each.word] == UNKNOWN)
    return next((each.phones for each in garbage), (SILENCE,))


def _worst_stretch(fits: Float[np.ndarray, " n"], span: int) -> tuple[float, int]:
    """The lowest mean of `span` successive fits, and the index in the middle of them."""
    span = min(span, len(fits))
    means = np.convolve(fits, np.ones(span) / span, "valid")
    return float(means.min()), int(means.argmin()) + span // 2
