"""A run that version 0.1.0 made, on ten seconds of synthetic speech. It must never be made again.

To keep it small, it lacks its report and its shards of finished features.
"""

import os
import re
import tarfile
from pathlib import Path

import pytest
from command_line import jaxmmi, metrics, results

SETTINGS = ("ml.gaussians=1", "train.iterations=1", "train.devices=1")


@pytest.fixture(autouse=True)
def unpacked(tmp_path, monkeypatch):
    with tarfile.open(Path(__file__).with_name("first_release.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("model", ["run", "run/models/ml.safetensors"])
def test_it_decodes(capsys, model):
    assert jaxmmi("decode", "--model", model, "corpus/test") == 0
    assert capsys.readouterr().out == "3-1-0 ONE\n3-1-1 TWO\n3-1-2 SIX\n"


@pytest.mark.parametrize("copied", [False, True])
def test_it_resumes_and_redoes_nothing(capsys, copied):
    run = Path("run")
    lines, scores = metrics(run), results(run)["final"]["test"]
    for audio in Path("corpus").rglob("*.wav") if copied else ():
        os.utime(audio)
    words = "train", "--corpus", "corpus", "--out", run, *SETTINGS, f"train.iterations={1 + copied}"
    assert jaxmmi(*words) == 0
    said = capsys.readouterr().err
    assert ("checking the features" in said) == copied
    redone = re.findall(r"Redoing (\w+)", said)
    assert set(redone) <= ({"final_dev", "final_test"} if copied else set())  # for a new iteration
    assert metrics(run)[: len(lines)] == lines and len(metrics(run)) == len(lines) + copied
    assert results(run)["final"]["test"]["errors"] == scores["errors"]
