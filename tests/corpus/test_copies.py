"""Training copies of held-out audio, on real speech."""

import json

import numpy as np
import pytest
import soundfile
import soxr
from command_line import jaxmmi

from jaxmmi.errors import InputError
from jaxmmi.recipe.inputs import read_inputs
from jaxmmi.recipe.preparing import prepare_corpus
from jaxmmi.recipe.runs.stages import open_run
from jaxmmi.recipe.settings.overrides import apply
from jaxmmi.recipe.settings.schema import Settings

COPIES = {
    "same.flac": lambda x: (x, 16000),
    "lossy.mp3": lambda x: (x, 16000),
    "quiet.wav": lambda x: (0.3 * x[80:], 16000),
    "resampled.ogg": lambda x: (soxr.resample(x, 16000, 44100), 44100),
    "padded.wav": lambda x: (np.pad(x, 33333), 16000),
    "trimmed.wav": lambda x: (x[3011:-2000], 16000),
}


def put(path, samples, rate=16000):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, samples, rate)
    path.with_suffix(".txt").write_text("yes")


@pytest.fixture
def speech(shared):
    """Utterances of a few speakers, several of each."""
    files = sorted((shared / "corpora/an4/wav/an4_clstk").rglob("cen*.flac"))[:24]
    return [soundfile.read(file)[0] for file in files]


def prepared(corpus, **changes):
    settings = apply(Settings(), changes)
    with open_run(corpus.with_name("run")) as run:
        return prepare_corpus(read_inputs(str(corpus), settings), settings, run).data.corpus


def test_check_and_train_find_copies_in_any_form(speech, tmp_path, capsys):
    corpus, tone = tmp_path / "corpus", 0.2 * np.sin(np.arange(32000) / 5)
    for n, samples in enumerate([*speech[1::2], tone]):
        put(corpus / f"train/own{n}.wav", samples)
    for n, samples in enumerate([*speech[::2], tone]):
        put(corpus / f"{'test' if n % 2 else 'dev'}/held{n}.wav", samples)
    expected = {}
    for n, (name, change) in enumerate(COPIES.items()):
        put(corpus / "train" / name, *change(speech[2 * n]))
        split = "test" if n % 2 else "dev"
        expected[name.split(".")[0]] = f"its audio is a copy of the {split} utterance held{n}"

    assert jaxmmi("check", "--corpus", corpus, "--json") == 0
    problems = json.loads(capsys.readouterr().out)["problems"]
    assert {each["id"]: each["cause"].split(" (")[0] for each in problems} == expected
    tone_skipped = {"own12": "it holds no speech"}
    for _ in ("searched", "noted"):
        splits = prepared(corpus)
        assert {each.id: each.reason for each in splits.skipped} == expected | tone_skipped
        assert {each.id for each in splits.train} == {f"own{n}" for n in range(12)}
    assert len(prepared(corpus, **{"data.allow_overlap": True}).train) == 12 + len(COPIES)
    assert len(prepared(corpus, **{"data.held_out": 0}).train) == 24 + len(COPIES)


def test_a_set_that_we_hold_out_has_no_copy_in_training(speech, tmp_path):
    for n in range(20):
        put(tmp_path / f"corpus/{n % 10}-{n}.wav", speech[n % 10])
    splits = prepared(tmp_path / "corpus")
    trained, held = ({u.id[0] for u in x} for x in (splits.train, splits.dev + splits.test))
    assert held and trained == set("0123456789") - held


def test_a_training_set_of_nothing_but_copies_is_refused(speech, tmp_path):
    for split in ("train", "dev", "test"):
        put(tmp_path / f"corpus/{split}/{split}.wav", speech[0])
    with pytest.raises(InputError, match="every training utterance is also held out"):
        prepared(tmp_path / "corpus")
