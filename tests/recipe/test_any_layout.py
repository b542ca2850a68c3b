"""One corpus gives one result, however it is kept."""

import gzip
import shutil
import unicodedata

import numpy as np
import pytest
import soundfile
from command_line import TINY, jaxmmi, outcome, results, snapshot
from corpus_writers import WRITERS, make, write_corpus

from jaxmmi.recipe.loading import model_path
from jaxmmi.speech.corpora import synthesis
from jaxmmi.speech.corpora.layouts import read_corpus


@pytest.mark.parametrize("layout", WRITERS)
def test_each_layout_gives_every_stage_the_same_input(corpus, finished, tmp_path, capsys, layout):
    other, run = write_corpus(tmp_path / "in", read_corpus(corpus), layout), tmp_path / "run"
    assert jaxmmi("train", "--corpus", other, "--out", run, "--from", finished, *TINY) == 0
    said = capsys.readouterr().err
    assert f"corpus: {layout}" in said.lower()
    assert said.count("Taking") == len(results(finished)["stages"])
    assert outcome(run) == outcome(finished)


def test_a_messy_copy_trains_the_same_model(corpus, finished, tmp_path):
    clean, messy, random = read_corpus(corpus), tmp_path / "mon corpus é", np.random.default_rng(0)
    codings = [("WAV", "PCM_24"), ("flac", "PCM_16"), ("wav", "FLOAT"), ("sph", "PCM_16")]
    for split, encoding in {"train": "utf-16", "dev": "cp1252", "test": "utf-8-sig"}.items():
        rows = ["Speaker;File name;Transcript"]
        (messy / "données").mkdir(parents=True, exist_ok=True)
        for each in random.permutation(getattr(clean, split)):
            (suffix, coding), (samples, rate) = random.choice(codings), soundfile.read(each.audio)
            file, container = f"données/{each.id}.{suffix}", "NIST" if suffix == "sph" else None
            stereo = np.c_[samples, samples]
            soundfile.write(messy / file, stereo, rate, coding, format=container)
            words = f"<s> [noise] “{', '.join(each.words).capitalize()}!” </s>"
            rows.append(f"{each.speaker};{file};{words}")
        if split == "train":
            rows += ["101;lost.wav;One", "101;empty.wav;Two", "", "101;mute.wav"]
        text = unicodedata.normalize("NFD" if split == "train" else "NFC", "\r\n".join(rows))
        make(messy, {f"{split}.csv": text.encode(encoding)})
    lexicon = ";;; comment\n" + 2 * clean.lexicon.read_text().replace(" IY", "\tIY1")
    strays = ["empty.wav", "mute.wav", ".DS_Store", "._train.csv"]
    make(messy, {"lexicon.txt.gz": gzip.compress(lexicon.encode())}, strays)
    before, run = snapshot(messy), tmp_path / "run"
    messy.chmod(0o555)
    assert jaxmmi("train", "--corpus", messy, "--out", run, "--encoding", "cp1252", *TINY) == 0
    messy.chmod(0o755)
    assert snapshot(messy) == before
    assert {each["id"] for each in results(run)["skipped"]} == {"lost", "empty", "mute"}
    for name, text in outcome(finished)["words"].items():
        assert sorted(outcome(run)["words"][name].splitlines()) == sorted(text.splitlines())
    assert model_path(run, "final").read_bytes() == model_path(finished, "final").read_bytes()


def test_one_file_decodes_a_listing_and_ids_stay_inside_the_output(
    corpus, finished, tmp_path, capsys
):
    model = shutil.copyfile(model_path(finished, "final"), tmp_path / "digits.model")
    test, names = read_corpus(corpus).test, ["../x", "<script>", "=1+1", 'a"b', "/x", ".."]
    names += [each.id for each in test[len(names) :]]
    pairs = list(zip(names, test, strict=True))
    files = {
        "wav.scp": "".join(f"{name} {each.audio}\n" for name, each in pairs),
        "utt2spk": "".join(f"{name} {each.speaker}\n" for name, each in pairs),
    }
    data, out = make(tmp_path / "data", files), tmp_path / "out" / "lattices"
    assert jaxmmi("decode", "--model", model, "--lattices", out, data) == 0
    printed = [line.split() for line in capsys.readouterr().out.splitlines()]
    expected = [line.split() for line in (finished / "hyp/final.test.txt").read_text().splitlines()]
    assert printed == [[name, *words] for name, (_, *words) in zip(names, expected, strict=True)]
    assert [path.parent for path in tmp_path.rglob("*.lat")] == [out] * len(names)


def test_a_minute_of_german_words_at_8_khz_needs_no_settings(tmp_path, capsys):
    """Synthetic, with no lexicon or language model, and with some words of only a few frames."""
    random, folder, run = np.random.default_rng(0), tmp_path / "in", tmp_path / "run"
    spoken = {"zwölf": "TWO", "fünf": "FIVE", "sechs": "SIX", "ö": "OH"}
    voice = synthesis.draw_voice(random)._replace(snr_db=25)
    for number, word in enumerate(20 * list(spoken)):
        name = f"{'test' if number % 19 < 3 else 'train'}/anna/{number}"
        samples = synthesis.speak([spoken[word]], voice, random)[::2]
        middle, half = len(samples) // 2, {0: 100, 3: 200, 4: 200, 7: 300}.get(number, 10**6)
        make(folder, {f"{name}.txt": f"{word.capitalize()}!"})
        soundfile.write(
            folder / f"{name}.wav", samples[max(middle - half, 0) : middle + half], 8000
        )
    assert jaxmmi("train", "--corpus", folder, "--out", run) == 0
    said, found = capsys.readouterr().err, results(run)
    assert "letters serve as phones" in said and "the training transcripts give one" in said
    assert found["skipped"] == [{"id": "4", "reason": "has 3 frames; its words need 15"}]
    assert found["final"]["test"]["words"] == 15 and found["final"]["test"]["errors"] <= 3
    hypotheses = (run / "hyp/final.test.txt").read_text().splitlines()
    assert hypotheses[:2] == ["0", "1 FÜNF"]
