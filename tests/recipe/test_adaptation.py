"""Speaker-adaptive runs, and `jaxmmi adapt`, on synthetic speech."""

import re
import shutil
from dataclasses import replace
from itertools import count

import numpy as np
import pytest
import soundfile
from command_line import SAT, metrics, outcome, results, snapshot
from command_line import jaxmmi as command
from manual import examples
from scipy.signal import resample_poly

import jaxmmi
from jaxmmi.speech.training.ml import structure
from jaxmmi.updates.splitting import split


@pytest.fixture(scope="module")
def unlike(corpus, tmp_path_factory):
    """One test speaker, with every frequency a sixth higher."""
    folder = tmp_path_factory.mktemp("unlike")
    shutil.copytree(min((corpus / "test").iterdir()), folder / "train/speaker")
    for path in folder.rglob("*.wav"):
        samples, rate = soundfile.read(path)
        soundfile.write(path, resample_poly(samples, 6, 7).clip(-1, 1), rate)
    return folder


def transcripts(folder):
    lines = (line for path in folder.rglob("*.trans.txt") for line in path.read_text().splitlines())
    return {name: words for name, *words in map(str.split, lines)}


def errors(model, folder, **options):
    heard = jaxmmi.decode(model, [folder / "train"], **options)
    return jaxmmi.stages.score(transcripts(folder), heard)["errors"]


def test_an_interrupted_run_ends_as_an_unbroken_one(
    corpus, finished, adapted, tmp_path, monkeypatch
):
    def interrupt(name, at):
        calls, step = count(1), getattr(structure, name)

        def interrupted(*arguments):
            if next(calls) == at:
                raise KeyboardInterrupt
            return step(*arguments)

        monkeypatch.setattr(structure, name, interrupted)

    interrupt("with_transforms", 2)
    interrupt("with_unadapted", 1)
    run = tmp_path / "run"
    words = ("train", "--corpus", corpus, "--out", run, "--from", finished, *SAT)
    assert [command(*words) for _ in range(3)] == [130, 130, 0]
    assert outcome(run) == outcome(adapted)
    assert len({(each / "models/final.safetensors").read_bytes() for each in (run, adapted)}) == 1


def test_the_model_file_alone_hears_what_the_run_did(corpus, adapted, tmp_path, capsys):
    model = shutil.copy(adapted / "models/final.safetensors", tmp_path)
    assert command("decode", "--model", model, corpus / "test") == 0
    heard, tested = capsys.readouterr().out, (adapted / "hyp/final.test.txt").read_text()
    assert sorted(heard.splitlines()) == sorted(tested.splitlines())


def test_only_the_models_own_gaussians_are_refined(corpus, adapted):
    assert metrics(adapted)[-1]["dev_wer"] == pytest.approx(results(adapted)["final"]["dev"]["wer"])
    system = jaxmmi.load(adapted)
    features, plain = (
        system.features(min(corpus.glob("test/*/*/*.wav"))),
        replace(system, refinement=None),
    )
    refined, searched = system.lattice(features), plain.lattice(features)
    assert np.array_equal(refined.hmm, searched.hmm)
    assert (refined.acoustic != searched.acoustic)[searched.hmm >= 0].all()

    mixtures = system.model.emission
    other = replace(system.model, emission=split(mixtures, mixtures.weights > 0))
    unrefined = (each.with_model(other).lattice(features).acoustic for each in (system, plain))
    np.testing.assert_array_equal(*unrefined)
    assert system.with_model(jaxmmi.load(adapted, "ml").model).refines
    assert not system.unadapted().refines

    words, repeats = system.transcribe(features).words, 5000 // len(features) + 1
    assert system.transcribe(np.tile(features, (repeats, 1))).words == words * repeats  # in windows


def test_adapting_helps_with_an_unlike_voice(adapted, unlike, tmp_path):
    assert errors(adapted, unlike, stage="ml") < errors(adapted, unlike, stage="ml", adapt=False)

    def fit(*flags):
        assert (
            command("align", "--model", adapted, "--corpus", unlike, "--out", tmp_path, *flags) == 0
        )
        lines = (tmp_path / "scores.txt").read_text().splitlines()
        return np.mean([float(line.split()[1]) for line in lines])

    assert fit() > fit("--no-adapt")


def test_audio_with_no_speech_does_no_harm(adapted):
    system = jaxmmi.load(adapted)
    for samples in (400, 16000):
        audio = np.random.default_rng(0).normal(0, 1e-3, samples), 16000
        assert np.isfinite(features := system.features(audio)).all()
        if samples == 400:
            np.testing.assert_array_equal(features, system.unadapted().features(audio))


@pytest.mark.parametrize("kind", ["finished", "adapted"])
def test_adapt_makes_a_better_model_for_other_speech_of_that_voice(
    kind, unlike, tmp_path, request, capsys
):
    run, out = request.getfixturevalue(kind), tmp_path / "new.safetensors"
    before, total = snapshot(run), len(transcripts(unlike))
    words = ("adapt", "--corpus", unlike, "--out", out)
    assert command(*words, "--model", run, "--held-out", 0.4) == 0
    old, new = map(float, re.findall(r"([\d.]+)% (?:before|after)", capsys.readouterr().out))
    assert new < old or (kind == "adapted" and new == old)  # that model had adapted already
    assert errors(out, unlike, adapt=False) < errors(run, unlike, adapt=False)
    assert snapshot(run) == before

    again = tmp_path / "again.safetensors"  # its transform is composed with the first
    assert command(*words, "--model", out, "--out", again) == 0
    assert f"Adapted to {total} of {total} utterances" in capsys.readouterr().out
    assert errors(again, unlike, adapt=False) <= errors(out, unlike, adapt=False)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--tau", 0), "--tau must be"),
        (("--held-out", 1), "--held-out must be"),
        (("--held-out", 0.999), "no recording left"),
        (("--out", "{run}"), "is a folder"),
        (("--out", "{run}/models/ml.safetensors"), "would be overwritten"),
    ],
)
def test_adapt_refuses_bad_requests(finished, unlike, tmp_path, capsys, flags, message):
    words = ("adapt", "--model", finished, "--corpus", unlike, "--out", tmp_path / "new")
    assert command(*words, *(str(flag).format(run=finished) for flag in flags)) == 2
    assert message in capsys.readouterr().err


def test_the_manuals_example(corpus, adapted):
    names = {"run": adapted, "recording": min(corpus.glob("test/*/*/*.wav"))}
    exec("\n".join(examples("training.md", "Speaker adaptation")), names)
    assert names["gain"] > 0 and names["adapted"].shape == names["features"].shape
    assert (names["moved"].means != names["mixtures"].means).any()
