"""`jaxmmi align`, on synthetic words whose places are known."""

import shutil
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import soundfile
from command_line import jaxmmi, snapshot
from praatio import textgrid

from jaxmmi.recipe.loading import load
from jaxmmi.speech.corpora import synthesis
from jaxmmi.speech.language.lexicon import build_lexicon
from jaxmmi.speech.recognition.vocabulary import with_more_words

WORDS = sorted(synthesis.PRONUNCIATIONS)[:4]


@pytest.fixture(scope="module")
def spoken(tmp_path_factory):
    """Words that were made one at a time and joined, and the seconds at which they meet."""
    folder, random = tmp_path_factory.mktemp("spoken"), np.random.default_rng(0)
    voice = synthesis.draw_voice(random)
    parts = [synthesis.speak([word], voice, random) for word in WORDS]
    soundfile.write(folder / "a.wav", np.concatenate(parts), synthesis.RATE)
    (folder / "broken.wav").write_bytes(b"RIFF")
    texts = {
        "../x": " ".join(WORDS).lower() + ".",
        "new": " ".join(['a"b', "=1+1", "<script>", WORDS[3]]),
        "long": " ".join(100 * WORDS),
        "broken": WORDS[0],
    }
    files = {name: "broken.wav" if name == "broken" else "a.wav" for name in [*texts, "mute"]}
    for name, table in {"text": texts, "wav.scp": files}.items():
        (folder / name).write_text("".join(f"{key} {value}\n" for key, value in table.items()))
    return folder, np.cumsum([0, *map(len, parts)]) / synthesis.RATE


def align(finished, folder, out, *options, status=0):
    words = "align", "--model", finished, "--corpus", folder, "--out", out, *options
    assert jaxmmi(*words) == status
    return dict(line.split(maxsplit=1) for line in (out / "skipped.txt").read_text().splitlines())


def test_words_are_where_they_were_put_and_the_rest_is_listed(finished, spoken, tmp_path):
    folder, joins = spoken
    skipped = align(finished, folder, tmp_path, status=2)  # for the broken recording
    assert skipped.keys() == {"long", "broken", "mute"}
    words, phones = (
        [line.split() for line in (tmp_path / name).read_text().splitlines() if "../x" in line]
        for name in ("words.ctm", "phones.ctm")
    )
    assert [(row[0], row[4]) for row in words] == [("../x", word) for word in WORDS]
    for row, first, last in zip(words, joins, joins[1:], strict=False):
        start, length = float(row[2]), float(row[3])
        # Each was made with about 0.15 s of silence on either side.
        assert first + 0.05 < start < (first + last) / 2 < start + length < last - 0.05
        inside = [each for each in phones if start <= float(each[2]) < start + length - 0.005]
        assert " ".join(each[4] for each in inside) in synthesis.PRONUNCIATIONS[row[4]]
        assert sum(float(each[3]) for each in inside) == pytest.approx(length)


def test_new_words_from_a_model_file_as_textgrids(finished, spoken, tmp_path):
    new, out = ['a"b', "=1+1", "<script>"], tmp_path / "out"
    entries = zip(new, (synthesis.PRONUNCIATIONS[word][0] for word in WORDS), strict=False)
    (tmp_path / "more").write_text("".join(f"{word} {phones}\n" for word, phones in entries))
    options = "--format", "textgrid", "--lexicon", tmp_path / "more"
    assert "new" not in align(
        finished / "models/ml.safetensors", spoken[0], out, *options, status=2
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["more", "out"]
    old, added = (
        textgrid.openTextgrid(str(path), False).getTier("words").entries
        for path in sorted(out.glob("*.TextGrid"))
    )
    assert [entry.label for entry in added] == [*new, WORDS[3]]
    np.testing.assert_allclose([e[:2] for e in added], [e[:2] for e in old], atol=0.05)


def test_a_wrong_word_scores_worst_and_is_placed(finished, spoken, tmp_path):
    folder, joins = spoken
    other = max(synthesis.PRONUNCIATIONS, key=lambda word: len(synthesis.PRONUNCIATIONS[word][0]))
    texts = {"right": WORDS, "wrong": [*WORDS[:2], other, WORDS[3]]}
    (tmp_path / "text").write_text("".join(f"{k} {' '.join(v)}\n" for k, v in texts.items()))
    (tmp_path / "wav.scp").write_text("".join(f"{k} {folder / 'a.wav'}\n" for k in texts))
    align(finished, tmp_path, tmp_path / "out")
    worst, best = map(str.split, (tmp_path / "out/scores.txt").read_text().splitlines())
    assert worst[0] == "wrong" and float(worst[1]) < 2 * float(best[1]) <= 0
    assert joins[2] < float(worst[2]) < joins[3]


def test_unknown_words_are_guessed_or_absorbed_and_listed(finished, spoken, tmp_path, capsys):
    folder, joins = spoken
    words = [WORDS[0], WORDS[1] + WORDS[1][-1], "1984", WORDS[3]]
    (tmp_path / "text").write_text(f"a {' '.join(words)}\n")
    (tmp_path / "wav.scp").write_text(f"a {folder / 'a.wav'}\n")
    assert not align(finished, tmp_path, out := tmp_path / "out")
    assert f"outside the lexicon: {words[1]} 1984;" in capsys.readouterr().err
    guess, absorbed = map(str.split, (out / "unknown_words.txt").read_text().splitlines())
    assert guess[0] == words[1] and len(guess) > 2 and absorbed == ["1984", "SPN"]
    rows = [line.split() for line in (out / "words.ctm").read_text().splitlines()]
    assert [row[4] for row in rows] == words
    for row, first, last in zip(rows, joins, joins[1:], strict=False):
        start, end = float(row[2]), float(row[2]) + float(row[3])
        assert first < start < (first + last) / 2 < end < last
    align(finished, tmp_path, tmp_path / "again", "--lexicon", out / "unknown_words.txt")
    assert (tmp_path / "again/unknown_words.txt").read_text() == "1984 SPN\n"
    assert (tmp_path / "again/words.ctm").read_text() == (out / "words.ctm").read_text()


def test_speech_with_no_transcript_is_listed(finished, tmp_path, capsys):
    voice = synthesis.draw_voice(random := np.random.default_rng(1))
    texts = ["ONE TWO", "SEVEN ZERO SIX FIVE", "K M"]
    parts = [synthesis.speak(text.split(), voice, random) for text in texts]
    soundfile.write(tmp_path / "a.wav", np.concatenate(parts), synthesis.RATE)
    (tmp_path / "text").write_text(f"part {texts[0]} {texts[2]}\nwhole {' '.join(texts)}\n")
    (tmp_path / "wav.scp").write_text("".join(f"{x} {tmp_path}/a.wav\n" for x in ("part", "whole")))
    align(finished, tmp_path, out := tmp_path / "out")
    name, *times = (out / "untranscribed.txt").read_text().split()
    joins = np.cumsum([len(part) for part in parts]) / synthesis.RATE
    assert name == "part" and "no transcript" in capsys.readouterr().err
    assert list(map(float, times)) == pytest.approx(joins[:2] + [0.15, -0.15], abs=0.25)


def test_segments_go_back_into_their_recording(finished, spoken, tmp_path):
    folder, joins = spoken
    owners = {
        "s0": (0, "ann"),
        "s1": (1, "bob"),
        "s2": (2, "ann"),
        "t2": (2, "ann"),
        "s3": (3, "ann"),
    }
    tables = {
        "wav.scp": [f"talk {folder / 'a.wav'}"],
        "segments": [f"{key} talk {joins[n]} {joins[n + 1]}" for key, (n, _) in owners.items()],
        "text": [f"{key} {WORDS[n]}" for key, (n, _) in owners.items()],
        "utt2spk": [f"{key} {speaker}" for key, (_, speaker) in owners.items()],
    }
    for name, lines in tables.items():
        (tmp_path / name).write_text("\n".join([*lines, ""]))
    align(finished, tmp_path, out := tmp_path / "out", "--per-recording")
    (path,) = out.glob("*.TextGrid")
    grid = textgrid.openTextgrid(str(path), False, "error")
    assert path.stem == "a" and grid.maxTimestamp == pytest.approx(joins[-1], abs=0.01)
    for tier, places in {
        "ann - words": [0, 2, 3],
        "ann - words 2": [2],
        "bob - words": [1],
    }.items():
        for (start, end, word), n in zip(grid.getTier(tier).entries, places, strict=True):
            assert word == WORDS[n] and joins[n] + 0.05 < start < end < joins[n + 1] - 0.05
    assert len(grid.tiers) == 9
    ((start, end, text),) = grid.getTier("bob - utterances").entries
    assert text == WORDS[1] and [start, end] == pytest.approx(joins[1:3], abs=0.011)

    align(finished, tmp_path, out, "--per-recording", "--format", "ctm")
    last = (out / "words.ctm").read_text().splitlines()[-1].split()
    assert (last[0], float(last[2])) == ("a", grid.getTier("ann - words").entries[-1].start)


def test_a_textgrid_has_the_users_spelling_and_keeps_corrections(finished, spoken, tmp_path):
    text = f"“{WORDS[0].lower()},” [cough] {WORDS[1]}-{WORDS[2].lower()} {WORDS[3].title()}!"
    (own := tmp_path / "c/ann").mkdir(parents=True)
    for name in "b", "a":
        shutil.copy(spoken[0] / "a.wav", own / f"{name}.wav")
        (own / f"{name}.txt").write_text(text)
    run = partial(align, finished, tmp_path / "c", own, "--format", "textgrid")
    run()
    grid = textgrid.openTextgrid(str(own / "a.TextGrid"), False, "error")
    assert grid.tierNames == ("words", "phones", "utterances")
    written = [WORDS[0].lower(), WORDS[1], WORDS[2].lower(), WORDS[3].title()]
    assert [each.label for each in grid.getTier("words").entries] == written
    assert tuple(*grid.getTier("utterances").entries) == (0, spoken[1][-1], text)
    assert grid.maxTimestamp == spoken[1][-1]

    (own / "b.txt").write_text(100 * f"{text} ")
    assert "b" in run() and not (own / "b.TextGrid").exists()
    for name in "b", "a":  # of an utterance that is skipped, and of one that is not
        (own / f"{name}.TextGrid").write_text("corrected")
        before = snapshot(own)
        run(status=2)
        assert snapshot(own) == before
        (own / f"{name}.TextGrid").unlink()


def test_the_users_pronunciation_wins(finished, spoken, tmp_path):
    (tmp_path / "text").write_text("".join(f"{name} {' '.join(WORDS)}\n" for name in "baZ"))
    (tmp_path / "wav.scp").write_text("".join(f"{x} {spoken[0] / 'a.wav'}\n" for x in "baZ"))
    (tmp_path / "mine").write_text(f"{WORDS[1].lower()} P IH\n")
    align(finished, tmp_path, tmp_path / "out", "--lexicon", tmp_path / "mine")
    rows = [line.split() for line in (tmp_path / "out/phones.ctm").read_text().splitlines()]
    assert [row[4] for row in rows[1:5]] == ["P", "IH", "S", "IY"]
    assert list(dict.fromkeys(row[0] for row in rows)) == ["Z", "a", "b"]


def test_a_repeated_entry_keeps_what_training_found(finished, tmp_path):
    system = load(finished)
    entries = [replace(x, log_probability=-1.0) for x in system.lexicon.pronunciations]
    system = replace(system, lexicon=replace(system.lexicon, pronunciations=tuple(entries)))
    (tmp_path / "same").write_text("A AH\nA EY\n1984 SPN\n")
    assert with_more_words(system, tmp_path / "same").lexicon == system.lexicon


def test_it_leaves_the_corpus_alone(finished, spoken, capsys):
    assert jaxmmi("align", "--model", finished, "--corpus", spoken[0], "--out", spoken[0]) == 2
    assert "overwritten" in capsys.readouterr().err


@pytest.mark.parametrize("vowel", ["AH0", "AH"])
def test_added_words_keep_their_stress_only_if_the_model_has_it(finished, tmp_path, vowel):
    lexicon = build_lexicon({"A": {(vowel,): 0.0}})
    system = replace(load(finished, "ml"), lexicon=lexicon)
    (tmp_path / "more").write_text("UH AH0\n")
    more = with_more_words(system, tmp_path / "more").lexicon
    assert [more.phones[phone] for phone in more.pronunciations[-1].phones] == [vowel]
