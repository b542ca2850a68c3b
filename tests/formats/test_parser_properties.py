"""What is written is read back, and a damaged file gives our own error and nothing worse."""

import csv
import gzip
import io
import json
import math
import unicodedata
from contextlib import suppress

import numpy as np
import pytest
import soundfile
from corpus_writers import ark, json_lines, lines, make, recording
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxmmi.errors import InputError
from jaxmmi.speech.corpora.layouts import read_corpus
from jaxmmi.speech.formats.archive import open_archive, write_archive
from jaxmmi.speech.formats.arpa import read_arpa, write_arpa
from jaxmmi.speech.formats.audio import audio_info, read_audio
from jaxmmi.speech.formats.kaldi_features import list_archive, read_matrix
from jaxmmi.speech.formats.lexicon import read_lexicon
from jaxmmi.speech.formats.problems import listing_problems
from jaxmmi.speech.formats.transcripts import read_transcripts, write_transcripts
from jaxmmi.speech.language.ngram import estimate

AWKWARD = st.sampled_from(["<script>", "=1+1", 'a"b', "../x", "'EM", "#1", "a,b;c", '"', "{", "\\"])
LETTERS = st.text(st.characters(categories=("L", "N")), min_size=1, max_size=4)
TOKENS = AWKWARD | LETTERS.map(lambda text: unicodedata.normalize("NFC", text))
SENTENCES = st.lists(TOKENS, min_size=1, max_size=4).map(tuple)
TRANSCRIPTS = st.dictionaries(TOKENS, SENTENCES, min_size=1, max_size=4)


def delimited(rows, **dialect):
    out = io.StringIO()
    csv.writer(out, **dialect).writerows(rows)
    return out.getvalue()


def listing(form, said):
    header, rows = ["id", "audio", "text"], [[n, "a.wav", " ".join(w)] for n, w in said.items()]
    records = [dict(zip(header, row, strict=True)) for row in rows]
    segments = [{"recording_id": "r", "start": 0, "duration": 1} | each for each in records]
    cut = {"id": "c", "start": 0, "duration": 1, "supervisions": segments}
    return {
        "csv": {"t.csv": delimited([header, *rows])},
        "quoted": {"t.csv": delimited([header, *rows], delimiter=";", quoting=csv.QUOTE_ALL)},
        "tsv": {"t.tsv": delimited([header, *rows], delimiter="\t")},
        "jsonl": {"t.jsonl": json_lines(records)},
        "json": {"t.json": json.dumps(records, indent=1, ensure_ascii=False)},
        "cuts": {"c.jsonl": json_lines([cut | {"recording": recording("r", "a.wav")}])},
        "lhotse": {
            "supervisions.jsonl": json_lines(segments),
            "recordings.jsonl": json_lines([recording("r", "a.wav")]),
        },
        "kaldi": {
            "text": lines([name, *words] for name, words in said.items()),
            "wav.scp": "r sox a.wav -r 8000 -t wav - trim 0 2 |",
            "segments": lines([name, "r", 0, 1.5] for name in said),
            "utt2spk": lines([name, "ann"] for name in said),
        },
    }[form]


FORMS = ["csv", "quoted", "tsv", "jsonl", "json", "cuts", "lhotse", "kaldi"]


@pytest.fixture(scope="module")
def new_folder(tmp_path_factory):
    return lambda: tmp_path_factory.mktemp("parsed")


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=25)
@given(said=TRANSCRIPTS)
def test_listings_give_back_their_ids_and_words(new_folder, form, said):
    corpus = read_corpus(make(new_folder(), listing(form, said), ["a.wav"]))
    assert {each.id: each.words for each in corpus.train} == said


@given(said=TRANSCRIPTS)
def test_transcripts_come_back(new_folder, said):
    write_transcripts(path := new_folder() / "hyp", said)
    assert read_transcripts(path) == said


PHONES = st.lists(st.sampled_from(["a", "ʃ", "t_h", "@"]), min_size=1, max_size=3).map(tuple)
VARIANTS = st.dictionaries(PHONES, st.floats(0.01, 1), min_size=1, max_size=2)


@given(entries=st.dictionaries(TOKENS, VARIANTS, min_size=1, max_size=4))
def test_lexicons_come_back(new_folder, entries):
    rows = [(word, p, *phones) for word, each in entries.items() for phones, p in each.items()]
    lexicon = read_lexicon(make(new_folder(), {"lexicon": lines(rows)}) / "lexicon")
    assert {
        (lexicon.words[e.word], e.log_probability, *(lexicon.phones[phone] for phone in e.phones))
        for e in lexicon.pronunciations
    } == {(word, math.log(p), *phones) for word, p, *phones in rows}


@given(sentences=st.lists(SENTENCES, min_size=1, max_size=4), order=st.integers(1, 3))
def test_language_models_come_back(new_folder, sentences, order):
    write_arpa(path := new_folder() / "lm", model := estimate(sentences, order))
    found = read_arpa(path)
    assert found.words == model.words
    for ngrams, others in zip(found.ngrams, model.ngrams, strict=True):
        np.testing.assert_array_equal(ngrams.key, others.key)
        np.testing.assert_allclose(ngrams[1:], others[1:], atol=1e-5)


GRID = '"ooTextFile" "TextGrid" 0 2 <exists> 1 "IntervalTier" "x" 0 2 1 0 2 "b"'


def damaged(data, random):
    """Cut short, or with a few bytes changed, dropped or repeated."""
    start = random.integers(min(len(data), 60) if random.random() < 0.3 else len(data))
    end = start + random.integers(1, 12)
    marks = random.choice(list(b"\n\t \"'[]{}:,|-09e.\\\xff"), random.integers(1, 3))
    middle = [b"", data[start:end] * 2, bytes(marks.tolist()) + data[start + len(marks) : end]]
    choice = random.integers(len(middle) + 1)
    return data[:start] + middle[choice] + data[end:] if choice < len(middle) else data[:start]


def survives(read, folder, files):
    """Whether it stops at the first problem or lists them all."""
    random = np.random.default_rng(0)
    read(make(folder, files, ["a.wav"]))
    refusals = 0
    for name in random.choice(list(files), 120):
        whole = (folder / name).read_bytes()
        (folder / name).write_bytes(damaged(whole, random))
        with suppress(InputError):
            read(folder)
        with listing_problems() as problems:
            read(folder)
        refusals += bool(problems)
        (folder / name).write_bytes(whole)
    assert refusals


@pytest.mark.parametrize("form", FORMS)
def test_damaged_listings(tmp_path, form):
    survives(read_corpus, tmp_path, listing(form, {"a": ("é", 'b"'), "c": ("d",)}))


@pytest.mark.parametrize(
    "files",
    [
        {"t.csv": "file,text,channel,start_ms,end\na.wav,A,1,20,0:01.5\na.wav,B,A,2 s,-1"},
        {"metadata.csv": 'a|"b" é 7|b é'},
        {"etc/txt.done.data": '( a "b \\"é" )'},
        {"a.TextGrid": GRID.replace(" ", "\n")},
    ],
)
def test_damaged_loose_listings(tmp_path, files):
    survives(read_corpus, tmp_path, files)


ARPA = "\\data\\\nngram 1=2\nngram 2=1\n\\1-grams:\n-1 a -1\n-1 é\n\\2-grams:\n-1 a é\n\\end\\\n"


def sound(container):
    out = io.BytesIO()
    soundfile.write(out, np.sin(np.arange(400)) / 2, 8000, format=container)
    return out.getvalue()


def read_sound(path):
    audio_info(path)
    read_audio(path, 8000)


def read_matrices(path):
    return [read_matrix(path, where) for _, where in list_archive(path)]


@pytest.mark.parametrize(
    ("read", "content"),
    [
        (read_lexicon, "A [a] 0.5 AH0 sp\nÉ(2) 1e-2 EY1 # c\n;;; d\n"),
        (read_arpa, ARPA),
        (read_arpa, gzip.compress(ARPA.encode("utf-16"), mtime=0)),
        (read_matrices, ark({"a": np.ones((2, 3)), "b": np.ones((1, 3))})[0] + b"c [\n1 2\n3 4 ]"),
        (read_matrices, b"a \0BCM " + np.int32([0, 1, 3, 2]).tobytes() + bytes(range(22))),
        *(
            (read_sound, sound(container))
            for container in ("WAV", "FLAC", "NIST", "AIFF", "MP3", "CAF")
        ),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_damaged_files(tmp_path, read, content):
    survives(lambda folder: read(folder / "f"), tmp_path, {"f": content})


def test_damage_to_a_file_with_a_checksum_is_never_read(tmp_path):
    def read(folder):
        with open_archive(folder / "f") as archive:
            assert archive("x").tolist() == list(range(30)) and archive.header["words"] == ["é"]

    write_archive(tmp_path / "f", {"x": np.arange(30)}, {"words": ["é"]}, checksum=True)
    survives(read, tmp_path, {"f": (tmp_path / "f").read_bytes()})
