"""Lattice-free runs, of networks and of Gaussians, on synthetic speech."""

import re
import shutil
from functools import partial
from itertools import count
from pathlib import Path

import jax
import numpy as np
import pytest
from command_line import SAT, TINY, metrics, outcome, results
from command_line import jaxmmi as command
from manual import examples

import jaxmmi
from jaxmmi.errors import InputError
from jaxmmi.recipe.settings.overrides import apply
from jaxmmi.recipe.settings.schema import Settings
from jaxmmi.speech.cache import cached_folder
from jaxmmi.speech.features.cepstra import fbank
from jaxmmi.speech.formats.archive import open_archive
from jaxmmi.speech.formats.audio import read_audio
from jaxmmi.speech.hypotheses import chunks
from jaxmmi.speech.training import network as step

SMALL = ("tdnn.width=64", "tdnn.layers=1", "tdnn.epochs=8", "tdnn.chunk_frames=45")
NETWORK = (*SAT, "--config", "tdnn", *SMALL, "train.iterations=8", "update.learning_rate=0.02")


@pytest.fixture(scope="module", autouse=True)
def short_parts():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chunks, "_PART_FRAMES", 4000)
        yield


@pytest.fixture(scope="module")
def network(corpus, adapted):
    def train(run):
        assert command("train", "--corpus", corpus, "--out", run, "--from", adapted, *NETWORK) == 0

    return cached_folder("network", train)


def test_it_learns_and_its_one_file_decodes_and_aligns(corpus, adapted, network, tmp_path, capsys):
    lines, found = metrics(network, "discriminative"), results(network)
    assert lines[0]["objective"] < 2.5 * lines[-1]["objective"] < 0
    assert not any(line["compilations"] + line["chunks_without_path"] for line in lines[1:])
    assert metrics(network, "ml") == metrics(adapted, "ml")
    assert found["final"]["test"]["wer"] < max(2 * found["ml"]["test"]["wer"], 15)
    times = found["stages"]["discriminative"]
    assert 0 < times["host_s"] < times["host_s"] + times["compile_s"] <= times["cpu_s"] + 0.02
    assert "TDNN LF-bMMI" in (network / "report.html").read_text()

    assert command("report", adapted, network, "--out", tmp_path / "both.html") == 0

    model = shutil.copy(network / "models/final.safetensors", tmp_path)
    with open_archive(Path(model), 6) as archive:
        assert archive.header["format"] == 6
    capsys.readouterr()
    assert command("decode", "--model", model, corpus / "test") == 0
    expected = (network / "hyp/final.test.txt").read_text()
    assert sorted(capsys.readouterr().out.splitlines()) == sorted(expected.splitlines())

    utterance = jaxmmi.stages.read_corpus(corpus).test[0]
    systems = jaxmmi.load(model), jaxmmi.load(network, "ml")
    ours, theirs = (each.align(each.features(utterance.audio), utterance.words) for each in systems)
    assert np.abs(ours.times - theirs.times).mean() < 0.08
    assert command("align", "--model", model, "--corpus", corpus, "--out", tmp_path / "times") == 0
    for words in (("adapt", "--corpus", corpus), ("export", "--format", "htk")):
        assert command(*words, "--model", network, "--out", tmp_path / "refused") == 2


def test_on_filterbank_energies_it_decodes_with_no_gaussians(corpus, adapted, tmp_path, capsys):
    words = *NETWORK, "features.kind=fbank", "tdnn.noise=0.2"
    assert command("train", "--corpus", corpus, "--out", tmp_path, "--from", adapted, *words) == 0
    lines, system = metrics(tmp_path, "discriminative"), jaxmmi.load(tmp_path)
    assert lines[0]["objective"] < 2.5 * lines[-1]["objective"] < 0 and not system.adaptation
    audio = jaxmmi.stages.read_corpus(corpus).test[0].audio
    energies = fbank(read_audio(audio, 16000), 16000)
    removed = (energies - system.features(audio))[energies[:, 10] > 15]
    assert len(removed) > 20 and np.ptp(removed, axis=0).max() < 1e-4
    capsys.readouterr()
    assert command("decode", "--model", tmp_path, corpus / "test") == 0
    expected = (tmp_path / "hyp/final.test.txt").read_text()
    assert sorted(capsys.readouterr().out.splitlines()) == sorted(expected.splitlines())


def test_it_resumes_exactly_within_an_epoch_and_its_step_lowers(
    corpus, adapted, network, tmp_path, monkeypatch
):
    words = "train", "--corpus", corpus, "--out", tmp_path, "--from", adapted, *NETWORK
    assert command(*words, "train.iterations=1") == 0
    calls, compiled, last = count(1), step._compiled_step, []

    def interrupted(devices, *arguments):
        if (tmp_path / "stages/discriminative/work/within-2").exists() and next(calls) == 2:
            last[:] = devices, *arguments
            raise KeyboardInterrupt
        return compiled(devices)(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(step, "CHECKPOINT_SECONDS", 0)
        patch.setattr(step, "_compiled_step", lambda devices: partial(interrupted, devices))
        assert command(*words) == 130
    assert len(metrics(tmp_path, "discriminative")) == 1
    starts, parts = [], chunks.Epoch.parts
    monkeypatch.setattr(
        chunks.Epoch, "parts", lambda *given: starts.append(given[1]) or parts(*given)
    )
    assert command(*words) == 0
    assert starts[:2] == [1, 0] and outcome(tmp_path) == outcome(network)

    devices, trainer, static, *arrays = last
    assert len(devices) == 2
    traced = jax.jit(partial(compiled(devices), trainer, static)).trace(*arrays)
    for platform in ("tpu", "cuda"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert "all_reduce" in text and not re.search(r"[x<]f64>|callback", text)


def test_lattice_smbr_goes_on_from_it(corpus, network, tmp_path):
    words = *SAT, "--config", "tdnn", f"train.init={network}", "criterion.name=smbr"
    words += "train.iterations=2", "update.learning_rate=0.0003"
    assert command("train", "--corpus", corpus, "--out", tmp_path, *words) == 0
    first, second = metrics(tmp_path, "discriminative")
    assert 0.5 < first["objective"] < second["objective"] < 1
    before, after = (jaxmmi.load(run).model.encoder.first for run in (network, tmp_path))
    assert 0 < np.abs(after - before).max() < 0.02


def test_the_manuals_own_network(corpus, finished, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small = dict(word.split("=") for word in (*TINY[:3], *SMALL[2:], "update.name=adam"))
    names = {"corpus": corpus, "run": finished, "settings": small}
    exec("\n".join(examples("networks.md", "Your own network")), names)

    lines = metrics(tmp_path / "own", "discriminative")
    assert lines[0]["objective"] < 2 * lines[-1]["objective"] < 0
    assert type(names["trained"].model.encoder) is names["Convolutions"]


def test_gaussians_under_ebw_raise_the_lattice_free_objective(corpus, finished, tmp_path):
    words = *TINY, "hypotheses.name=lattice_free", "train.iterations=2", "train.evaluate_every=0"
    assert command("train", "--corpus", corpus, "--out", tmp_path, "--from", finished, *words) == 0
    first, second = metrics(tmp_path, "discriminative")
    assert first["objective"] < second["objective"] < 0
    assert first["utterances"] == metrics(finished, "discriminative")[0]["utterances"]
    assert "lattices" not in results(tmp_path)["stages"]


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        ("model.emission=tdnn update.name=ebw", "needs an optax optimiser"),
        ("model.emission=tdnn criterion.name=smbr", "train.init"),
        ("model.emission=tdnn update.minibatch=2", "tdnn.minibatch"),
        ("model.emission=tdnn criterion.acoustic_scale=1", "learns its own scale"),
        ("features.kind=fbank", "they take cepstra"),
        ("model.emission=tdnn tdnn.masks=0.3", "need features.kind=fbank"),
        ("tdnn.width=64", "need model.emission=tdnn"),
        ("hypotheses.name=lattice_free criterion.name=mce", "has no words"),
        ("hypotheses.name=lattice_free criterion.name=mpe", "needs phone boundaries"),
        ("graph.phone_order=3", "need hypotheses.name=lattice_free"),
    ],
)
def test_what_makes_no_sense_is_refused(words, reason):
    with pytest.raises(InputError, match=reason):
        apply(Settings(), dict(word.split("=") for word in words.split()))
