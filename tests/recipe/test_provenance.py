"""Which stored features are used again when a corpus, or a run folder, has been touched."""

import logging
import os
import resource
import shutil

import numpy as np
import pytest
import soundfile
from corpus_writers import ark, lines, make

from jaxmmi.errors import InputError
from jaxmmi.recipe.inputs import read_inputs
from jaxmmi.recipe.preparing import prepare_corpus
from jaxmmi.recipe.runs.stages import open_run
from jaxmmi.recipe.settings.overrides import apply
from jaxmmi.recipe.settings.schema import Settings
from jaxmmi.speech.corpora.layouts import read_recordings
from jaxmmi.speech.features.cepstra import plp
from jaxmmi.speech.features.projection import add_deltas
from jaxmmi.speech.formats.archive import read_json, write_json
from jaxmmi.speech.formats.audio import read_audio
from jaxmmi.speech.recognition.recordings import open_features

NAMES = ["train/a", "train/b", "train/c", "dev/d", "test/e"]


def write_noise(path, seed, rate=16000, scale=0.1):
    soundfile.write(path, np.random.default_rng(seed).normal(0, 1, rate) * scale, rate, "FLOAT")


@pytest.fixture(autouse=True)
def noise(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.INFO, "jaxmmi")
    make(tmp_path / "corpus", {f"{name}.txt": "ja" for name in NAMES})
    for seed, name in enumerate(NAMES):
        write_noise(f"corpus/{name}.wav", seed)
    return tmp_path / "corpus"


def prepared(corpus, run="run", donor=None, **changes):
    settings, top = apply(Settings(), changes), corpus.parent
    with open_run(top / run, donor and top / donor) as folder:
        return prepare_corpus(read_inputs(str(corpus), settings), settings, folder)


def keys(made):
    return {"train": made.key, "dev": made.split_keys["dev"], "test": made.split_keys["test"]}


def features(made, split):
    return np.vstack([frames for _, frames in made.data.read(split, 0)])


@pytest.mark.parametrize("where", [{}, {"run": "other", "donor": "run"}])
def test_a_copy_with_new_times_keeps_its_work(noise, caplog, where):
    before = keys(prepared(noise))
    copy = shutil.copytree(noise, noise.with_name("copy"), copy_function=shutil.copyfile)
    assert keys(prepared(copy, **where)) == keys(prepared(copy, **where)) == before
    assert caplog.text.count("checking the features") == 1 and "Redoing" not in caplog.text


@pytest.mark.parametrize("where", [{}, {"run": "other", "donor": "run"}])
@pytest.mark.parametrize("name", ["train/a", "dev/d", "test/e"])
def test_an_edit_that_keeps_size_and_time_redoes_its_own_split_alone(noise, name, where):
    before, path, split = keys(prepared(noise)), noise / f"{name}.wav", name.split("/")[0]
    status = path.stat()
    write_noise(path, 99)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    made = prepared(noise, **where)
    assert [each for each in before if keys(made)[each] != before[each]] == [split]
    np.testing.assert_array_equal(features(made, split), features(prepared(noise, "new"), split))
    assert keys(prepared(noise, **where)) == keys(made)


def test_features_that_come_out_otherwise_from_the_same_files_redo_training(noise):
    before, path = keys(prepared(noise)), noise / "train/a.wav"
    status = path.stat()
    write_noise(path, 99)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    shutil.rmtree("run/stages/features")
    assert keys(prepared(noise)) == keys(prepared(noise)) != before


def test_new_times_in_a_listing_give_new_features(noise, caplog):
    for end, frames in [(0.5, 48), (0.8, 78)]:
        rows = "".join(f"{name}.wav,ja,0,{end}\n" for name in NAMES)
        make(noise, {"metadata.csv": "path,text,start,end\n" + rows})
        assert prepared(noise).data.frames == 3 * frames
    assert "Redoing features, because the audio changed" in caplog.text


@pytest.mark.parametrize("shard", ["features/000000", "shards/train/000000"])
def test_a_shard_that_was_cut_short_is_made_again(noise, caplog, shard):
    before = features(prepared(noise), "train")
    os.truncate(f"run/stages/{shard}.safetensors", 3000)
    np.testing.assert_array_equal(features(prepared(noise), "train"), before)
    assert f"{shard}.safetensors is damaged or cut short" in caplog.text


def test_a_full_disk_is_named_and_costs_no_finished_work(noise):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (35_000, limits[1]))  # room for cepstra, not shards
    try:
        with pytest.raises(InputError, match=r"run: no space is left .* finished work is kept"):
            prepared(noise)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(noise.parent.rglob("*.partial"))
    finished = noise.parent / "run/stages/features/000000.safetensors"
    written = finished.stat().st_mtime_ns
    assert prepared(noise).data.frames == 3 * 98 and finished.stat().st_mtime_ns == written


def test_the_rate_is_that_of_most_of_the_speech(noise):
    make(noise, {f"train/{name}.txt": "ja" for name in "fgh"})
    write_noise(noise / "train/f.wav", 0, 48000)
    write_noise(noise / "train/g.wav", 0, 22050)
    write_noise(noise / "train/h.wav", 0, 8000, np.nan)
    assert prepared(noise).data.front_end.sample_rate == 16000
    write_noise(noise / "train/h.wav", 0, 8000)
    made = prepared(noise)
    assert (made.data.front_end.sample_rate, made.data.frames) == (16000, 6 * 98)


def test_a_script_of_many_letters_gets_monophones(noise):
    letters = "".join(map(chr, range(0x4E00, 0x4E00 + 240)))
    for number in range(8):
        make(noise, {f"train/{number}.txt": " ".join(letters[number::8])})
        write_noise(noise / f"train/{number}.wav", number)
    assert prepared(noise).settings.model.context == "monophone"


def test_plp_is_another_front_end(noise, caplog):
    prepared(noise)
    made = prepared(noise, **{"features.kind": "plp", "features.prior_frames": 0})
    assert "Redoing features, because features.kind changed" in caplog.text
    cepstra = plp(read_audio(noise / "test/e.wav", 16000), 16000)
    expected = add_deltas(cepstra - cepstra.mean(axis=0))
    np.testing.assert_allclose(features(made, "test"), expected, atol=1e-5)
    with open_features(made.data.front_end, made.data.corpus.test) as to_decode:
        np.testing.assert_allclose(to_decode(made.data.corpus.test[0]), expected, atol=1e-5)


@pytest.mark.parametrize("gains", [[1], [1, 1], [1, -1]])
def test_features_of_another_reader_are_redone_only_if_they_differ(noise, monkeypatch, gains):
    samples = np.random.default_rng(0).normal(0, 0.1, (16000, 1))
    soundfile.write(noise / "train/a.wav", samples * gains, 16000)
    with monkeypatch.context() as first:
        first.setattr(
            "jaxmmi.speech.formats.audio._mixed", lambda channels, _: channels.mean(axis=1)
        )
        before = prepared(noise)
    note = noise.with_name("run") / "provenance/files.json"
    kept = {key: value for key, value in read_json(note).items() if key not in ("reader", "format")}
    write_json(note, kept)
    after = prepared(noise)
    assert (keys(after) == keys(before)) == (gains != [1, -1])
    expected = features(prepared(noise, "new"), "train")
    np.testing.assert_array_equal(features(after, "train"), expected)


@pytest.mark.parametrize("as_stored", [False, True])
def test_numpy_features_are_taken_as_they_are_if_asked(tmp_path, as_stored):
    folder = make(tmp_path / "arrays", {f"{name}.txt": "ja" for name in NAMES})
    for seed, name in enumerate(NAMES):
        np.save(folder / name, frames := np.random.default_rng(seed).normal(5, 1, (30, 7)))
    made = prepared(folder, **{"features.prior_frames": 0, "features.as_stored": as_stored})
    expected = frames if as_stored else add_deltas(frames - frames.mean(axis=0))
    np.testing.assert_allclose(features(made, "test"), expected, atol=1e-5)
    given = read_recordings([folder / "test/e.npy"], None)
    with open_features(made.data.front_end, given) as to_decode:
        np.testing.assert_allclose(to_decode(given[0]), expected, atol=1e-5)


def kaldi_features(folder, matrices):
    data, starts = ark(matrices)
    script = lines([name, f"raw.ark:{start}"] for name, start in starts.items())
    text = lines([name, "ja"] for name in starts)
    return make(folder, {"raw.ark": data, "feats.scp": script, "text": text})


def test_kaldi_features_get_deltas_and_others_are_refused(noise):
    matrices = dict(zip("abcde", np.random.default_rng(0).normal(size=(5, 30, 7)), strict=True))
    stored = kaldi_features(noise.with_name("kaldi"), matrices)
    made = prepared(stored, **{"features.prior_frames": 0})
    cepstra = matrices[made.data.corpus.test[0].id]
    expected = add_deltas(cepstra - cepstra.mean(axis=0))
    np.testing.assert_allclose(features(made, "test"), expected, atol=1e-5)

    kaldi_features(stored, matrices | {"f": np.ones((30, 8))})
    with pytest.raises(InputError, match=r"line 6: f is kaldi .* 8, but the rest .* dimension 7"):
        prepared(stored)
    for given, cause in [(stored, "f is kaldi .* 8"), (noise / "test", "e is audio")]:
        with pytest.raises(InputError, match=f"{cause}, but the model takes kaldi .* dimension 7"):
            open_features(made.data.front_end, read_recordings([given], None)).__enter__()


def test_a_cut_shard_is_removed_at_any_depth(tmp_path):
    with open_run(tmp_path / "run") as run:
        with run.stage("ml") as stage:
            cut = stage.folder / "work/3/alignments/000000.safetensors"
            cut.parent.mkdir(parents=True)
            cut.write_bytes(b"cut")
        with run.stage("ml"):
            assert cut.parent.exists() and not cut.exists()
