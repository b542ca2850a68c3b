"""A corpus as Kaldi wants it. We train on the same files, so both get equal audio and splits."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from jaxmmi.errors import InputError
from jaxmmi.recipe.settings.schema import Settings
from jaxmmi.speech.files import replacing, write_text
from jaxmmi.speech.language.lexicon import SILENCE, UNKNOWN, Lexicon, with_unknown
from jaxmmi.speech.utterances import SPLITS, Span, Utterance

NAME = "corpus"


def _write_lines(path: Path, lines: Iterable[Iterable[str]]) -> None:
    write_text(path, "".join(" ".join(fields) + "\n" for fields in lines))


def _write_split(folder: Path, split: str, utterances: Sequence[Utterance], rate: int) -> None:
    """Write a split with numbers as IDs, since Kaldi sorts them and passes them through shells."""
    import soundfile

    from jaxmmi.speech.formats.audio import read_audio

    speakers = {name: n for n, name in enumerate(sorted({each.speaker for each in utterances}))}
    ordered = enumerate(sorted(utterances, key=lambda each: (each.speaker, each.id)))
    named = {f"{split}{speakers[each.speaker]:06}-{n:08}": each for n, each in ordered}
    spoken_by = defaultdict(list)
    for name, utterance in named.items():
        if not isinstance(utterance.within, Span):
            raise InputError("holds features, and timing Kaldi needs audio", utterance.audio)
        samples = read_audio(utterance.audio, rate, utterance.within).clip(-1, 1)
        soundfile.write(folder / "wav" / f"{name}.wav", samples, rate, "PCM_16")
        spoken_by[name.partition("-")[0]].append(name)
    _write_lines(folder / split / "wav.scp", ((n, f"../{NAME}/wav/{n}.wav") for n in named))
    _write_lines(folder / split / "text", ((name, *each.words) for name, each in named.items()))
    _write_lines(folder / split / "utt2spk", ((name, name.partition("-")[0]) for name in named))
    _write_lines(folder / split / "spk2utt", ((who, *names) for who, names in spoken_by.items()))


def _write_dictionary(folder: Path, lexicon: Lexicon) -> None:
    phones, unknown = lexicon.phones, lexicon.words.index(UNKNOWN)
    garbage = (p for entry in lexicon.pronunciations if entry.word == unknown for p in entry.phones)
    silent = [phones[phone] for phone in dict.fromkeys((SILENCE, *garbage))]
    entries = (
        (lexicon.words[entry.word], *(phones[phone] for phone in entry.phones))
        for entry in lexicon.pronunciations
    )
    _write_lines(folder / "lexicon.txt", entries)
    _write_lines(folder / "silence_phones.txt", zip(silent))
    _write_lines(folder / "optional_silence.txt", [silent[:1]])
    _write_lines(folder / "nonsilence_phones.txt", ([p] for p in phones if p not in silent))


def write_common_corpus(corpus: str, folder: Path, settings: Settings) -> None:
    from jaxmmi.recipe.inputs import read_inputs
    from jaxmmi.speech.corpora.splits import hold_out
    from jaxmmi.speech.formats.arpa import write_arpa
    from jaxmmi.speech.language.ngram import match

    inputs = read_inputs(corpus, settings)
    if not (inputs.lexicon and inputs.lm):
        raise InputError("timing Kaldi needs a lexicon and a language model")
    data = settings.data
    splits = hold_out(inputs.corpus, data.held_out, settings.seed, data.folds, data.allow_overlap)
    with replacing(folder) as partial:
        (partial / "wav").mkdir(parents=True)
        for split in SPLITS:
            _write_split(partial, split, getattr(splits, split), inputs.sample_rate)
        _write_dictionary(partial / "dict", with_unknown(inputs.lexicon))
        # Kaldi matches words letter for letter, and must not recognise the garbage word either.
        known = [word for word in inputs.lexicon.words if word != UNKNOWN]
        spelled = dict(zip(match(known, inputs.lm.model.words).tolist(), known, strict=True))
        names = [
            spelled.get(place, "<unknown>" if word == UNKNOWN else word)
            for place, word in enumerate(inputs.lm.model.words)
        ]
        write_arpa(partial / "lm.arpa", replace(inputs.lm.model, words=tuple(names)))
        options = "--use-energy=false", f"--sample-frequency={inputs.sample_rate}"
        _write_lines(partial / "mfcc.conf", zip(options))
