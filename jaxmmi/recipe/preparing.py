"""The stages before any model: features, the choice of words, and shards.

A file's status can say that it is unchanged, but not that it has changed: a copy has new times.
So when a status differs, the features are computed again and compared with those that are stored.
"""

import logging
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from pathlib import Path
from typing import Any

from jaxmmi.errors import InputError
from jaxmmi.recipe.inputs import Inputs, LanguageModel, for_letters, language_model
from jaxmmi.recipe.runs.stages import Key, RunFolder, digest, stage_folder, stage_record
from jaxmmi.recipe.settings.defaults import settled, with_data_defaults
from jaxmmi.recipe.settings.dependencies import SHARDS, dependencies
from jaxmmi.recipe.settings.schema import Settings
from jaxmmi.speech.corpora.copies import training_copies, without_copies
from jaxmmi.speech.corpora.splits import hold_out, limit_speakers, with_nothing_held_out
from jaxmmi.speech.corpora.survey import Lengths, check_skips
from jaxmmi.speech.datasets.dataset import Dataset, make_dataset
from jaxmmi.speech.datasets.features import CepstrumStore, fit_front_end, holds_cepstra
from jaxmmi.speech.formats.archive import read_json, write_json
from jaxmmi.speech.language.lexicon import Lexicon, letter_lexicon, whole_words, with_unknown
from jaxmmi.speech.language.ngram import estimate
from jaxmmi.speech.runtime.hosts import on_first_host
from jaxmmi.speech.utterances import SPLITS, WHOLE, Corpus, HtkFrames, Skipped, Utterance

logger = logging.getLogger(__name__)

_ESTIMATED_ORDER = 2
_UNKNOWN_SHOWN = 5


_FILES, _SPLITS = "provenance/files.json", "provenance/splits.json"
_COPIES = "provenance/copies.json"
_READER = 2  # raised when the same file may give other samples, so that features are compared


def _usable(
    corpus: Corpus, lexicon: Lexicon | None, store: CepstrumStore, level_pauses: bool
) -> Corpus:
    """Leave out the training utterances with broken audio, or too little speech for their words."""
    readable = [each for each in corpus.train if each.id in store.frames]
    frames, silent = store.frames, set[str]()
    if readable and (front_end := fit_front_end(store, readable, 0.0, level_pauses)).silence.size:
        frames = store.lengths(front_end)
        silent = {name for name, sums in store.speech.items() if not sums.frames}
    lengths = Lengths(lexicon or letter_lexicon({w for u in corpus.train for w in u.words}))
    train, skipped = [], list(corpus.skipped)
    for utterance in corpus.train:
        name = utterance.id
        if fault := store.faults.get(name) or lengths.fault(
            utterance.words, frames[name], name in silent
        ):
            skipped.append(Skipped(name, fault, utterance))
        else:
            train.append(utterance)
    check_skips(train, skipped)
    for split in (corpus.dev, corpus.test):
        if split and all(utterance.id in store.faults for utterance in split):
            cause = (
                f"{store.faults[split[0].id]}, and no other audio of its split can be read either"
            )
            raise InputError(cause, split[0].audio)
    for utterance in corpus.dev + corpus.test:
        if fault := store.faults.get(utterance.id):
            logger.warning("%s: %s; its words count as deletions", utterance.audio, fault)
    return replace(corpus, train=tuple(train), skipped=tuple(skipped))


def _in_splits(inputs: Inputs, settings: Settings, store: CepstrumStore, run: RunFolder) -> Corpus:
    """Settle what is trained on and what is held out, so that no audio is in both."""
    data = settings.data
    corpus = inputs.corpus if data.held_out else with_nothing_held_out(inputs.corpus)
    corpus = _usable(corpus, inputs.lexicon, store, settings.features.pauses == "level")
    corpus = hold_out(corpus, data.held_out, settings.seed, data.folds, data.allow_overlap)
    corpus = limit_speakers(corpus, data.speakers, settings.seed)
    if data.allow_overlap or not (copies := find_copies(corpus, store, run)):
        return corpus
    logger.warning("Leaving %d utterances out of training, such as %s", len(copies), copies[0])
    return without_copies(corpus, copies)


def _number_groups(
    names: Mapping[str, str], train: Sequence[Utterance], path: str
) -> dict[str, int]:
    """Number each training speaker's group. The search finds that of any other speaker."""
    speakers = sorted({utterance.speaker for utterance in train}) if path else []
    if missing := [speaker for speaker in speakers if speaker not in names]:
        raise InputError(f"gives no group for the training speaker {missing[0]!r}", path)
    groups = sorted({names[speaker] for speaker in speakers})
    return {speaker: groups.index(names[speaker]) for speaker in speakers}


@dataclass(frozen=True)
class Prepared:
    data: Dataset
    inputs: Inputs
    settings: Settings  # with those that follow the data settled
    lm: LanguageModel  # for recognition
    unknown_words: dict[str, int]  # how often each training word that the lexicon lacks is said
    test_frames: int
    key: Key  # what training depends on
    split_keys: Mapping[str, Key]  # what else each split's results do
    cepstra: CepstrumStore

    def depends(self, *prefixes: str) -> dict[str, object]:
        return dependencies(self.settings, prefixes)


def prepare_corpus(inputs: Inputs, settings: Settings, run: RunFolder) -> Prepared:
    """Settle the splits, the lexicon and the data's defaults, and make any missing features."""
    rate = inputs.sample_rate
    store, features_key = open_cepstra(inputs.corpus.utterances, rate, inputs.kind, run)
    corpus = _in_splits(inputs, settings, store, run)
    groups = _number_groups(inputs.groups, corpus.train, settings.model.groups)
    transcripts = [utterance.words for utterance in corpus.train]
    lm = inputs.lm or language_model(estimate(transcripts, _ESTIMATED_ORDER), "transcripts")
    said = Counter(word for words in transcripts for word in words)
    lexicon = inputs.lexicon
    if not lexicon:
        lexicon = letter_lexicon({*said, *(w for w in lm.model.words if not w.startswith("<"))})
        if (fitted := for_letters(lexicon, settings)) != settings:
            logger.info("The words have %d letters: using monophones", len(lexicon.phones) - 1)
            settings = fitted
    level_pauses, prior_frames = settings.features.pauses == "level", settings.features.prior_frames
    # Pauses must not size the model.
    lengths = store.lengths(fit_front_end(store, corpus.train, prior_frames, level_pauses))
    frames = sum(lengths[each.id] for each in corpus.train)
    unknown = _unknown_words(said, lexicon)
    sizes = frames, len(set(lexicon.words)), len(corpus.train)
    settings = with_data_defaults(settings, rate, *sizes)
    lexicon = with_unknown(lexicon) if unknown else lexicon
    lexicon = whole_words(lexicon) if settings.model.context == "whole_word" else lexicon

    heard = {split: store.fingerprint(getattr(corpus, split)) for split in SPLITS}
    trained_on, audio_keys = split_keys(features_key, heard, run)
    keys = {split: _text_key(corpus, split) | audio_keys[split] for split in SPLITS}
    entries = [(e.word, e.phones, e.log_probability) for e in lexicon.pronunciations]
    key = {
        **trained_on,
        "@lexicon": digest([lexicon.words, lexicon.phones, entries]),
        **keys["train"],
        **dependencies(settings, SHARDS),
    }
    with run.stage("shards", key, keys["dev"], keys["test"]) as stage:
        chosen = settled(settings.data.shard_seconds), prior_frames, level_pauses
        data = replace(make_dataset(corpus, lexicon, store, stage.folder, *chosen), groups=groups)
    test_frames = sum(store.frames.get(each.id, 0) for each in corpus.test)
    return Prepared(data, inputs, settings, lm, unknown, test_frames, key, keys, store)


def _unknown_words(said: Counter[str], lexicon: Lexicon) -> dict[str, int]:
    known = set(lexicon.words)
    unknown = {word: count for word, count in said.most_common() if word not in known}
    if unknown:
        some = ", ".join(f"{word} ({unknown[word]})" for word in list(unknown)[:_UNKNOWN_SHOWN])
        logger.warning("%d training words are not in the lexicon, such as %s", len(unknown), some)
    return unknown


def _text_key(corpus: Corpus, split: str) -> dict[str, str]:
    return {f"@{split} set": digest([(u.id, u.speaker, u.words) for u in getattr(corpus, split)])}


def open_cepstra(
    utterances: Sequence[Utterance], rate: int, kind: str, run: RunFolder
) -> tuple[CepstrumStore, dict[str, str]]:
    """Open or complete the features stage, and return it with its key."""
    settings = {"features.sample_rate": rate} | ({} if kind == "mfcc" else {"features.kind": kind})
    by_times, stamp = _stamps(utterances)
    name = by_times
    for folder in run.sources:
        record = stage_record(folder, "features")
        held = record["depends"].get("@audio", "") if record else ""
        if not record or record["depends"] != {"@audio": held, **settings}:
            continue
        if _note(folder / _FILES) == {"name": held, "stamp": stamp, "reader": _READER}:
            name = held
            break
        logger.info("The corpus's files may have changed: checking the features in %s", folder)
        stored = stage_folder(folder, "features")
        if holds_cepstra(stored, utterances, rate, kind, record["finished"]):
            name = held
            break
        # A donor of other speech must not change the name, by which a sweep's runs share.
        if folder == run.folder or held == name:
            name = stamp if stamp != held else digest([stamp, _READER])
    on_first_host(
        write_json, run.folder / _FILES, {"name": name, "stamp": stamp, "reader": _READER}
    )
    with run.stage("features", {"@audio": name}, settings) as stage:
        return CepstrumStore(stage.folder, utterances, rate, kind), stage.key


def _stamps(utterances: Sequence[Utterance]) -> tuple[str, str]:
    """Digest the files' sizes and times, and again with what any edit or swap must change."""
    loose, strict = [], []
    for utterance in utterances:
        status = utterance.audio.stat() if os.path.isfile(utterance.audio) else None  # noqa: PTH113
        is_whole = utterance.within in (WHOLE, HtkFrames())
        part = [] if is_whole else [repr(astuple(utterance.within))]
        loose.append([utterance.id, status and (status.st_size, status.st_mtime_ns), *part])
        strict.append(status and (status.st_ctime_ns, status.st_ino))
    return digest(loose), digest([loose, strict])


def find_copies(corpus: Corpus, store: CepstrumStore, run: RunFolder) -> list[Skipped]:
    """List training's copies of held-out audio. A note spares a resumed run the search."""
    heard = digest([store.fingerprint(getattr(corpus, split)) for split in SPLITS])
    notes = (_note(folder / _COPIES) or {} for folder in run.sources)
    reasons = next((note["copies"] for note in notes if note.get("heard") == heard), None)
    if reasons is None:
        found = training_copies(
            corpus, lambda u: store.read(u.id) if u.id in store.frames else None
        )
        reasons = {each.id: each.reason for each in found}
    on_first_host(write_json, run.folder / _COPIES, {"heard": heard, "copies": reasons})
    return [Skipped(u.id, reasons[u.id], u) for u in corpus.train if u.id in reasons]


def split_keys(
    features: Key, heard: Mapping[str, str], run: RunFolder
) -> tuple[Key, dict[str, dict[str, str]]]:
    """Make the keys of training and of each split, given a digest of each split's features.

    Training keeps its key while its own audio stays the same, so new test audio does not redo it.
    """
    first: dict[str, Any] = {"features": features, "heard": dict(heard)}
    for folder in run.sources:
        noted = _note(folder / _SPLITS)
        if noted and noted["heard"]["train"] == heard["train"]:
            first = noted
            break
        if noted and folder == run.folder and noted["features"].items() >= features.items():
            # The same files now give other features, as they may if a reader has been mended.
            first["features"] = {**features, "@training audio": heard["train"]}
        if noted is None and stage_record(folder, "ml"):
            break
    on_first_host(write_json, run.folder / _SPLITS, first)
    was = first["heard"]
    return first["features"], {
        split: {} if now == was[split] else {f"@{split} audio": now} for split, now in heard.items()
    }


def _note(path: Path) -> dict[str, Any] | None:
    """Read a note, or None if it is missing. A damaged one is empty, which costs a comparison."""
    try:
        return {key: value for key, value in read_json(path).items() if key != "format"}
    except InputError:
        return {} if path.exists() else None
