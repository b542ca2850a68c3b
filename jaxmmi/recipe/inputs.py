"""Reading and checking everything that a run is given, before any long work."""

import hashlib
import logging
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from jaxmmi.corpus.corpus import SPLITS, Corpus, Skipped, Utterance
from jaxmmi.corpus.splits import limit_hours
from jaxmmi.errors import InputError
from jaxmmi.formats.arpa import read_arpa
from jaxmmi.formats.audio import AudioInfo, UnsupportedAudio, audio_info
from jaxmmi.formats.layouts import read_corpus
from jaxmmi.formats.lexicon import read_lexicon
from jaxmmi.formats.transcripts import read_speakers
from jaxmmi.language.lexicon import UNKNOWN, Lexicon, letter_lexicon
from jaxmmi.language.ngram import NgramModel, match
from jaxmmi.language.spelling import Spelling, spell
from jaxmmi.recipe.corpora import locate_corpus
from jaxmmi.recipe.settings import Settings
from jaxmmi.recipe.skipping import check_skipped

logger = logging.getLogger(__name__)

_HIGHEST_RATE, _LOWEST_RATE = 16000, 8000
_MOST_PHONES, _MOST_WHOLE_WORDS = 200, 1000


class LanguageModel(NamedTuple):
    model: NgramModel
    name: str
    digest: str


def language_model(model: NgramModel, name: str) -> LanguageModel:
    content = hashlib.sha256("\n".join(model.words).encode())
    for ngrams in model.ngrams:
        for array in ngrams:
            content.update(array.tobytes())
    return LanguageModel(model, name, content.hexdigest()[:20])


def read_language_model(path: Path, lexicon: Lexicon | None) -> LanguageModel:
    model = read_arpa(path)
    if lexicon and not any(match(set(lexicon.words) - {UNKNOWN}, model.words) >= 0):
        raise InputError("has none of the lexicon's words", path)
    return language_model(model, path.name)


@dataclass(frozen=True)
class Inputs:
    name: str
    corpus: Corpus  # spelled as the lexicon is, and without training audio that cannot be opened
    sample_rate: int
    lexicon: Lexicon | None
    lm: LanguageModel | None
    training_lm: LanguageModel | None
    rescoring_lms: tuple[LanguageModel, ...]
    groups: dict[str, str]  # of speakers


def read_inputs(name: str, settings: Settings) -> Inputs:
    folder = locate_corpus(name)
    corpus = read_corpus(folder)
    lexicon_path, lm = (
        settings.data.lexicon or corpus.lexicon,
        settings.data.lm or corpus.language_model,
    )
    lexicon = read_lexicon(Path(lexicon_path)) if lexicon_path else None

    def optional(path: Path | str | None) -> LanguageModel | None:
        return read_language_model(Path(path), lexicon) if path else None

    model, training_model = optional(lm), optional(settings.hypotheses.lm)
    rescoring = tuple(read_language_model(Path(path), lexicon) for path in settings.decode.rescore)
    spelling = Spelling(lexicon.words if lexicon else model.model.words if model else ())
    splits: dict[str, Any] = {
        split: tuple(replace(u, words=spell(u.words, spelling)) for u in getattr(corpus, split))
        for split in SPLITS
    }
    groups = read_speakers(Path(settings.model.groups)) if settings.model.groups else {}
    spoken = {word for utterance in splits["train"] for word in utterance.words}
    _check_units(lexicon or letter_lexicon(spoken), settings)
    corpus, rate = _open_audio(replace(corpus, **splits), settings)
    logger.info("Lexicon: %s", lexicon_path or "none found, so letters serve as phones")
    logger.info("Language model: %s", lm or "none found, so the training transcripts give one")
    title = name if folder != Path(name).expanduser() else folder.resolve().name
    return Inputs(title, corpus, rate, lexicon, model, training_model, rescoring, groups)


def _check_units(lexicon: Lexicon, settings: Settings) -> None:
    if settings.model.context == "whole_word" and len(lexicon.words) > _MOST_WHOLE_WORDS:
        raise InputError(
            f"model.context=whole_word is for vocabularies of up to {_MOST_WHOLE_WORDS:,} words, "
            f"and the lexicon has {len(lexicon.words):,}"
        )
    if settings.model.has_trees and len(lexicon.phones) > _MOST_PHONES:
        raise InputError(
            f"triphones are limited to {_MOST_PHONES} phones, and the lexicon has "
            f"{len(lexicon.phones):,}; use model.context=monophone"
        )


def _headers(utterances: Iterable[Utterance]) -> tuple[dict[str, AudioInfo], list[Skipped]]:
    headers, unreadable = {}, []
    for utterance in utterances:
        try:
            headers[utterance.id] = audio_info(utterance.audio)
        except UnsupportedAudio:
            raise
        except InputError as error:
            unreadable.append(Skipped(utterance.id, error.cause))
    return headers, unreadable


def _open_audio(corpus: Corpus, settings: Settings) -> tuple[Corpus, int]:
    """Keep the training audio that opens, up to `data.hours`, and choose the sample rate."""
    headers, unreadable = _headers(corpus.train)
    _headers(corpus.dev + corpus.test)
    skipped = (*corpus.skipped, *unreadable)
    check_skipped(skipped, len(corpus.train) + len(corpus.skipped))
    train = tuple(utterance for utterance in corpus.train if utterance.id in headers)
    if settings.data.hours < math.inf:
        seconds = [headers[utterance.id].seconds for utterance in train]
        train = limit_hours(train, seconds, settings.data.hours)
    lowest = min(_HIGHEST_RATE, *(headers[utterance.id].rate for utterance in train))
    rate = settings.features.sample_rate or max(lowest, _LOWEST_RATE)
    return replace(corpus, train=train, skipped=skipped), rate
