"""Forced alignment: the best path through a transcript's words."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmmi.arrays import NONE
from jaxmmi.errors import InputError
from jaxmmi.speech.corpora.survey import NO_NUMERATOR, NO_SPEECH
from jaxmmi.speech.features.pauses import spans_with_pauses
from jaxmmi.speech.language.grammar import transcript_grammar
from jaxmmi.speech.language.lexicon import GARBAGE, SILENCE, UNKNOWN
from jaxmmi.speech.language.new_words import with_entries
from jaxmmi.speech.lattices.lattice import Lattice, Scales
from jaxmmi.speech.lattices.paths import best_path, words_on_path
from jaxmmi.speech.recognition import fillers, windows
from jaxmmi.speech.recognition.loudness import LevelMeter, Loudness, trimmed_at_pauses
from jaxmmi.speech.recognition.recogniser import Recogniser
from jaxmmi.speech.recognition.results import ForcedAlignment
from jaxmmi.speech.search.acoustics import Acoustics, shortfalls
from jaxmmi.speech.search.alignment import best_states
from jaxmmi.speech.search.frame_network import LATER
from jaxmmi.speech.search.searcher import Searcher
from jaxmmi.speech.search.tokens import Beams

_NARROW_BEAMS = Beams(beam=400.0, max_active=2000)
_WIDE_BEAMS = Beams(beam=3000.0, max_active=2000)
_SCALES = Scales()
_WINDOW_WORDS = 300  # the most that one window can say or skip
_WORD_FRAMES = 15  # the least, on average, in which words are said
_GARBAGE_PHONES = 6  # the most in one word, which sets its least length
_FIT_STEP = 4  # a frame's fit needs every state's score, so only one frame in so many gets one
# In those sampled frames.
_SCORE_SPAN = 12  # half a second
_LOST_SPAN = 40  # a window that fits worse than the filler for this long has lost its place
_LEAST_UNTRANSCRIBED = 7
_SUSPECT = 10.0  # a shortfall over half a second that may come from untranscribed speech
# Silence holds speech where it fits worse than this, and is within so many decibels of the words.
_NOT_SILENCE, _SPEECH_RANGE = -4.0, 6.0


class _Speech(NamedTuple):
    """An utterance, or a part of one. Loudness is given for each frame of the search."""

    features: Float[np.ndarray, "frames dim"]
    loudness: Loudness
    labels: Int[np.ndarray, " words"]
    speaker: str


class _Path(NamedTuple):
    """Part of an alignment. Times are the search's frames."""

    states: Int[np.ndarray, " frames"]
    is_silence: Bool[np.ndarray, " frames"]
    words: Int[np.ndarray, " words"]
    word_spans: Int[np.ndarray, "words 2"]
    phones: Int[np.ndarray, " phones"]  # without silence
    phone_spans: Int[np.ndarray, "phones 2"]
    sampled: Int[np.ndarray, " sampled"]
    fits: Float[np.ndarray, " sampled"]  # the `shortfalls` of the sampled frames

    def delayed(self, frames: int) -> "_Path":
        return self._replace(
            word_spans=self.word_spans + frames,
            phone_spans=self.phone_spans + frames,
            sampled=self.sampled + frames,
        )


class ForcedAligner:
    """Aligns transcripts of some vocabulary, whose network it builds once. Threads may share it.

    `System.align` makes one for a single transcript, and `jaxmmi align` one for a corpus.
    """

    def __init__(self, system: Recogniser, vocabulary: Iterable[str]) -> None:
        own = system.lexicon
        self._front_end, self._scorer = system.front_end, system.scorer()
        self._meter = LevelMeter(system.front_end)
        self.tying, self.stride = fillers.with_garbage_phone(system.tying), system.stride
        self._garbage = system.tying.table.shape[1]
        # The HMMs that prolong the phone before them.
        self._later = self.tying.table[:, :-1, :, LATER] if system.topology else np.zeros(0, int)
        self._takes_scores = system.topology is not None
        self._phone_names = dict(enumerate(own.phones)) | {self._garbage: GARBAGE}

        self._labels = {word: system.label(word) for word in sorted(set(vocabulary))}
        guesses = {
            word: system.guesser(word)
            for word, label in self._labels.items()
            if label == NONE or own.words[label] == UNKNOWN
        }
        self._labels |= {word: len(own.words) + n for n, word in enumerate(guesses)}
        self._absorbing = [self._labels[word] for word, phones in guesses.items() if not phones]
        self._guessed = {
            word: [own.phones[phone] for phone in phones] or [GARBAGE]
            for word, phones in guesses.items()
        }
        entries = {
            word: phones or (self._garbage,) * min(2 * len(word), _GARBAGE_PHONES)
            for word, phones in guesses.items()
        }
        lexicon = with_entries(own, entries)
        network = system.network(lexicon, self.tying, self._labels.values())
        self._narrow = Searcher(network, len(lexicon.words), _SCALES, _NARROW_BEAMS)
        self._wide = Searcher(network, len(lexicon.words), _SCALES, _WIDE_BEAMS)

    def __call__(
        self, features: Float[np.ndarray, "frames dim"], words: Sequence[str], speaker: str = ""
    ) -> ForcedAlignment:
        """Do what `System.align` does, for words that `System.spell` has spelled."""
        if not len(features):
            if words:
                raise InputError("there are no frames to align the words to")
            none = np.zeros((0, 2))
            return ForcedAlignment(np.zeros(0, int), [], none, [], none, 0.0, 0.0, 0.0, {}, none)
        stride, rate = self.stride, self._front_end.frame_rate
        kept, (level, pause) = self._front_end.searched(features), self._meter(features)
        if words and pause.all():
            raise InputError(NO_SPEECH)
        searched = kept[::stride]
        labels = np.array([self._labels[word] for word in words], np.int32)
        speech = _Speech(
            features[kept], Loudness(level[searched], pause[searched]), labels, speaker
        )
        path = _joined(self._pieces(speech))
        if 2 * len(path.words) < len(words):
            raise InputError(f"only {len(path.words)} of its {len(words)} words are found in it")
        if len(path.words) < len(words):
            path = self._with_gaps_filled(path, speech)
        path = self._with_garbage_shared(path, words)

        def in_recording(spans: Int[np.ndarray, "spans 2"]) -> Int[np.ndarray, "spans 2"]:
            return np.minimum(spans_with_pauses(spans, searched // stride) * stride, len(features))

        first, after = np.searchsorted(path.phone_spans[:, 0], path.word_spans).T
        within = np.repeat(in_recording(path.word_spans), after - first, axis=0)
        phones = in_recording(path.phone_spans).clip(within[:, :1], within[:, 1:])
        phones = trimmed_at_pauses(phones, level)
        # A word that is not found takes no time, at the end of the word before it.
        spans, said = np.zeros((len(words), 2), int), first < after
        spans[path.words[said], 1] = phones[after[said] - 1, 1]
        spans[:] = np.maximum.accumulate(spans[:, 1:])
        spans[path.words[said], 0] = phones[first[said], 0]

        untranscribed = self._untranscribed(path, speech.loudness)
        ends = searched[untranscribed - [0, 1]] + [0, stride]
        score, worst = _worst_stretch(path.fits, _SCORE_SPAN)
        # A frame that was cut from a pause has the state of the last one that was not.
        frames = np.searchsorted(searched, np.arange(len(features)), "right") - 1
        return ForcedAlignment(
            states=path.states[frames],
            words=list(words),
            times=spans / rate,
            phones=[self._phone_names[phone] for phone in path.phones.tolist()],
            phone_times=phones / rate,
            score=score,
            worst_time=float(searched[path.sampled[worst]] / rate),
            duration=len(features) / rate,
            guessed={word: self._guessed[word] for word in words if word in self._guessed},
            untranscribed=np.minimum(ends, len(features)) / rate,
        )

    def _pieces(self, speech: _Speech) -> Iterator[_Path]:
        """Yield the path of each window, with its words as their places in the transcript."""
        features, loudness, labels, speaker = speech
        hmms, is_long = self.tying.hmms, len(features) > windows.WHOLE
        # A user's own scores may have so low a rate that a word takes one frame.
        most = windows.WINDOW if self._takes_scores else _WINDOW_WORDS
        reach = most if is_long else len(labels)
        start = done = 0
        found: _Path | None = None

        def search(acoustics: Acoustics, goes_on: bool) -> Lattice:
            nonlocal found
            heard = Loudness(*(each[start : start + acoustics.frames] for each in loudness))
            acoustics = acoustics._replace(states=hmms.states, transition=hmms.transition)
            lattice, found = self._search(acoustics, heard, labels[done:][:reach], is_long, goes_on)
            return lattice

        parts = features, speaker, self._scorer, _SCALES, search
        for piece in windows.search_in_windows(self.tying, self.stride, *parts):
            assert found
            path = _up_to(found, int(piece.lattice.time[-1]))
            places = np.zeros(len(path.words), int)
            for number, label in enumerate(path.words):
                places[number] = done + (labels[done:][:reach] == label).argmax()
                done = int(places[number]) + 1
            yield path._replace(words=places).delayed(start)
            start += len(path.states)

    def _search(
        self,
        acoustics: Acoustics,
        loudness: Loudness,
        labels: Int[np.ndarray, " words"],
        may_skip: bool,
        goes_on: bool,
    ) -> tuple[Lattice, _Path]:
        """Search strictly, which places words best, and then leniently if the words fit badly."""
        pause = loudness.pause

        def attempt(
            filled: bool, lenient: bool = False, is_lost: bool = False
        ) -> tuple[Lattice, _Path] | None:
            scores = acoustics
            if filled:
                scores = fillers.with_fillers(acoustics, self.tying, pause, lenient)
            grammar = fillers.skipping_grammar if is_lost and may_skip else transcript_grammar
            searcher = self._wide if is_lost else self._narrow
            lattice = searcher.lattice(scores, grammar(labels), goes_on=goes_on)
            if not len(lattice.source):
                return None
            return lattice, self._best_path(lattice, scores, acoustics, pause)

        # Fillers need every state's score on every frame, so they are used only where they matter.
        has_garbage = bool(np.isin(labels, self._absorbing).any())
        strict = attempt(has_garbage)
        if not has_garbage and pause.any() and not (strict and strict[1].is_silence[pause].all()):
            strict = attempt(True)
        is_lost = not strict or _fits_worse(strict[1].fits, _LOST_SPAN, fillers.FILLER_COST)
        if strict and not is_lost and not _fits_worse(strict[1].fits, _SCORE_SPAN, _SUSPECT):
            return strict
        lenient = None
        if may_skip or not self._takes_scores:  # a user's own scores get their exact best path
            lenient = attempt(True, lenient=True, is_lost=is_lost)
        if lenient and (
            not strict or (is_lost and may_skip) or len(self._untranscribed(lenient[1], loudness))
        ):
            return lenient
        if not strict:
            raise InputError(NO_NUMERATOR)
        return strict

    def _best_path(
        self,
        lattice: Lattice,
        searched: Acoustics,
        own: Acoustics,
        pause: Bool[np.ndarray, " frames"],
    ) -> _Path:
        """Trace a lattice that was made with the `searched` scores, and rate it by the model's."""
        hmms = self.tying.hmms
        arcs = best_path(lattice, _SCALES)
        words, word_spans = words_on_path(lattice, arcs)
        arcs = arcs[lattice.hmm[arcs] != NONE]
        hmm = lattice.hmm[arcs]
        phones = hmms.phone[hmm]
        spans = lattice.time[np.column_stack([lattice.source[arcs], lattice.target[arcs]])]
        durations = spans[:, 1] - spans[:, 0]
        positions = best_states(searched.between(0, int(lattice.time[-1])), hmm, durations)
        states = hmms.states[np.repeat(hmm, durations), positions]
        if len(garbage := np.flatnonzero(np.repeat(phones == self._garbage, durations))):
            states[garbage] = fillers.of_speech(own.all_scores(garbage), hmms).argmax(axis=1)
        is_silence = np.repeat(phones == SILENCE, durations)
        sampled = np.arange(0, len(states), -(-_FIT_STEP // self.stride))
        fits = shortfalls(own, sampled, states[sampled])
        fits[pause[sampled] & is_silence[sampled]] = 0
        first = np.flatnonzero(~np.isin(hmm, self._later) | (phones == SILENCE))
        phones, spans = (
            phones[first],
            np.c_[spans[first, 0], np.maximum.reduceat(spans[:, 1], first)],
        )
        spoken = phones != SILENCE
        return _Path(
            states, is_silence, words, word_spans, phones[spoken], spans[spoken], sampled, fits
        )

    def _untranscribed(self, path: _Path, loudness: Loudness) -> Int[np.ndarray, "stretches 2"]:
        """Find the stretches of a path's silence that are loud, and fit speech far better."""
        level, sampled = loudness.level[: len(path.states)], path.sampled
        usual = np.median(level[~path.is_silence]) if len(path.words) else level.mean()
        is_speech = (path.fits < _NOT_SILENCE) & (level[sampled] >= usual - _SPEECH_RANGE)
        heard = np.flatnonzero(is_speech & path.is_silence[sampled])
        between = np.cumsum(~path.is_silence | loudness.pause[: len(level)])[sampled[heard]]
        breaks = (np.diff(heard) > 2 * _SCORE_SPAN) | (np.diff(between) > 0)
        groups = np.split(sampled[heard], np.flatnonzero(breaks) + 1)
        spans = [(each[0], each[-1] + 1) for each in groups if len(each) >= _LEAST_UNTRANSCRIBED]
        return np.array(spans, int).reshape(-1, 2)

    def _with_gaps_filled(self, path: _Path, speech: _Speech) -> _Path:
        """Align skipped words where the filler took their place, as it does for sung words."""
        states, is_silence, parts = path.states.copy(), path.is_silence.copy(), [path]
        places = np.r_[-1, path.words, len(speech.labels)]
        gaps = np.r_[0, path.word_spans.ravel(), len(states)].reshape(-1, 2)
        for number in np.flatnonzero(np.diff(places) > 1):
            first, (start, end) = places[number] + 1, gaps[number]
            skipped = speech.labels[first : places[number + 1]]
            frames = speech.features[start * self.stride : end * self.stride]
            fits = path.fits[slice(*np.searchsorted(path.sampled, [start, end]))]
            if not (len(fits) and _WORD_FRAMES * len(skipped) <= len(frames) <= windows.WHOLE):
                continue
            if _fits_worse(fits, _SCORE_SPAN, fillers.FILLER_COST):
                loudness = Loudness(*(each[start:end] for each in speech.loudness))
                with suppress(InputError):
                    (part,) = self._pieces(_Speech(frames, loudness, skipped, speech.speaker))
                    states[start:end], is_silence[start:end] = part.states, part.is_silence
                    parts.append(part._replace(words=first + part.words).delayed(start))
        both = _joined(parts)
        words, phones = np.argsort(both.words), np.argsort(both.phone_spans[:, 0])
        return path._replace(
            states=states,
            is_silence=is_silence,
            words=both.words[words],
            word_spans=both.word_spans[words],
            phones=both.phones[phones],
            phone_spans=both.phone_spans[phones],
        )

    def _with_garbage_shared(self, path: _Path, words: Sequence[str]) -> _Path:
        """Give each unpronounceable word one phone. Neighbours share their time by length."""
        spans = path.word_spans.copy()
        absorbs = np.isin([self._labels[words[n]] for n in path.words], self._absorbing)
        is_joined = absorbs[1:] & absorbs[:-1] & (spans[1:, 0] == spans[:-1, 1])
        for run in np.split(np.arange(len(spans)), np.flatnonzero(~is_joined) + 1):
            if len(run) > 1:
                ends = np.cumsum([0, *(len(words[n]) for n in path.words[run])])
                edges = np.interp(ends, [0, ends[-1]], [spans[run[0], 0], spans[run[-1], 1]])
                spans[run] = np.rint(np.column_stack([edges[:-1], edges[1:]]))
        is_real = path.phones != self._garbage
        phones = np.append(path.phones[is_real], np.full(absorbs.sum(), self._garbage))
        phone_spans = np.vstack([path.phone_spans[is_real], spans[absorbs]])
        order = np.argsort(phone_spans[:, 0])
        return path._replace(word_spans=spans, phones=phones[order], phone_spans=phone_spans[order])


def _up_to(path: _Path, end: int) -> _Path:
    """Cut a window's path at a frame. A word that crosses it is left to the next window."""
    words = path.word_spans[:, 1] <= end
    spoken = path.word_spans[words, 1].max(initial=0)
    phones, sampled = path.phone_spans[:, 1] <= spoken, path.sampled < end
    return _Path(
        path.states[:end],
        path.is_silence[:end] | (np.arange(end) >= spoken),
        path.words[words],
        path.word_spans[words],
        path.phones[phones],
        path.phone_spans[phones],
        path.sampled[sampled],
        path.fits[sampled],
    )


def _joined(paths: Iterable[_Path]) -> _Path:
    return _Path(*map(np.concatenate, zip(*paths, strict=True)))


def _fits_worse(fits: Float[np.ndarray, " n"], span: int, shortfall: float) -> bool:
    return _worst_stretch(fits, span)[0] < -shortfall


def _worst_stretch(fits: Float[np.ndarray, " n"], span: int) -> tuple[float, int]:
    """Return the lowest mean of `span` successive fits, and the index in the middle of them."""
    span = min(span, len(fits))
    means = np.convolve(fits, np.ones(span) / span, "valid")
    return float(means.min()), int(means.argmin()) + span // 2
