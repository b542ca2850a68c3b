"""What `jaxmmi check` finds: a corpus's size, and all that training would refuse or skip."""

import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from jaxmmi.errors import InputError
from jaxmmi.recipe.htk.start import open_htk_start, with_htk_files
from jaxmmi.recipe.inputs import (
    Inputs,
    LanguageModel,
    read_given_corpus,
    read_inputs,
    read_language_model,
    spelled,
)
from jaxmmi.recipe.settings.defaults import with_method_defaults
from jaxmmi.recipe.settings.schema import DataSettings, Settings
from jaxmmi.speech.corpora.copies import Cepstra, training_copies, without_copies
from jaxmmi.speech.corpora.layouts import NO_TRANSCRIPT, NO_WORDS
from jaxmmi.speech.corpora.named import locate_corpus
from jaxmmi.speech.corpora.splits import count_speakers, hold_out, overlaps
from jaxmmi.speech.corpora.survey import NO_FRAME, Lengths, check_skips, survey, warn_of_silence
from jaxmmi.speech.datasets.features import cepstra
from jaxmmi.speech.formats.archive import FORMAT
from jaxmmi.speech.formats.lexicon import read_lexicon
from jaxmmi.speech.formats.problems import Problem, listing_problems
from jaxmmi.speech.formats.sources import Description
from jaxmmi.speech.language.lexicon import UNKNOWN, Lexicon, letter_lexicon
from jaxmmi.speech.language.ngram import match
from jaxmmi.speech.utterances import SPLITS, Corpus, Skipped, Utterance

REFUSED, SKIPPED, DELETED = "refused", "skipped", "scored as deletions"

_REMEDIES = {
    NO_TRANSCRIPT: "add its words, or remove it",
    NO_WORDS: "add its words, or remove it",
    "the audio file is missing": "correct the path, or remove the utterance",
}


class Finding(NamedTuple):
    effect: str  # on training
    file: str | None
    line: int | None
    id: str | None
    cause: str
    remedy: str


class _Findings(list[Finding]):
    @contextmanager
    def refusals(self, remedy: str) -> Iterator[None]:
        """Note the block's errors, with this `remedy` for any that has none of its own."""
        with listing_problems() as errors:
            yield
        for error in errors:
            told = (
                (error.fault, error.remedy) if isinstance(error, Problem) else (error.cause, remedy)
            )
            file = None if error.path is None else str(error.path)
            self.append(Finding(REFUSED, file, error.line, None, *told))

    def unusable(self, skipped: Skipped, effect: str, remedy: str) -> None:
        assert skipped.utterance
        (file, line), audio = skipped.utterance.place, skipped.utterance.audio
        cause = skipped.reason if file == audio else f"{skipped.reason} ({audio})"
        remedy = _REMEDIES.get(skipped.reason, remedy)
        self.append(Finding(effect, str(file), line, skipped.id, cause, remedy))


def check_corpus(name: str, data: DataSettings) -> dict[str, Any]:
    """Describe a corpus and list its problems. Only one that cannot be found raises an error."""
    folder, found = locate_corpus(name), _Findings()
    corpus, lexicon, lm = Corpus(()), None, None
    with found.refusals("correct the file"):
        corpus = read_given_corpus(folder, Settings(data=data))
    lexicon_path, lm_path = data.lexicon or corpus.lexicon, data.lm or corpus.language_model
    with found.refusals("correct the lexicon, or give another with --lexicon"):
        lexicon = read_lexicon(Path(lexicon_path)) if lexicon_path else None
    with found.refusals("write the model again, or give another with --lm"):
        lm = read_language_model(Path(lm_path), lexicon) if lm_path else None
    with found.refusals("correct the transcripts"):
        corpus = spelled(corpus, lexicon, lm)
    described = _examine(corpus, lexicon, data, found)
    if not any(each.effect == REFUSED for each in found):
        with found.refusals("correct the input, or change the settings of training"):
            inputs = _rehearse(name, folder, data)
            copies = training_copies(inputs.corpus, partial(_cepstra_or_none, inputs))
            for each in copies:
                found.unusable(each, SKIPPED, "remove one of the copies")
            without_copies(inputs.corpus, copies)
    silent = [u for u in corpus.utterances if u.id in described and described[u.id].silent]
    warn_of_silence(silent, len(corpus.utterances))
    rates = Counter(each.rate for each in described.values() if each.rate)
    return {
        "format": FORMAT,
        "layout": corpus.layout or None,
        "input": next((str(each.form) for each in described.values()), None),
        "lexicon": str(lexicon_path) if lexicon_path else None,
        "language_model": str(lm_path) if lm_path else None,
        **_size(corpus.utterances, described),
        "splits": {split: _size(getattr(corpus, split), described) for split in SPLITS},
        "sample_rates": {str(rate): rates[rate] for rate in sorted(rates)},
        **_vocabulary(corpus.utterances, lexicon, lm),
        "overlaps": [overlap._asdict() for overlap in overlaps(corpus)],
        "silent": [utterance.id for utterance in silent],
        "problems": [each._asdict() for each in sorted(dict.fromkeys(found), key=_order)],
    }


def _rehearse(name: str, folder: Path, data: DataSettings) -> Inputs:
    """Take training's own first steps, so that no refusal of theirs can be missed."""
    disabled = logging.root.manager.disable
    logging.disable(logging.WARNING)  # their warnings have been given
    try:
        settings = with_htk_files(Settings(data=data), folder)
        settings = with_method_defaults(settings)
        inputs = read_inputs(name, settings)
        if settings.htk.has_model:
            open_htk_start(inputs, settings)
    finally:
        logging.disable(disabled)
    return inputs


def _cepstra_or_none(inputs: Inputs, utterance: Utterance) -> Cepstra | None:
    try:
        return cepstra(utterance, inputs.sample_rate, inputs.kind)
    except InputError:  # it has been reported
        return None


def _order(finding: Finding) -> tuple:
    return finding.effect != REFUSED, finding.file or "", finding.line or 0


def _examine(
    corpus: Corpus, lexicon: Lexicon | None, data: DataSettings, found: _Findings
) -> dict[str, Description]:
    """Read every file, and note what training would do about it."""
    with found.refusals("correct the file"):
        _, described, unreadable = survey(corpus.utterances, thorough=True)
    for utterance in corpus.dev + corpus.test:
        if utterance.id in described and not described[utterance.id].frames:
            unreadable.append(Skipped(utterance.id, NO_FRAME, utterance))
            del described[utterance.id]
    trained, skipped = {utterance.id for utterance in corpus.train}, list(corpus.skipped)
    for each in corpus.skipped:
        found.unusable(each, SKIPPED, "remove it")
    for each in unreadable:
        effect = SKIPPED if each.id in trained else DELETED
        found.unusable(each, effect, "restore the file, or correct or remove the utterance")
        skipped += [each] if each.id in trained else []
    lengths = Lengths(lexicon or letter_lexicon({w for u in corpus.train for w in u.words}))
    for utterance in corpus.train:
        description = described.get(utterance.id)
        if description and (
            fault := lengths.fault(utterance.words, description.frames, description.silent)
        ):
            skipped.append(Skipped(utterance.id, fault, utterance))
            found.unusable(skipped[-1], SKIPPED, "correct its words or its times")
    lost = {each.id for each in skipped}
    usable = tuple(utterance for utterance in corpus.train if utterance.id not in lost)
    if corpus.train:
        with found.refusals("put right the utterances that are skipped, or add more"):
            check_skips(usable, skipped)
            hold_out(Corpus(usable, corpus.dev, corpus.test), data.held_out, 0)
    for split in ("dev", "test"):
        with found.refusals("correct their paths"):
            utterances = getattr(corpus, split)
            if utterances and not any(each.id in described for each in utterances):
                raise InputError(f"no audio of the {split} set can be read", *utterances[0].place)
    return described


def _size(utterances: Sequence[Utterance], described: Mapping[str, Description]) -> dict[str, Any]:
    return {
        "utterances": len(utterances),
        "hours": sum(described[u.id].seconds for u in utterances if u.id in described) / 3600,
        "speakers": count_speakers(utterances),
        "words": sum(len(utterance.words) for utterance in utterances),
    }


def _vocabulary(
    utterances: Sequence[Utterance], lexicon: Lexicon | None, lm: LanguageModel | None
) -> dict[str, dict[str, int]]:
    """List the spoken words that can never be recognised, with their counts."""
    spoken = dict(Counter(word for each in utterances for word in each.words).most_common())
    known = set(lexicon.words) if lexicon else set(spoken)
    said = [word for word in spoken if word in known and word != UNKNOWN]
    unscored = zip(said, match(said, lm.model.words) < 0, strict=True) if lm else ()
    return {
        "unknown_words": {word: count for word, count in spoken.items() if word not in known},
        "outside_language_model": {word: spoken[word] for word, absent in unscored if absent},
    }
