import json

import numpy as np
import pytest
import soundfile
from command_line import jaxmmi
from corpus_writers import make

from jaxmmi.speech.corpora.layouts import read_corpus
from jaxmmi.speech.datasets.features import CepstrumStore

SHORTEN = "NIST_1A\n   1024\nsample_coding -s26 pcm,embedded-shorten-v2.00\nend_head\n"
ARPA = "\\data\\\nngram 1=2\n\\1-grams:\n-1 YES\n-1 </s>\n\\end\\\n"


@pytest.fixture(autouse=True)
def corpus(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    noise = np.random.default_rng(0).normal(0, 0.1, 16000)
    for name, rate in {"a": 16000, "b": 8000, "c": 16000, "t": 16000}.items():
        soundfile.write(f"{name}.wav", noise, rate)
    soundfile.write("nan.wav", noise * np.nan, 16000, "FLOAT")
    soundfile.write("short.wav", noise[:800], 16000)
    soundfile.write("cut.flac", noise, 16000)
    files = {
        "train/wav.scp": "a a.wav\nb b.wav\nc c.wav\n",
        "train/text": "a Yes, zebra.\nb no ze\x1bbra zebra\nc NO\n",
        "train/utt2spk": "a ann\nb ann\nc bob\n",
        "test/wav.scp": "t t.wav\n",
        "test/text": "t yes\n",
        "test/utt2spk": "t bob\n",
        "lexicon.txt": "YES Y EH S\nNO N OW\n",
        "lm.arpa": ARPA,
        "cut.flac": (tmp_path / "cut.flac").read_bytes()[:9000],
        "old.sph": SHORTEN,
    }
    return make(tmp_path, files)


def check(capsys, status, *words):
    assert jaxmmi("check", "--corpus", ".", *words) == status
    return capsys.readouterr().out


def append(path, text):
    path.write_text(path.read_text() + text)


def test_the_figures(capsys):
    found = json.loads(check(capsys, 0, "--json"))
    train = {"utterances": 3, "hours": 4 / 3600, "speakers": 2, "words": 6}
    assert found["splits"]["train"] == train and found["hours"] == 5 / 3600
    assert found["sample_rates"] == {"8000": 1, "16000": 3}
    assert found["unknown_words"] == {"ZEBRA": 2, "ZE\x1bBRA": 1}
    assert found["outside_language_model"] == {"NO": 2}
    assert found["overlaps"] == [{"what": "speakers", "split": "test", "names": ["bob"]}]
    assert found["problems"] == []
    assert "Words outside the lexicon: 2 (3 as spoken): ZEBRA 2, ZE\\x1bBRA 1" in check(capsys, 0)


def test_all_problems_are_listed_at_once(corpus, capsys):
    more = {"d": "lost.wav", "e": "nan.wav", "f": "short.wav", "g": "cut.flac", "h": "old.sph"}
    append(corpus / "train/wav.scp", "".join(f"{name} {file}\n" for name, file in more.items()))
    append(corpus / "train/wav.scp", "i a.wav\nj make-audio |\n")
    append(corpus / "train/text", "".join(f"{name} YES\n" for name in "defgha"))
    append(corpus / "test/text", "u NO\n")
    append(corpus / "lexicon.txt", "MAYBE\nOH [oh OW\n")
    make(corpus, {"lm.arpa": ARPA[:-6]})
    problems = json.loads(check(capsys, 2, "--json"))["problems"]
    expected = [
        ("refused", None, None, "over a fifth"),
        ("refused", "lexicon.txt", 3, "MAYBE has no phones"),
        ("refused", "lexicon.txt", 4, "no closing ]"),
        ("refused", "lm.arpa", 5, "cut short"),
        ("refused", "old.sph", None, "shorten"),
        ("refused", "train/text", 9, "'a' is already on line 1"),
        ("refused", "train/wav.scp", 10, "not a plain conversion"),
        ("scored as deletions", "test/text", 2, "missing"),
        ("skipped", "train/wav.scp", 4, "missing"),
        ("skipped", "train/wav.scp", 5, "NaN"),
        ("skipped", "train/wav.scp", 6, "has 3 frames; its words need 9"),
        ("skipped", "train/wav.scp", 7, "truncated"),
        ("skipped", "train/wav.scp", 9, "no transcript"),
    ]
    for problem, (*place, cause) in zip(problems, expected, strict=True):
        assert [problem[key] for key in ("effect", "file", "line")] == place
        assert cause in problem["cause"] and problem["remedy"]
    printed = check(capsys, 2)
    assert "[skipped] train/wav.scp, line 4: d: the audio file is missing" in printed
    assert "Remedy: convert it with: sph2pipe -f wav old.sph old.wav" in printed


def test_a_folder_that_is_no_corpus(corpus, capsys, monkeypatch):
    (corpus / "nothing").mkdir()
    monkeypatch.chdir("nothing")
    assert "is not a corpus in a known layout" in check(capsys, 2)


def test_damage_in_the_middle_of_compressed_audio(corpus, capsys):
    soundfile.write("b.flac", np.random.default_rng(0).normal(0, 0.1, 48000), 16000)
    data = (corpus / "b.flac").read_bytes()
    make(corpus, {"b.flac": data[:30000] + bytes(999) + data[30999:]})
    make(corpus, {"train/wav.scp": "a a.wav\nb b.flac\nc c.wav\n"})
    assert "1 of 3 training utterances cannot be used" in check(capsys, 2)


def test_what_only_training_looks_at_is_refused_too(corpus, capsys):
    append(corpus / "lexicon.txt", "".join(f"W{n} P{n}\n" for n in range(300)))
    assert "limited to 200 phones" in check(capsys, 2)


def test_test_audio_too_short_for_a_frame(corpus, capsys):
    soundfile.write("t.wav", np.ones(100) / 2, 16000)
    assert "no audio of the test set can be read" in check(capsys, 2)


@pytest.mark.parametrize("kind", ["mfcc", "plp"])
def test_check_and_training_warn_of_silence(corpus, capsys, caplog, kind):
    dither = np.random.default_rng(0).integers(-1, 2, 16000).astype(np.int16)
    click = np.where(np.arange(16000) == 8000, 0.1, 0)
    for name, samples in {"a": np.zeros(16000), "b": dither + 900, "c": click}.items():
        soundfile.write(f"{name}.wav", samples, 16000)
    assert json.loads(check(capsys, 2, "--json"))["silent"] == ["a", "b"]
    caplog.clear()
    (corpus / "store").mkdir()
    CepstrumStore(corpus / "store", read_corpus(corpus).utterances, 16000, kind)
    assert "2 of 4 utterances are silent, such as a" in caplog.text + capsys.readouterr().err
