"""What is refused before any long work, and what is skipped and listed."""

import shutil

import numpy as np
import pytest
import soundfile
from command_line import TINY, jaxmmi, outcome, results
from filelock import FileLock


def refusal(capsys, *words):
    assert jaxmmi(*words) == 2
    printed = capsys.readouterr()
    assert not printed.out and "Traceback" not in printed.err
    (message,) = [line for line in printed.err.splitlines() if line.startswith("jaxmmi: ")]
    return message


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--corpus nowhere", "nowhere: no such folder"),
        ("--lexicon missing.dic", "missing.dic"),
        ("--lexicon broken.dic", "broken.dic, line 2"),
        ("--lm cut.arpa", "cut.arpa"),
        ("--lm other.arpa", "other.arpa: has none of the lexicon's words"),
        ("--config nothing", "'nothing' is not a file or a known config"),
        ("--from nowhere", "nowhere: no such folder"),
        ("hypotheses.lm=missing.arpa", "missing.arpa"),
        ("ml.gausians=2", "the nearest is 'ml.gaussians'"),
        ("ml.gaussians=0", "greater than or equal to 1"),
        ("update.parts=xyz", "letters from tmvw"),
        ("criterion.boost=0.1", "needs criterion.name=boosted_mmi"),
        ("criterion.exponent=2", "acts on word sequences"),
        ("criterion.name=mpe hypotheses.name=best", "has only one"),
        ("hypotheses.n=5", "needs hypotheses.name=nbest"),
        ("hypotheses.refresh_every=2", "needs hypotheses.refresh=always"),
        ("update.name=adamm", "the nearest is 'adam"),
        ("update.name=lbfgs", "needs more than gradients"),
        ("update.minibatch=2", "needs an optax optimiser"),
        ("update.name=adam train.schedule=tu-t", "cannot follow a split"),
        ("train.schedule=t-u", "t, tu and f joined by dashes"),
        ("train.init=nowhere", "nowhere: no such folder"),
        ("model.groups=nothing", "nothing"),
        ("features.transform=lda features.splice=1", "cannot be above 39"),
        ("train.devices=64", "JAX has 3"),
    ],
)
def test_refused_before_any_work(corpus, tmp_path, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "broken.dic").write_text("A EY\nB\n")
    (tmp_path / "cut.arpa").write_text("\\data\\\nngram 1=3\n\\1-grams:\n-1 A\n")
    (tmp_path / "other.arpa").write_text("\\data\\\nngram 1=2\n\\1-grams:\n-1 XX\n-1 </s>\n\\end\\")
    assert cause in refusal(capsys, "train", "--corpus", corpus, "--out", "run", *words.split())
    assert not (tmp_path / "run").exists()


def test_folders_that_are_not_ours_to_write_in(corpus, tmp_path, capsys):
    words = "train", "--corpus", corpus, "--out", tmp_path
    with FileLock(tmp_path / ".lock"):
        assert "in use by another process" in refusal(capsys, *words)
    (tmp_path / "thesis.tex").write_text("")
    assert "holds other files" in refusal(capsys, *words)
    (tmp_path / "run.json").write_text('{"format": 99}')
    assert "needs a newer jaxmmi" in refusal(capsys, *words)


@pytest.fixture
def copy(corpus, tmp_path):
    return shutil.copytree(corpus, tmp_path / "corpus")


def add_utterance(corpus, name, words, samples):
    chapter = corpus / "train/101/1"
    with (chapter / "101-1.trans.txt").open("a") as file:
        file.write(f"{name} {words}\n")
    if samples is not None:
        soundfile.write(chapter / f"{name}.wav", samples, 16000, "FLOAT")
    return chapter / f"{name}.wav"


def test_unusable_utterances_are_listed_and_change_nothing(copy, finished, tmp_path):
    noise = np.random.default_rng(0).normal(0, 0.1, 16000)
    add_utterance(copy, "missing", "ONE", None)
    add_utterance(copy, "empty", "ONE", noise[:0])
    add_utterance(copy, "nan", "ONE", noise * np.nan)
    add_utterance(copy, "short", "SEVEN SEVEN ZEBRA", noise[:2000])
    cut = add_utterance(copy, "cut", "ONE", noise)
    cut.write_bytes(cut.read_bytes()[:9000])
    assert jaxmmi("train", "--corpus", copy, "--out", tmp_path / "run", *TINY) == 0
    reasons = {each["id"]: each["reason"] for each in results(tmp_path / "run")["skipped"]}
    assert set(reasons) == {"missing", "empty", "nan", "short", "cut"}
    assert reasons["short"] == "has 11 frames; its words need 33"
    assert outcome(tmp_path / "run") == outcome(finished)


def test_unknown_words_and_lost_test_audio_cost_no_utterance_but_silence_does(
    copy, finished, tmp_path
):
    transcript = copy / "train/102/1/102-1.trans.txt"
    transcript.write_text(transcript.read_text().lower().replace("\n", " zebra\n", 2))
    add_utterance(copy, "silent", "OH", np.zeros(16000))
    lost = min(copy.glob("test/*/*/*.wav"))
    lost.unlink()
    assert jaxmmi("train", "--corpus", copy, "--out", tmp_path / "run", *TINY) == 0
    found = results(tmp_path / "run")
    assert found["skipped"] == [{"id": "silent", "reason": "it holds no speech"}]
    assert found["corpus"]["unknown_words"] == {"ZEBRA": 2}
    assert found["final"]["test"]["words"] == results(finished)["final"]["test"]["words"]
    assert found["final"]["test"]["wer"] < 60
    assert lost.stem in (tmp_path / "run/hyp/final.test.txt").read_text().splitlines()


def test_skipping_over_a_fifth_stops_the_run(copy, tmp_path, capsys):
    for path in sorted(copy.glob("train/*/*/*.wav"))[::3]:
        path.write_bytes(b"")
    assert "over a fifth" in refusal(capsys, "train", "--corpus", copy, "--out", tmp_path / "run")


def test_decode_refusals(corpus, finished, tmp_path, capsys):
    audio, model = min(corpus.glob("test/*/*/*.wav")), tmp_path / "model"
    assert "is not a run folder" in refusal(capsys, "decode", "--model", tmp_path, audio)
    model.write_bytes((finished / "models/ml.safetensors").read_bytes()[:5000])
    assert "is damaged" in refusal(capsys, "decode", "--model", model, audio)
    assert "none.wav" in refusal(capsys, "decode", "--model", finished, tmp_path / "none.wav")
    assert "above 0" in refusal(capsys, "decode", "--model", finished, "--nbest", 0, audio)
