import pytest

from jaxmmi.errors import InputError
from jaxmmi.speech.corpora.layouts import read_corpus, read_recordings


def make(root, files, audio=()):
    for name, text in (dict.fromkeys(audio, "") | files).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return root


def summary(utterances):
    return [(each.id, each.speaker, " ".join(each.words)) for each in utterances]


@pytest.mark.parametrize(
    ("name", "sizes", "test_words", "lexicon", "model"),
    [
        ("an4", (948, 0, 130), 773, "an4.dic", "an4.lm"),
        ("libri8h", (2777, 310, 563), 11172, "lexicon.txt", "bigram.arpa.gz"),
    ],
)
def test_real_corpora(shared, name, sizes, test_words, lexicon, model):
    corpus = read_corpus(shared / "corpora" / name)
    assert (len(corpus.train), len(corpus.dev), len(corpus.test)) == sizes
    assert sum(len(each.words) for each in corpus.test) == test_words
    assert (corpus.lexicon.name, corpus.language_model.name) == (lexicon, model)
    assert not corpus.skipped and not corpus.synthetic


@pytest.mark.parametrize(
    "split", ["libri8h/test", "an4/etc/an4_test.fileids", "an4/wav/an4test_clstk"]
)
def test_a_split_is_decoded_with_the_ids_and_speakers_of_its_corpus(shared, split):
    def grouped(utterances):
        speakers = {each.speaker for each in utterances}
        return {frozenset(u.id for u in utterances if u.speaker == name) for name in speakers}

    corpus = read_corpus(shared / "corpora" / split.split("/")[0])
    assert grouped(read_recordings([shared / "corpora" / split], None)) == grouped(corpus.test)


def test_sphinx_skips_training_gaps_and_keeps_test_ones(tmp_path, caplog):
    files = {
        "etc/x_train.fileids": "ann/a\nann/b\nann/c\nbob/é d",
        "etc/x_train.transcription": "TWO(2) (é d)\n<s> ONE </s> (a)\nLOST (b)",
        "etc/x_test.fileids": "bob/e",
        "etc/x_test.transcription": "THREE",
        "etc/._x_test.fileids": "\0",
    }
    audio = ["wav/ann/a.WAV", "wav/ann/c.wav", "wav/bob/e\u0301 d.sph"]
    corpus = read_corpus(make(tmp_path, files, audio))
    assert summary(corpus.train) == [("a", "ann", "<s> ONE </s>"), ("é_d", "bob", "TWO(2)")]
    assert summary(corpus.test) == [("e", "bob", "THREE")]
    assert {each.id: each.reason for each in corpus.skipped} == {
        "b": "the audio file is missing",
        "c": "the audio has no transcript",
    }
    assert "both train and test" in caplog.text


def test_sphinx_names_that_clash_get_their_folders(tmp_path):
    files = {"etc/x.fileids": "ann/1\nbob/1", "etc/x.transcription": "A (1)\nB (1)"}
    corpus = read_corpus(make(tmp_path, files, ["wav/ann/1.wav", "wav/bob/1.wav"]))
    assert summary(corpus.train) == [("ann/1", "ann", "A"), ("bob/1", "bob", "B")]


def test_librispeech_splits_and_models(tmp_path):
    files = {
        "train-clean-5/1/7/1-7.trans.txt": "1-7-0 A B\n1-7-1 LOST",
        "valid/2/7/2-7.trans.txt": "2-7-0 C",
        "a.arpa": "\\data\\\nngram 1=5\nngram 2=5\nngram 3=5\n",
        "b.arpa": "\\data\\\nngram 1 = 5\nngram 2 = 5\n",
        "old_lexicon.txt": "",
    }
    audio = ["train-clean-5/1/7/1-7-0.flac", "train-clean-5/1/7/1-7-2.flac"]
    corpus = read_corpus(make(tmp_path, files, audio))
    assert summary(corpus.train) == [("1-7-0", "1", "A B")]
    assert summary(corpus.dev) == [("2-7-0", "2", "C")]
    assert sorted(each.id for each in corpus.skipped) == ["1-7-1", "1-7-2"]
    assert (corpus.lexicon, corpus.language_model) == (None, tmp_path / "b.arpa")
    assert read_corpus(tmp_path / "train-clean-5").train == corpus.train


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"notes.txt": ""}, "known layout"),
        ({"a.trans.txt": "x A\nx B"}, "line 2: duplicate utterance ID x"),
        ({"a.trans.txt": "x A"}, "no training utterance"),
        ({"etc/a.fileids": "x\nx"}, "line 2: duplicate"),
        ({"etc/a.fileids": "x"}, "a.transcription: cannot be read"),
        ({"etc/a.fileids": "x\ny", "etc/a.transcription": "A"}, r"line 1: no \(ID\)"),
    ],
)
def test_broken_corpora_are_refused(tmp_path, files, message):
    with pytest.raises(InputError, match=message):
        read_corpus(make(tmp_path, files))


def test_loose_recordings(tmp_path):
    make(tmp_path, {"map": "ann/1 x\nlone x"}, ["in/ann/1.wav", "in/bob/1.wav", "lone.mp3"])
    paths = [tmp_path / "in", tmp_path / "lone.mp3"]
    found = read_recordings(paths, None)
    assert [each.id for each in found] == ["ann/1", "bob/1", "lone"]
    assert len({each.speaker for each in found}) == 3
    mapped = read_recordings(paths, tmp_path / "map")
    assert [each.speaker for each in mapped] == ["x", found[1].speaker, "x"]
    with pytest.raises(InputError, match="no such file"):
        read_recordings([tmp_path / "absent.wav"], None)
