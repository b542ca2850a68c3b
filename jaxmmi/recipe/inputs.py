"""Reading and checking everything that a run is given, before any long work."""

import hashlib
import logging
import math
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from jaxmmi.errors import InputError
from jaxmmi.recipe.settings.overrides import apply
from jaxmmi.recipe.settings.schema import DECODING, OFF, HtkSettings, Settings
from jaxmmi.speech.corpora.layouts import read_corpus
from jaxmmi.speech.corpora.named import locate_corpus
from jaxmmi.speech.corpora.splits import limit_hours
from jaxmmi.speech.corpora.survey import Survey, check_skips, survey
from jaxmmi.speech.features.front_end import FBANK, FRAMES_PER_SECOND, TICKS_PER_SECOND, USER
from jaxmmi.speech.formats.arpa import read_arpa
from jaxmmi.speech.formats.audio import is_narrowband
from jaxmmi.speech.formats.htk.config import read_htk_config
from jaxmmi.speech.formats.htk.features import TargetKind, can_convert, canonical_kind
from jaxmmi.speech.formats.lexicon import read_lexicon
from jaxmmi.speech.formats.sources import AUDIO, Form
from jaxmmi.speech.formats.text import encoded_as
from jaxmmi.speech.formats.transcripts import read_speakers
from jaxmmi.speech.language.lexicon import UNKNOWN, Lexicon, letter_lexicon
from jaxmmi.speech.language.new_words import warn_of_unpronounced
from jaxmmi.speech.language.ngram import NgramModel, match
from jaxmmi.speech.language.spelling import spell_all
from jaxmmi.speech.utterances import SPLITS, Corpus, Utterance

logger = logging.getLogger(__name__)

_HIGHEST_RATE, _LOWEST_RATE = 16000, 8000
_MOST_PHONES, _MOST_WHOLE_WORDS = 200, 1000


_CONFIG_NAMES = ("config*", "*.cfg", "*.conf", "*.config", "config/*", "configs/*")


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
    if lexicon:
        warn_of_unpronounced(model, lexicon, path)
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
    kind: str = "mfcc"  # of the front end


def read_given_corpus(folder: Path, settings: Settings) -> Corpus:
    """Read a corpus as the settings say."""
    data, features = settings.data, settings.features
    return read_corpus(
        folder,
        data.run_commands,
        features.as_stored,
        columns=data.columns,
        tiers=data.tiers,
        channel=data.channel,
        encoding=data.encoding,
        frames_per_second=features.frames_per_second or FRAMES_PER_SECOND,
    )


def read_inputs(name: str, settings: Settings) -> Inputs:
    """Read the corpus, lexicon and language models, and refuse what training could not use."""
    with encoded_as(settings.data.encoding):
        return _read_inputs(name, settings)


def _read_inputs(name: str, settings: Settings) -> Inputs:
    folder = locate_corpus(name)
    corpus = read_given_corpus(folder, settings)
    lexicon_path, lm = (
        settings.data.lexicon or corpus.lexicon,
        settings.data.lm or corpus.language_model,
    )
    lexicon = read_lexicon(Path(lexicon_path), settings.htk.has_model) if lexicon_path else None

    def optional(path: Path | str | None) -> LanguageModel | None:
        return read_language_model(Path(path), lexicon) if path else None

    model = optional(lm)
    training_model = (
        None if settings.hypotheses.lm == DECODING else optional(settings.hypotheses.lm)
    )
    rescoring = tuple(read_language_model(Path(path), lexicon) for path in settings.decode.rescore)
    corpus = spelled(corpus, lexicon, model)
    groups = read_speakers(Path(settings.model.groups)) if settings.model.groups else {}
    spoken = {word for utterance in corpus.train for word in utterance.words}
    units = lexicon or letter_lexicon(spoken)
    check_units(units, settings if lexicon else for_letters(units, settings))
    found = survey(corpus.utterances)
    kind = feature_kind(found.form, settings)
    slower = FRAMES_PER_SECOND / (settings.features.frames_per_second or FRAMES_PER_SECOND)
    corpus = _readable(corpus, found, settings.data.hours / slower)  # the survey assumed 100
    rate = settings.features.sample_rate or _model_rate(corpus, found)
    logger.info("Corpus: %s", corpus.layout)
    logger.info("Lexicon: %s", lexicon_path or "none found, so letters serve as phones")
    logger.info("Language model: %s", lm or "none found, so the training transcripts give one")
    title = name if folder != Path(name).expanduser() else folder.resolve().name
    return Inputs(title, corpus, rate, lexicon, model, training_model, rescoring, groups, kind)


def spelled(corpus: Corpus, lexicon: Lexicon | None, lm: LanguageModel | None) -> Corpus:
    """Spell a corpus's words as the lexicon has them, or else as the language model does."""
    words = lexicon.words if lexicon else lm.model.words if lm else ()
    transcripts = (each.words for split in SPLITS for each in getattr(corpus, split))
    said = iter(spell_all(transcripts, words, lexicon.silent if lexicon else ()))
    splits: dict[str, Any] = {
        split: tuple(replace(u, words=next(said)) for u in getattr(corpus, split))
        for split in SPLITS
    }
    return replace(corpus, **splits)


def check_units(lexicon: Lexicon, settings: Settings) -> None:
    if settings.model.context == "whole_word" and len(lexicon.words) > _MOST_WHOLE_WORDS:
        raise InputError(
            f"model.context=whole_word is for vocabularies of up to {_MOST_WHOLE_WORDS:,} words, "
            f"and the lexicon has {len(lexicon.words):,}"
        )
    if settings.model.has_trees and len(lexicon.phones) > _MOST_PHONES:
        raise InputError(
            f"diphones and triphones are limited to {_MOST_PHONES} phones, and the lexicon has "
            f"{len(lexicon.phones):,}; use model.context=monophone"
        )


def for_letters(lexicon: Lexicon, settings: Settings) -> Settings:
    """Switch to monophones if a script, such as Chinese, has too many letters for triphones."""
    too_many = len(lexicon.phones) > _MOST_PHONES and settings.model.context == "cross_word"
    return apply(settings, {"model.context": "monophone"}) if too_many else settings


def feature_kind(form: Form, settings: Settings) -> str:
    """Name the front end's kind, which also records a frame rate other than 100 a second."""
    kind, rate = _plain_kind(form, settings), settings.features.frames_per_second
    if rate is None:
        return kind
    period = round(TICKS_PER_SECOND / rate)
    if form.is_bare:
        return str(TargetKind(kind, period=period))
    if period != (own := TargetKind.parse("" if form == AUDIO else kind).period):
        raise InputError(
            "features.frames_per_second is for .npy files and Kaldi's archives; "
            f"the corpus is {form}, at {TICKS_PER_SECOND / own:g} frames a second"
        )
    return kind


def _plain_kind(form: Form, settings: Settings) -> str:
    """Name the front end's kind, and refuse settings that stored features cannot follow."""
    features = settings.features
    if form == AUDIO:
        if features.as_stored:
            raise InputError("features.as_stored needs stored features, and the corpus is audio")
        return "mfcc" if features.kind == FBANK else features.kind  # for the Gaussians that align
    if features.kind == FBANK:
        if settings.tdnn.changes_spectrum:
            raise InputError(f"tdnn.warp and tdnn.masks need audio, and the corpus is {form}")
        logger.info("The corpus has no audio for filterbanks, so the network takes its features")
    elif features.kind != "mfcc":
        raise InputError(f"features.kind={features.kind} needs audio, and the corpus is {form}")
    if form.is_bare and features.as_stored:
        if features.transform != "deltas":
            raise InputError("features.as_stored leaves no room for features.transform")
        return USER
    kind = form.kind if form.is_bare else configured_kind(form.kind, settings.htk)
    has_deltas = {"D", "A"} == {"D", "A", "T", "N"} & set(kind.split()[0].split("_"))
    if features.transform != "deltas" and not form.is_bare and not has_deltas:
        raise InputError(f"features.transform needs HTK features with _D_A, not {kind}")
    return kind


def _readable(corpus: Corpus, found: Survey, hours: float) -> Corpus:
    """Keep the training utterances whose files open, up to `hours` of them."""
    trained = {utterance.id for utterance in corpus.train}
    skipped = (*corpus.skipped, *(each for each in found.unreadable if each.id in trained))
    train = tuple(utterance for utterance in corpus.train if utterance.id in found.descriptions)
    check_skips(train, skipped)
    if hours < math.inf:
        train = limit_hours(train, [found.descriptions[each.id].seconds for each in train], hours)
    return replace(corpus, train=train, skipped=skipped)


def _model_rate(corpus: Corpus, found: Survey) -> int:
    """Choose the highest sample rate, up to 16 kHz, that over half of the training speech reaches.

    The rest is upsampled, so that the model learns the narrow band too. A model that has heard none
    of it would fail on a development or test set that is mostly narrowband, so that is refused.
    """
    trained = _seconds_by_rate(corpus.train, found)
    rate = _median_rate(trained)
    narrow = sum(seconds for each, seconds in trained.items() if is_narrowband(each, rate))
    if narrow:
        message = "The model's rate is %d Hz. %.3g%% of the speech is below that, and is upsampled"
        logger.info(message, rate, 100 * narrow / sum(trained.values()))
    for split in ("dev", "test"):
        theirs = _median_rate(_seconds_by_rate(getattr(corpus, split), found))
        if not narrow and is_narrowband(theirs, rate):
            raise InputError(
                f"the {split} set is sampled at {theirs} Hz and the training set at {rate} Hz or "
                f"more; train with features.sample_rate={theirs}, which suits both"
            )
    return rate


def _seconds_by_rate(utterances: Sequence[Utterance], found: Survey) -> dict[int, float]:
    seconds: dict[int, float] = defaultdict(float)
    for utterance in utterances:
        if (each := found.descriptions.get(utterance.id)) and each.rate:
            seconds[min(max(each.rate, _LOWEST_RATE), _HIGHEST_RATE)] += each.seconds
    return seconds


def _median_rate(seconds: dict[int, float]) -> int:
    total = sum(seconds.values())
    reached = (r for r in seconds if 2 * sum(s for n, s in seconds.items() if n >= r) > total)
    return max(reached, default=_HIGHEST_RATE)


def configured_kind(stored: str, settings: HtkSettings) -> str:
    """The kind that the TARGETKIND of `htk.config` makes of the `stored` kind."""
    if settings.config in ("", OFF):
        return stored
    config = read_htk_config(settings.config)
    target = config.target_kind(stored)
    if not can_convert(stored, target.kind):
        line = config.module("HPARM").settings["TARGETKIND"]
        raise line.error(f"cannot be made from the corpus's {stored} features")
    return stored if target.kind == stored else str(target)


def kind_for_model(stored: str, model: str, settings: HtkSettings, corpus: Path) -> str:
    """The `model`'s kind, with the settings by which its differences were computed.

    A model's file does not record those. They come from `htk.config`, or else from any of HTK's
    configuration files near the model or in the corpus that has the model's kind as TARGETKIND.
    """
    if settings.config:
        paths = [Path(settings.config)] * (settings.config != OFF)
    else:
        home = Path(settings.model[-1]).parent
        files = (f for d in (home, home.parent, corpus) for n in _CONFIG_NAMES for f in d.glob(n))
        paths = sorted(file for file in set(files) if _asks_for(file, model))
    targets = {read_htk_config(path).target_kind(model): path for path in paths}
    if len(targets) > 1:
        first, second, *_ = targets.values()
        cause = f"computes {model} in another way than {second}; choose one as htk.config"
        raise InputError(cause, first)
    target, source = next(iter(targets.items()), (TargetKind(model), "HTK's defaults"))
    if target.kind != model:
        raise InputError(f"has TARGETKIND = {target.kind}, but the model is for {model}", source)
    logger.info("Converting %s to %s on loading, by %s", stored, target, source)
    return str(target)


def _asks_for(path: Path, kind: str) -> bool:
    """Whether this is a configuration file of HTK's that loads stored features as `kind`."""
    with suppress(InputError):
        settings = read_htk_config(path).module("HPARM").settings
        return "TARGETKIND" in settings and canonical_kind(settings["TARGETKIND"].value) == kind
    return False
