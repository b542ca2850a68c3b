"""`jaxmmi.System`, on synthetic speech."""

import pickle
from dataclasses import FrozenInstanceError, replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import soundfile
import soxr
from command_line import jaxmmi as command
from manual import examples

import jaxmmi
from jaxmmi import AcousticModel, InputError
from jaxmmi.models.acoustic import Encoder


@pytest.fixture(scope="module")
def system(finished):
    return jaxmmi.load(finished)


@pytest.fixture(scope="module")
def recording(corpus):
    return min(corpus.glob("test/*/*/*.wav"))


@pytest.fixture(scope="module")
def features(system, recording):
    return system.features(recording)


def test_it_hears_what_the_command_does(system, finished, recording, features, capsys):
    assert command("decode", "--model", finished, recording) == 0
    heard = system.transcribe(features)
    assert heard.words == capsys.readouterr().out.split()[1:] != []
    assert heard.confidences.shape == (len(heard.words),) and (heard.confidences <= 1).all()
    assert pickle.loads(pickle.dumps(system)).transcribe(jnp.asarray(features)).words == heard.words
    with pytest.raises(FrozenInstanceError):
        system.model = None


def test_the_manual_s_example(finished, recording, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"run": finished, "recording": recording}
    exec(examples("decoding.md", "From Python")[0], names)
    assert names["aligned"].words == names["heard"].words
    assert eqx.tree_equal(jaxmmi.load("ml.safetensors").model, jaxmmi.load(finished, "ml").model)


def test_samples_give_the_features_of_their_file(system, recording, features):
    samples, rate = soundfile.read(recording, dtype="int16")
    for same in (samples, samples / 32768, np.column_stack([samples, samples])):
        np.testing.assert_allclose(system.features((same, rate)), features, atol=1e-4)
    resampled = system.features((soxr.resample(samples / 32768, rate, 44100), 44100))
    assert system.transcribe(resampled).words == system.transcribe(features).words


def test_states_phones_and_words_agree(system, features):
    heard = system.transcribe(features)
    aligned = system.align(features, " ".join(heard.words).lower())
    assert aligned.words == heard.words
    np.testing.assert_allclose(aligned.times, heard.times, atol=0.011)
    expected = np.full(len(features), system.lexicon.phones[0], object)
    for phone, (start, end) in zip(aligned.phones, np.rint(100 * aligned.phone_times), strict=True):
        expected[int(start) : int(end)] = phone
    phones = system.tying.hmms.state_phones(system.model.emission.num_states)[aligned.states]
    differs = np.array(system.lexicon.phones, object)[phones] != expected
    # Times leave out the quiet frames beside a pause, which the best path gives to a phone.
    assert set(expected[differs]) <= {system.lexicon.phones[0]} and differs.mean() < 0.05


def test_bad_arguments_are_named(system, finished, features):
    fewer = jax.tree.map(lambda array: array[:-1], system.model)
    for message, call in {
        r"\[frames, 39\]": lambda: system.transcribe(features[:, :13]),
        "System.features": lambda: system.transcribe("a.wav"),
        "NaN": lambda: system.transcribe(np.nan * features),
        "no path": lambda: system.align(features[:9], system.lexicon.words[:5]),
        "samples, rate": lambda: system.features(np.zeros(16000)),
        "samples, channels": lambda: system.features((np.zeros((2, 16000)), 16000)),
        "shorter than one frame": lambda: system.features((np.zeros(9), 16000)),
        "no such file": lambda: jaxmmi.load("absent.safetensors"),
        "stage": lambda: jaxmmi.load(finished, "best"),
        "but the system has": lambda: system.with_model(fewer),
    }.items():
        with pytest.raises(InputError, match=message):
            call()


def test_another_model_is_scored_afresh(system, features, tmp_path):
    heard = system.transcribe(features)
    states = system.align(features, heard.words).states
    moved = eqx.tree_at(lambda m: m.emission.means, system.model, replace_fn=lambda x: x + 1)
    changed = system.with_model(moved)
    changed.save(tmp_path / "moved.safetensors")
    fresh = jaxmmi.load(tmp_path / "moved.safetensors")
    ours, theirs = (each.transcribe(features).lattice.acoustic for each in (changed, fresh))
    assert np.array_equal(ours, theirs) and not np.array_equal(ours, heard.lattice.acoustic)
    ours, theirs = (each.align(features, heard.words).states for each in (changed, fresh))
    assert np.array_equal(ours, theirs) and not np.array_equal(ours, states)


class Halving(Encoder):
    """Keeps every other frame, and takes away its speaker's offset."""

    offsets: jax.Array
    speakers: tuple[str, ...] = eqx.field(static=True, default=())
    gain: float = 2.0
    stride = 2

    def __call__(self, features, length, speaker, key):
        return self.gain * features[::2] - self.offsets[speaker]


def test_an_encoder_gets_its_speaker_keeps_true_time_and_is_saved(system, features, tmp_path):
    offsets = np.array([[-9], [5], [0]], np.float32)
    model = replace(system.model, encoder=Halving(offsets, ("ann", "bob"), 1.0))
    system.with_model(model).save(path := tmp_path / "halving.safetensors")
    with pytest.raises(InputError, match="holds a Halving.* --parts"):
        jaxmmi.load(path)
    slowed = jaxmmi.load(path, encoder=Halving(np.zeros((1, 1))))
    assert eqx.tree_equal(slowed.model, model)

    heard = system.transcribe(features)
    aligned = system.align(features, heard.words)
    doubled = np.repeat(features, 2, axis=0)[:-1]
    for speaker, offset in {"bob": 5, "a stranger": 0}.items():
        found = slowed.transcribe(doubled + offset, speaker)
        assert found.words == heard.words
        np.testing.assert_allclose(found.times, 2 * heard.times, atol=0.011)
        found = slowed.align(doubled + offset, heard.words, speaker)
        np.testing.assert_array_equal(found.states, np.repeat(aligned.states, 2)[:-1])
        np.testing.assert_allclose(found.phone_times, 2 * aligned.phone_times, atol=0.011)
    assert slowed.transcribe(doubled + 5, "ann").words != heard.words


class Wrapped(jaxmmi.Emission):
    mixtures: jaxmmi.GaussianMixtures
    num_states = property(lambda self: self.mixtures.num_states)

    def __call__(self, frames, states):
        return self.mixtures(frames, states)


class Convolved(Wrapped):
    convolution: eqx.nn.Conv1d

    def __call__(self, frames, states):
        return self.mixtures(frames + self.convolution(frames.T).T, states)


class Observing(Wrapped):
    def observations(self, frames):
        return 2 * frames


def test_an_own_emission_is_read_from_a_lone_file(system, features, tmp_path):
    model = AcousticModel(Wrapped(system.model.emission), system.model.transitions)
    system.with_model(model).save(path := tmp_path / "wrapped.safetensors")
    assert eqx.tree_equal((again := jaxmmi.load(path, emission=Wrapped)).model, model)
    assert again.transcribe(features).words == system.transcribe(features).words
    with pytest.raises(InputError, match="gives a Observing"):
        jaxmmi.load(path, emission=Observing)


def test_an_emission_that_is_not_frame_wise_is_refused(system, features):
    mixtures, key = system.model.emission, jax.random.key(0)
    wide, narrow = (eqx.nn.Conv1d(39, 39, size, padding="SAME", key=key) for size in (3, 1))
    for message, emission in [
        ("depends on other frames", Convolved(mixtures, wide)),
        ("depends on other frames", Convolved(mixtures, jax.tree.map(jnp.zeros_like, wide))),
        ("overrides observations", Observing(mixtures)),
    ]:
        changed = system.with_model(replace(system.model, emission=emission))
        for search in (changed.transcribe, lambda x, changed=changed: changed.align(x, [])):
            with pytest.raises(InputError, match=f"{message}.*Encoder"):
                search(features)
    allowed = system.with_model(replace(system.model, emission=Convolved(mixtures, narrow)))
    assert len(allowed.align(features, []).states) == len(features)
