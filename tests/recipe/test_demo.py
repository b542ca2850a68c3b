import numpy as np
import pytest
from scipy.signal import welch

from jaxmmi.errors import InputError
from jaxmmi.speech.cache import cached_folder
from jaxmmi.speech.corpora import synthesis
from jaxmmi.speech.corpora.demo import write_demo
from jaxmmi.speech.corpora.layouts import read_corpus
from jaxmmi.speech.corpora.named import locate_corpus
from jaxmmi.speech.formats.audio import audio_info
from jaxmmi.speech.formats.lexicon import read_lexicon


def test_the_demo_is_a_whole_corpus_that_its_seed_decides(tmp_path):
    for name, seed in [("a", 0), ("again", 0), ("other", 1)]:
        write_demo(tmp_path / name, seed, minutes=0.75)
    corpus, again, other = (read_corpus(tmp_path / name) for name in ("a", "again", "other"))
    assert corpus.synthetic and not corpus.skipped
    speakers = [{each.speaker for each in part} for part in (corpus.train, corpus.dev, corpus.test)]
    assert speakers == [{"101", "102"}, {"103"}, {"104"}]
    assert 30 <= sum(audio_info(each.audio).seconds for each in corpus.train) < 38
    spoken = {word for each in corpus.train for word in each.words}
    assert spoken <= set(read_lexicon(corpus.lexicon).words)
    first = [each.test[0].audio.read_bytes() for each in (corpus, again, other)]
    assert first[0] == first[1] != first[2]


def test_a_vowel_has_its_second_formant():
    voice = synthesis.Voice(np.ones(3), pitch=100, slowness=1, snr_db=40)
    samples = synthesis.speak(["E"] * 30, voice, np.random.default_rng(0))
    hertz, power = welch(samples, synthesis.RATE, nperseg=128)
    assert hertz[np.argmax(power * (hertz > 1000))] == pytest.approx(2250, abs=130)


def test_a_path_wins_over_a_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "demo").mkdir()
    assert locate_corpus("demo").samefile(tmp_path / "demo")
    with pytest.raises(InputError, match="demo, an4"):
        locate_corpus("absent")


def test_the_cache_drops_what_a_killed_process_left(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMMI_CACHE", str(tmp_path))
    (tmp_path / ".x.partial/stale").mkdir(parents=True)
    folder = cached_folder("x", lambda partial: (partial / "fresh").touch())
    assert [path.name for path in folder.iterdir()] == ["fresh"]
