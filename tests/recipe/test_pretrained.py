"""`experiments.pretrained`, on a tiny random encoder and synthetic tones."""

import ast
import json
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
from manual import examples
from safetensors.numpy import save_file

import jaxmmi
from experiments import pretrained, whisper
from experiments.whisper import RATE, Whisper, encode
from jaxmmi.speech.utterances import NumpyFrames, Span, Utterance

CONFIG = {"model_type": "whisper", "encoder_layers": 2, "encoder_attention_heads": 2}
PITCHES = {"A": 400, "B": 1200, "C": 3000, "X": 6000}
WORDS = ["AB", "BC", "CA", "ACB"]


def write_encoder(folder, seed=0, width=16):
    """Its windows last a second."""
    random = np.random.RandomState(seed)
    shapes = {"conv1": (width, 80, 3), "conv2": (width, width, 3)}
    for layer in ("layers.0.", "layers.1."):
        shapes |= {f"{layer}self_attn.{p}_proj": (width, width) for p in ("q", "k", "v", "out")}
        shapes |= {f"{layer}{p}_layer_norm": (width,) for p in ("self_attn", "final")}
        shapes |= {f"{layer}fc1": (2 * width, width), f"{layer}fc2": (width, 2 * width)}
    weights = {"embed_positions.weight": random.normal(0, 0.02, (50, width))}
    for name, shape in shapes.items():
        weights[f"{name}.weight"] = random.normal(0, np.prod(shape[1:]) ** -0.5, shape)
        if "k_proj" not in name:
            weights[f"{name}.bias"] = random.normal(0, 0.1, shape[0])
    folder.mkdir()
    (folder / "config.json").write_text(json.dumps(CONFIG))
    stored = {f"model.encoder.{name}": each.astype(np.float32) for name, each in weights.items()}
    save_file(stored, folder / "model.safetensors")
    return folder


def tones(letters):
    time = np.arange(RATE // 8) / RATE
    return np.concatenate([0.3 * np.sin(2 * np.pi * PITCHES.get(x, 0) * time) for x in letters])


def test_the_encoder_agrees_with_transformers(tmp_path):
    """The figures are from transformers 5.27.1, for the same weights and samples."""
    encoder = Whisper.load(write_encoder(tmp_path / "encoder"))
    mels = encoder.log_mels(tones("ABC XCBA") + np.random.RandomState(0).normal(0, 0.01, RATE))
    np.testing.assert_allclose(
        mels[[0, 20, 45, 90], [0, 31, 60, 79]], [0.89529, 1.28773, 0.15053, 0.11544], atol=1e-4
    )
    outputs = np.asarray(whisper._encode_window(encoder, mels.astype(np.float32)))
    np.testing.assert_allclose(
        outputs[[0, 15, 30, 47], [0, 0, 1, 1], :2],
        [[1.193, -1.039], [1.23, -0.935], [0.766, -1.517], [0.762, -1.524]],
        atol=2e-3,
    )


def test_the_cache_serves_only_the_same_audio_and_encoder(tmp_path, monkeypatch):
    encoder, other = (Whisper.load(write_encoder(tmp_path / str(n), n)) for n in range(2))
    path, cache = tmp_path / "a.wav", tmp_path / "cache"
    soundfile.write(path, tones(" ABC" * 7), RATE)
    given = [
        Utterance("long", "s", path, ()),
        Utterance("part", "s", path, (), Span(0.5, 1.0)),
        Utterance("missing", "s", tmp_path / "b.wav", ()),
        Utterance("stored", "s", path, (), NumpyFrames()),
    ]
    first = encode(encoder, given, cache)
    assert {id: len(each) for id, each in first.outputs.items()} == {"long": 175, "part": 25}
    assert list(first.faults) == ["missing", "stored"]
    # The third window starts one output before its own 48.
    mels = encoder.log_mels(jaxmmi.io.read_samples(given[0], RATE))
    third = whisper._encode_window(encoder, mels[2 * 95 : 2 * 145])
    np.testing.assert_array_equal(first.outputs["long"][96:144], third)

    with monkeypatch.context() as patch:
        patch.setattr(whisper, "_encode_group", None)
        assert encode(encoder, given[::-1], cache).digest == first.digest
    changed = [encode(other, given, cache)]
    changed.append(
        encode(encoder, [given[0], Utterance("part", "s", path, (), Span(0.6, 1.1))], cache)
    )
    soundfile.write(path, tones(" CBA" * 7), RATE)
    changed.append(encode(encoder, given, cache))
    for each in changed:
        assert np.abs(each.outputs["part"] - first.outputs["part"]).max() > 0.5


def test_it_learns_tones_fine_tunes_and_resumes(tmp_path, monkeypatch):
    """There is no development set or language model, and each utterance needs two windows."""
    random, corpus, out = np.random.default_rng(0), tmp_path / "corpus", tmp_path / "out"
    for split, count in ("train", 30), ("test", 4):
        (corpus / split).mkdir(parents=True)
        for n in range(count):
            words = ["XX"] * (n == 7) + list(random.choice(WORDS, 3 - (n == 7)))
            soundfile.write(corpus / split / f"{split}{n}.wav", tones(f" {' '.join(words)} "), RATE)
            (corpus / split / f"{split}{n}.txt").write_text(" ".join(words).lower())
    (corpus / "train" / "train3.txt").write_text("acb " * 40)
    (corpus / "test" / "test3.wav").write_text("damaged")
    (corpus / "lexicon.txt").write_text("".join(f"{word} {' '.join(word)}\n" for word in WORDS))
    monkeypatch.setattr(pretrained, "WIDTH", 32)
    monkeypatch.setattr(pretrained, "DILATIONS", (1,))
    start = write_encoder(tmp_path / "encoder")
    command = f"--corpus {corpus} --out {out} --encoder {start} --epochs 15 --fine-tune 1".split()

    assert pretrained.main(command) == 0
    results = json.loads((out / "results.json").read_text())
    said = [(corpus / "test" / f"test{n}.txt").read_text().upper() for n in range(3)]
    lines = [*(f"test{n} {words}" for n, words in enumerate(said)), "test3"]
    assert (out / "hyp" / "final.test.txt").read_text().splitlines() == lines
    assert results["final"]["test"]["errors"] == 3 and results["final"]["dev"]["words"] == 9
    assert [each["id"] for each in results["skipped"]] == ["train3", "test3"]
    before, after = Whisper.load(start).weights, Whisper.load(out / "encoder").weights
    assert all(0 < np.abs(after[name] - before[name]).max() < 1e-3 for name in before)

    names = {"out": out, "recording": corpus / "test" / "test0.wav"}
    exec(examples("pretrained.md")[0], names)
    assert names["heard"].words == said[0].split()

    head = (out / "head.safetensors").read_bytes()
    monkeypatch.setattr(pretrained, "loss_of", None)
    assert pretrained.main(command) == 0 and (out / "head.safetensors").read_bytes() == head


@pytest.mark.parametrize(
    ("file", "content", "cause"),
    [
        ("config.json", '{"model_type": "bert"}', "type is bert"),
        ("model.safetensors", "damaged", "needs a whole"),
    ],
)
def test_another_model_is_refused(tmp_path, file, content, cause):
    (write_encoder(tmp_path / "encoder") / file).write_text(content)
    with pytest.raises(jaxmmi.InputError, match=cause):
        Whisper.load(tmp_path / "encoder")


def test_it_replaces_no_files_of_the_users(tmp_path, capsys):
    own, command = write_encoder(tmp_path / "encoder"), ["--corpus", "x", "--out", str(tmp_path)]
    assert pretrained.main(command) == 2 and "did not write" in capsys.readouterr().err
    (tmp_path / "head.safetensors").touch()
    assert pretrained.main([*command, "--encoder", str(own)]) == 2
    assert "the encoder to start from" in capsys.readouterr().err


def test_a_download_without_the_extra_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "huggingface_hub", None)
    with pytest.raises(jaxmmi.InputError, match=r"jaxmmi\[pretrained\]"):
        Whisper.load("openai/whisper-base")


def test_it_imports_only_public_names():
    for module in pretrained, whisper:
        for node in ast.walk(ast.parse(Path(module.__file__).read_text("utf-8"))):
            assert not (isinstance(node, ast.ImportFrom) and node.module.startswith("jaxmmi."))
