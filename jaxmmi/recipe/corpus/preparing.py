"""The stages before any model: features, the choice of words, and shards."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from jaxmmi.corpus.copies import without_copies
from jaxmmi.corpus.corpus import SPLITS, Corpus, Skipped, Utterance
from jaxmmi.corpus.splits import hold_out, with_nothing_held_out
from jaxmmi.datasets.dataset import Dataset, make_dataset
from jaxmmi.datasets.features import CepstrumStore, fit_front_end
from jaxmmi.datasets.skipping import Lengths, check_skips
from jaxmmi.errors import InputError
from jaxmmi.language.kneser_ney import estimate
from jaxmmi.language.lexicon import Lexicon, letter_lexicon, whole_words, with_unknown
from jaxmmi.recipe.corpus.inputs import Inputs, LanguageModel, for_letters, language_model
from jaxmmi.recipe.corpus.provenance import find_copies, open_cepstra, split_keys
from jaxmmi.recipe.runs.stages import Key, RunFolder, digest
from jaxmmi.settings.defaults import settled, with_data_defaults
from jaxmmi.settings.dependencies import SHARDS, dependencies
from jaxmmi.settings.schema import Settings

logger = logging.getLogger(__name__)

_ESTIMATED_ORDER = 2
_UNKNOWN_SHOWN = 5


def _usable(corpus: Corpus, lexicon: Lexicon | None, store: CepstrumStore) -> Corpus:
    """Leave out the training utterances with broken audio, or too little for their words."""
    lengths = Lengths(lexicon or letter_lexicon({w for u in corpus.train for w in u.words}))
    train, skipped = [], list(corpus.skipped)
    for utterance in corpus.train:
        name = utterance.id
        if fault := store.faults.get(name) or lengths.fault(utterance.words, store.frames[name]):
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
    corpus = _usable(corpus, inputs.lexicon, store)
    corpus = hold_out(corpus, data.held_out, settings.seed, data.folds, data.allow_overlap)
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
    return Prepared(data, inputs, settings, lm, unknown, test_frames, key, keys)


def _unknown_words(said: Counter[str], lexicon: Lexicon) -> dict[str, int]:
    known = set(lexicon.words)
    unknown = {word: count for word, count in said.most_common() if word not in known}
    if unknown:
        some = ", ".join(f"{word} ({unknown[word]})" for word in list(unknown)[:_UNKNOWN_SHOWN])
        logger.warning("%d training words are not in the lexicon, such as %s", len(unknown), some)
    return unknown


def _text_key(corpus: Corpus, split: str) -> dict[str, str]:
    return {f"@{split} set": digest([(u.id, u.speaker, u.words) for u in getattr(corpus, split)])}
