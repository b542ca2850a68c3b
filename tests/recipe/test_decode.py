"""`jaxmmi decode`, on synthetic speech."""

import json
import shutil

import kaldialign
import numpy as np
import pytest
import soundfile
from command_line import jaxmmi
from praatio import textgrid

from jaxmmi.recipe.loading import load
from jaxmmi.speech.corpora.layouts import read_corpus
from jaxmmi.speech.corpora.synthesis import PRONUNCIATIONS
from jaxmmi.speech.recognition.confidence import Calibration
from jaxmmi.speech.recognition.decoding import transcribe_all
from jaxmmi.speech.recognition.vocabulary import with_vocabulary


def printed(capsys, *words):
    assert jaxmmi(*words) == 0
    return sorted(capsys.readouterr().out.splitlines())


@pytest.mark.parametrize("stage", ["ml", "final"])
def test_a_moved_run_repeats_its_own_test_words(corpus, finished, tmp_path, capsys, stage):
    moved = shutil.copytree(finished, tmp_path / "moved", ignore=shutil.ignore_patterns("stages"))
    found = printed(capsys, "decode", "--model", moved, "--stage", stage, corpus / "test")
    assert found == sorted((finished / f"hyp/{stage}.test.txt").read_text().splitlines())


def test_lattices_and_n_best_lists_agree_with_the_best_words(corpus, finished, tmp_path, capsys):
    words = "decode", "--model", finished / "models/final.safetensors", corpus / "dev"
    best = printed(capsys, *words)
    lists = printed(capsys, *words, "--nbest", 3, "--lattices", tmp_path)
    ranked = [(*line.split()[0].rsplit("-", 1), *line.split()[1:]) for line in lists]
    assert [" ".join([name, *rest]) for name, rank, *rest in ranked if rank == "1"] == best
    assert len({(name, *rest) for name, _, *rest in ranked}) == len(ranked) > len(best)
    assert printed(capsys, "lattice", "best", tmp_path) == best


def test_a_lone_file_and_a_broken_one(corpus, finished, tmp_path, capsys):
    audio, broken = min(corpus.glob("test/*/*/*.wav")), tmp_path / "broken.wav"
    broken.write_bytes(b"RIFF")
    (alone,) = printed(capsys, "decode", "--model", finished, audio)
    assert alone.split()[0] == audio.stem and len(alone.split()) > 1
    assert jaxmmi("decode", "--model", finished, audio, broken) == 2
    said = capsys.readouterr()
    assert said.out.splitlines() == [alone, "broken"] and str(broken) in said.err.splitlines()[-1]


def test_a_ctm_is_sorted_and_replaced_only_while_it_is_unchanged(corpus, finished, tmp_path):
    files = [shutil.copy(min(corpus.glob("test/*/*/*.wav")), tmp_path / f"{x}.wav") for x in "baZ"]
    words = "decode", "--model", finished, "--format", "ctm", "--out", tmp_path, *files
    assert jaxmmi(*words, "--lattices", tmp_path) == jaxmmi(*words, "--lattices", tmp_path) == 0
    rows = [line.split() for line in (tmp_path / "words.ctm").read_text().splitlines()]
    assert list(dict.fromkeys(row[0] for row in rows)) == ["Z", "a", "b"]
    assert rows == sorted(rows, key=lambda row: (row[0], float(row[2])))
    (tmp_path / "a.lat").write_text("corrected")
    assert jaxmmi(*words, "--lattices", tmp_path) == 2
    assert (tmp_path / "a.lat").read_text() == "corrected"


def test_every_format_gives_the_same_words_and_times(corpus, finished, tmp_path, capsys):
    folder = min(corpus.glob("test/*"))
    words = "decode", "--model", finished, folder
    text = {name: rest for name, *rest in map(str.split, printed(capsys, *words))}
    assert jaxmmi(*words, "--format", "json") == 0
    listed = json.loads(capsys.readouterr().out)
    assert {each["id"]: each["text"].split() for each in listed} == text
    for form in ("ctm", "textgrid", "srt"):
        assert "Decoded" in printed(capsys, *words, "--format", form, "--out", tmp_path)[0]
    ctm = [line.split() for line in (tmp_path / "words.ctm").read_text().splitlines()]

    for each in listed:
        name, expected = each["id"], [list(word.values()) for word in each["words"]]
        rows = [
            [word, float(start), round(float(start) + float(length), 2), float(confidence)]
            for key, _, start, length, word, confidence in ctm
            if key == name
        ]
        assert rows == expected and all(0 < row[3] <= 1 for row in rows)
        grid = textgrid.openTextgrid(str(tmp_path / f"{name}.TextGrid"), False, "error")
        tiers = zip(*(tier.entries for tier in grid.tiers), strict=True)
        assert [[w.label, w.start, w.end, float(c.label)] for w, c in tiers] == expected
        assert grid.maxTimestamp == soundfile.info(next(folder.rglob(f"{name}.wav"))).duration
        assert " ".join((tmp_path / f"{name}.srt").read_text().split("\n")[2::4]) == each["text"]
    assert np.ptp([float(row[5]) for row in ctm]) > 0.1


def test_formats_that_cannot_be_given_are_refused(corpus, finished, tmp_path, capsys):
    shutil.copy(min(corpus.glob("test/*/*/*.wav")), tmp_path / "a.wav")
    (tmp_path / "a.TextGrid").write_text("by hand")
    for message, options in {
        "give --out": ("--format", "srt", corpus / "test"),
        "needs --format text": ("--format", "ctm", "--nbest", 2, tmp_path / "a.wav"),
        "overwritten": ("--format", "textgrid", "--out", tmp_path, tmp_path / "a.wav"),
        "is not a folder": ("--out", tmp_path / "a.wav", tmp_path / "a.wav"),
    }.items():
        assert jaxmmi("decode", "--model", finished, *options) == 2
        assert message in capsys.readouterr().err


def test_confidences_are_calibrated_on_the_development_set(corpus, finished):
    system, dev = load(finished), read_corpus(corpus, False).dev
    assert system.calibration != Calibration()
    found = [(each.words, heard) for each, heard in transcribe_all(system, dev)]
    pairs = [pair for said, heard in found for pair in kaldialign.align(said, heard.words, "")]
    right = np.mean([said == heard for said, heard in pairs if heard])
    confidences = np.concatenate([heard.confidences for _, heard in found])
    assert confidences.mean() == pytest.approx(right, abs=0.025)


def test_new_words_are_recognised_and_those_that_cannot_be_are_named(
    corpus, finished, tmp_path, capsys
):
    system, audio = load(finished), min(corpus.glob("test/*/*/*.wav"))
    heard = system.transcribe(system.features(audio)).words
    lost = max(heard, key=len)
    others = [word for word in system.lexicon.words if word != lost]

    def arpa(name, words):
        lines = [f"-2 {word}\n" for word in ["<s>", "</s>", *words]]
        head = f"\\data\\\nngram 1={len(lines)}\n\n\\1-grams:\n"
        (tmp_path / name).write_text(f"{head}{''.join(lines)}\n\\end\\\n")
        return tmp_path / name

    def decoded(*options):
        assert jaxmmi("decode", "--model", tmp_path / "model", audio, *options) == 0
        return capsys.readouterr()

    with_vocabulary(system, None, arpa("without", others)).save(tmp_path / "model")
    (more := tmp_path / "more").write_text(f"NOVEL {PRONUNCIATIONS[lost][0]}\n")
    place = 1 + heard.index(lost)
    assert decoded("--lexicon", more).out.split()[place] == "NOVEL"

    (tmp_path / "swap").write_text(f"{others[0]} {PRONUNCIATIONS[lost][0]}\n")
    assert decoded("--lexicon", tmp_path / "swap").out.split()[place] == others[0]

    lm = arpa("with", [*others, "NOVEL", "MUTE"])
    assert "cannot be recognised: NOVEL MUTE\n" in decoded("--lm", lm).err
    both = decoded("--lm", lm, "--lexicon", more)
    assert both.out.split()[place] == "NOVEL" and "cannot be recognised: MUTE\n" in both.err
    unlisted = decoded("--lm", tmp_path / "without", "--lexicon", more).err
    assert "not in the language model, and cannot be recognised: NOVEL" in unlisted
