import numpy as np
import pytest
import soundfile

from jaxmmi.errors import InputError
from jaxmmi.speech.formats.audio import UnsupportedAudio, audio_info, find_audio, read_audio

CODINGS = [
    ("WAV", "PCM_16", 8000),
    ("WAV", "PCM_24", 44100),
    ("WAV", "FLOAT", 16000),
    ("FLAC", "PCM_16", 22050),
    ("NIST", "PCM_16", 16000),
    ("OGG", "OPUS", 48000),
    ("MP3", "MPEG_LAYER_III", 32000),
]


def tone(rate):
    return 0.4 * np.sin(2 * np.pi * 440 * np.arange(2 * rate) / rate)


@pytest.mark.parametrize(("container", "coding", "rate"), CODINGS)
def test_whole_files_are_read_and_cut_ones_refused(tmp_path, container, coding, rate):
    path = tmp_path / "é tone"
    soundfile.write(path, tone(rate)[:, None] * [0.5, 1.5], rate, coding, format=container)
    samples = read_audio(path, 16000)
    assert audio_info(path)[:2] == (rate, 2.0)
    assert samples.dtype == np.float32
    np.testing.assert_allclose(samples[800:-800], tone(16000)[800:-800], atol=0.03)

    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.raises(InputError, match="truncated"):
        read_audio(path, 16000)


def test_a_wav_file_from_a_pipe_is_not_truncated(tmp_path):
    path = tmp_path / "a.wav"
    soundfile.write(path, tone(8000), 8000)
    data = bytearray(path.read_bytes())
    data[4:8] = data[40:44] = b"\xff\xff\xff\xff"
    path.write_bytes(data)
    np.testing.assert_allclose(read_audio(path, 8000), tone(8000), atol=1e-4)


@pytest.mark.parametrize(
    ("samples", "message"), [([], "empty"), ([0, np.nan], "NaN"), ([0] * 60100, "limit of 600")]
)
def test_unusable_samples_are_refused(tmp_path, samples, message):
    soundfile.write(tmp_path / "a.wav", np.array(samples, float), 100, "FLOAT")
    with pytest.raises(InputError, match=message):
        read_audio(tmp_path / "a.wav", 100)


def test_unusable_files_are_refused(tmp_path):
    path = tmp_path / "a.sph"
    with pytest.raises(InputError, match="is missing"):
        audio_info(path)
    for data, message in [(b"", "is empty"), (b"some text" * 9, "not audio")]:
        path.write_bytes(data)
        with pytest.raises(InputError, match=message):
            audio_info(path)
    path.write_bytes(b"NIST_1A\n   1024\nsample_coding -s26 pcm,embedded-shorten-v2.00\nend_head\n")
    with pytest.raises(UnsupportedAudio, match="sph2pipe -f wav"):
        audio_info(path)


def test_find_audio_passes_over_strays_and_loops(tmp_path):
    for name in ("b.WAV", "a/c.flac", "a/._c.flac", ".git/d.wav", ".DS_Store", "e.txt"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "a/loop").symlink_to(tmp_path)
    assert find_audio(tmp_path) == [tmp_path / "a/c.flac", tmp_path / "b.WAV"]
