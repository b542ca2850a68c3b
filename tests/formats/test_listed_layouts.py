"""Kaldi's, Lhotse's and HTK's layouts, tables and plain folders."""

import gzip
import json
import math
import re

import pytest
from corpus_writers import json_lines, make, recording

from jaxmmi.errors import InputError
from jaxmmi.speech.corpora.layouts import read_corpus, read_recordings
from jaxmmi.speech.utterances import HtkFrames, KaldiMatrix, Span


def summary(utterances):
    return [(each.id, each.speaker, each.audio.name, " ".join(each.words)) for each in utterances]


def reasons(corpus):
    return {each.id: each.reason.split()[-1] for each in corpus.skipped}


def test_kaldi_segments_speakers_and_gaps(tmp_path, caplog):
    files = {
        "data/train/wav.scp": "r1 audio/é 1.WAV\nr2 sph2pipe -f wav -p -c 2 -t 10:20 audio/2.sph |",
        "data/train/segments": "a r1 0.5 1.5\nb r1 2 -1\nc r2 1 2\nd r9 0 1\ne r1 3 4",
        "data/train/text": "a ONE\nb\tTWO  THREE\nc FOUR\nd FIVE\nf SIX",
        "data/train/spk2utt": "ann a b",
        "data/train_hires/wav.scp": "a sox audio/2.sph -t wav - speed 0.9 |",
        "data/dev/wav.scp": "i audio/2.sph",
        "data/train_hires/text": "a ONE",
        "data/eval92/wav.scp": "g audio/2.sph\nh audio/lost.wav",
        "data/eval92/text": "g SEVEN\nh EIGHT",
        "data/eval92/utt2spk": "g ann\nh bob",
    }
    corpus = read_corpus(make(tmp_path, files, ["audio/e\u0301 1.WAV", "audio/2.sph"]))
    assert summary(corpus.train) == [
        ("a", "ann", "e\u0301 1.WAV", "ONE"),
        ("b", "ann", "e\u0301 1.WAV", "TWO THREE"),
        ("c", "c", "2.sph", "FOUR"),
    ]
    assert [each.within for each in corpus.train] == [Span(0.5, 1.5), Span(2), Span(11, 12, 1)]
    assert [each.id for each in corpus.test] == ["g", "h"]
    assert reasons(corpus) == {"d": "missing", "e": "transcript", "f": "missing", "i": "transcript"}
    assert "ignoring train_hires, which repeats train" in caplog.text
    assert "speakers in both train and test, which lowers errors: ann" in caplog.text
    assert re.search("recordings in both train and test.*2.sph", caplog.text)


def test_kaldi_features_serve_where_they_are_wanted_or_the_audio_is_gone(tmp_path):
    files = {"wav.scp": "a a.wav", "feats.scp": "a raw.ark:2[0:9]", "text": "a ONE"}
    make(tmp_path, files, ["a.wav", "raw.ark"])
    stored = KaldiMatrix(2, range(10))
    assert read_corpus(tmp_path).train[0].within == Span()
    assert read_recordings([tmp_path], None, prefers_features=True)[0].within == stored
    (tmp_path / "a.wav").unlink()
    assert read_corpus(tmp_path).train[0].within == stored


def supervision(name, start, **more):
    return {"id": name, "recording_id": "r", "start": start, "duration": 1.0, "channel": 1, **more}


def cut(start, *supervisions, **more):
    audio = recording("r", "r.wav", (0, 1), **more)
    fields = {"id": "c", "start": start, "duration": 9, "supervisions": supervisions}
    return fields | {"recording": audio, "type": "MultiCut"}


FIRST, SECOND = supervision("a", 2.0, text="ONE é", speaker="ann"), supervision("b", 4.0, text="2")
PADDING = {"cut": {"id": "p", "duration": 1, "type": "PaddingCut"}}


@pytest.mark.parametrize(
    "files",
    [
        {
            "recordings.jsonl": json_lines([recording("r", "r.wav", (0, 1))]),
            "supervisions.jsonl": json_lines([FIRST, SECOND]),
            "cuts.jsonl": json_lines([cut(0, FIRST, transforms=[{"name": "Speed"}])]),
        },
        {"cuts.json": json.dumps([cut(0, FIRST, SECOND)], indent=2)},
        {
            "manifests/cuts_train.jsonl.gz": gzip.compress(
                json_lines(
                    [
                        cut(1.5, FIRST | {"start": 0.5}),
                        cut(2.5, FIRST | {"start": -0.5}),
                        {"id": "m", "tracks": [{"cut": cut(0, SECOND)}, PADDING]},
                    ]
                ).encode()
            )
        },
    ],
)
def test_lhotse_manifests_and_cuts(tmp_path, files):
    corpus = read_corpus(make(tmp_path, files, ["r.wav"]))
    assert summary(corpus.train) == [("a", "ann", "r.wav", "ONE é"), ("b", "b", "r.wav", "2")]
    assert [each.within for each in corpus.train] == [Span(2, 3, 1), Span(4, 5, 1)]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("t.csv", 'file_name,transcription,speaker\nclips/a.wav,"""Oui, é",ann\nb.wav,2,bob\n'),
        ("t.CSV", 'Title\n\nPath;Text;Speaker ID;\r\na.wav; """Oui, é";ann;\n;;;\nB.WAV;2;bob;'),
        ("t.tsv", 'client_id\tpath\tsentence\tage\nann\ta.wav\t"Oui, é\t\nbob\tb\t2\t"\n'),
        ("t.tsv", 'spk\twav\twrd\nann\tclips\\a.wav\t"""Oui,\né"\nspk\twav\twrd\nbob\tb.wav\t2'),
        (
            "manifest.json",
            '{"audio_filepath": "a.wav", "text": "\\"Oui, e\\u0301", "speaker": "ann"}\n\n'
            '{"audio": {"path": "b.wav"}, "sentence": 2, "speaker_id": "bob", "duration": 0.1}',
        ),
    ],
)
def test_tables_in_any_dialect(tmp_path, name, text):
    text = text.replace("clips/a.wav", "a.wav").replace("\tb.wav", "\tclips/b.wav")
    corpus = read_corpus(make(tmp_path, {name: text}, ["clips/a.wav", "clips/b.wav"]))
    assert summary(corpus.train) == [("a", "ann", "a.wav", '"Oui, é'), ("b", "bob", "b.wav", "2")]
    assert {each.within for each in corpus.train} == {Span()}


@pytest.mark.parametrize(
    "files",
    [
        {"metadata.csv": "file_name,text\ntrain/1/a.wav,A\ntrain/2/a.wav,B\ntest/2/c.wav,C"},
        {
            "train/metadata.csv": "file_name,text\n1/a.wav,A\n2/a.wav,B",
            "test/metadata.jsonl": '{"file_name": "2/c.wav", "text": "C"}',
            "validated.tsv": "path\tsentence\ntrain/1/a.wav\tA",
            "speakers.csv": "speaker,age\n1,30",
        },
        {"t.csv": "wav,text,split\ntrain/1/a,A,Training\ntrain/2/a,B,trn\ntest/2/c,C,eval"},
    ],
)
def test_a_table_takes_splits_and_speakers_from_where_they_are(tmp_path, files):
    audio = ["train/1/a.wav", "train/2/a.wav", "test/2/c.wav"]
    corpus = read_corpus(make(tmp_path, files, audio))
    assert summary(corpus.train) == [("1/a", "1", "a.wav", "A"), ("2/a", "2", "a.wav", "B")]
    assert summary(corpus.test) == [("c", "2", "c.wav", "C")]


def test_segments_in_a_table(tmp_path):
    table = "audio;text;start;end;duration\na.wav;A;0,5;1,5;\na.wav;B;2;;1\na.wav;C;3;-1;"
    found = read_corpus(make(tmp_path, {"t.csv": table}, ["a.wav"])).train
    assert {each.id: each.within for each in found} == {
        "a-00000500": Span(0.5, 1.5),
        "a-00002000": Span(2, 3),
        "a-00003000": Span(3, math.inf),
    }


def test_a_lost_file_is_not_replaced_by_a_namesake(tmp_path):
    make(tmp_path, {"c/t.csv": "path,text\na.wav,A\nb.wav,B"}, ["c/a.wav", "b.wav"])
    assert reasons(read_corpus(tmp_path / "c")) == {"b": "missing"}


def test_a_plain_folder(tmp_path):
    files = {
        "ann/1.txt": "one\ntwo",
        "ann/1.lab": "w ah n",
        "ann/._1.txt": "\0",
        "ann/gone.txt": "lost",
        "Zoë B/1.LAB": "three",
        "top.wav.txt": "four",
        "README.txt": "About",
        "lexicon.txt": "",
        "docs/plan.txt": "",
        "check.json": json.dumps({"words": 5, "problems": [{"file": "a"}]}, indent=2),
        "long.json": json.dumps({"words": 5, "problems": [{"file": "a"}] * 9000}, indent=2),
        "Test/ann/5.txt": "five",
    }
    audio = ["ann/1.WAV", "Zoë B/1.flac", "top.wav", "ann/mute.wav", "Test/ann/5.mp3", ".DS_Store"]
    corpus = read_corpus(make(tmp_path, files, audio))
    assert summary(corpus.train) == [
        ("Zoë_B/1", "Zoë_B", "1.flac", "three"),
        ("ann/1", "ann", "1.WAV", "one two"),
        ("top", "top", "top.wav", "four"),
    ]
    assert summary(corpus.test) == [("5", "ann", "5.mp3", "five")]
    assert reasons(corpus) == {"gone": "missing", "mute": "transcript"}
    assert corpus.lexicon == tmp_path / "lexicon.txt"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0 46797 She had", "She had"),
        ("0 9000 sil\n9000 20000 yes", "yes"),
        ("0 1 2", "0 1 2"),
        ("0.2\t1.85\tgo\n\\\t9.0\t99.0\n1.85\t1.85\n2.0\t3.0\ton", "go on"),
    ],
)
def test_plain_transcripts_in_a_tree_of_their_own_and_with_times(tmp_path, text, words):
    corpus = read_corpus(make(tmp_path, {"txt/p1/a.txt": text}, ["wav48/p1/a.wav"]))
    assert summary(corpus.train) == [("a", "p1", "a.wav", words)]


def test_htk_scripts_and_labels(tmp_path, caplog):
    labels = {"a": "!ENTER\nONE", "b": "0 100 TWO", "c": "THREE", "z": "LOST"}
    files = {
        "train.scp": "feat/a.mfc\nb=feat/long.mfc[5,9]\nfeat/d.mfc",
        "test.scp": "feat/c.mfc",
        "words.mlf": "#!MLF!#\n" + "".join(f'"*/{n}.lab"\n{w}\n.\n' for n, w in labels.items()),
        "phones.mlf": "not read",
        "dict": "",
    }
    corpus = read_corpus(make(tmp_path, files, [f"feat/{n}.mfc" for n in ("a", "long", "c", "d")]))
    assert summary(corpus.train) == [("a", "a", "a.mfc", "ONE"), ("b", "b", "long.mfc", "TWO")]
    assert [each.within for each in corpus.train] == [HtkFrames(), HtkFrames(range(5, 10))]
    assert summary(corpus.test) == [("c", "c", "c.mfc", "THREE")]
    assert reasons(corpus) == {"d": "transcript"} and corpus.lexicon == tmp_path / "dict"
    assert "1 transcripts are in no script, such as z" in caplog.text


@pytest.mark.parametrize(
    ("files", "given"),
    [
        ({"wav.scp": "x a.wav", "utt2spk": "x ann"}, ""),
        ({"wav.scp": "x a.wav", "utt2spk": "x ann"}, "wav.scp"),
        ({"t.csv": "id,path,speaker\nx,a.wav,ann"}, "t.csv"),
        (
            {
                "recordings.jsonl": json_lines([recording("r", "a.wav", (0, 1))]),
                "supervisions.jsonl": json_lines([supervision("x", 0, speaker="ann")]),
            },
            "supervisions.jsonl",
        ),
    ],
)
def test_listings_to_decode_need_no_words(tmp_path, files, given):
    found = read_recordings([make(tmp_path, files, ["a.wav", "other.wav"]) / given], None)
    assert summary(found) == [("x", "ann", "a.wav", "")]


KALDI = {"wav.scp": "a a.wav", "text": "a ONE"}
URL = recording("r", "a.wav") | {"sources": [{"type": "url", "channels": [1], "source": "x"}]}


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"wav.scp": "a a.wav"}, "no file named text"),
        (KALDI | {"text": "a ONE\na TWO"}, "text, line 2: duplicate"),
        (KALDI | {"wav.scp": "a a.wav\nb"}, "wav.scp, line 2: b has no file"),
        (KALDI | {"wav.scp": "a make-audio a.wav |"}, "line 1: .* with --run-commands"),
        (KALDI | {"segments": "a a 0 nan"}, "segments, line 1: this is not a segment"),
        ({"feats.scp": "a copy-feats x - |", "text": "a A"}, "line 1: features come from a comm"),
        ({"t.csv": "path,text\na.wav,A\na.wav,B"}, "line 3: duplicate utterance ID a.* line 2"),
        ({"t.csv": "path,text\na.wav,A, B"}, "line 2: has 3 fields, and the header has 2"),
        ({"t.csv": 'path,text\na.wav,"A\nb.wav,B'}, "line 2: a quote is not closed"),
        ({"t.csv": "path,text,start,end\na.wav,A,,2"}, "line 2: '' is not a time"),
        ({"t.csv": "what,said\nx,A"}, "t.csv, line 1: .* lacks a column"),
        ({"t.jsonl": '{"path": "a.wav", "text": "A"}\n{"path": "b'}, "line 2: broken JSON"),
        ({"t.json": '[{"path": "a.wav", "text": "A"},'}, "cut short"),
        ({"r.jsonl": json_lines([recording("r", "a.wav")])}, "no supervisions"),
        ({"supervisions.jsonl": json_lines([FIRST])}, "no recordings"),
        ({"c.jsonl": json_lines([cut(0, FIRST, transforms=[{"name": "Speed"}])])}, "form Speed"),
        ({"c.jsonl": json_lines([cut(0, FIRST) | {"recording": URL}])}, "of type url"),
        ({"c.jsonl": json_lines([cut(0, FIRST), cut(0, {"id": "b"})])}, "line 2: .* no 'start'"),
        ({"c.jsonl": json_lines([{"tracks": [{"cut": cut(0, FIRST)}] * 2}])}, "MixedCut"),
        ({"train.scp": "a.wav"}, "no MLF of words"),
    ],
)
def test_refusals_name_the_file_the_line_and_the_cause(tmp_path, files, message):
    with pytest.raises(InputError, match=message):
        read_corpus(make(tmp_path, files, ["a.wav"]))
