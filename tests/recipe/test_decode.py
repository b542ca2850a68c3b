"""`jaxmmi decode`, on synthetic speech."""

import shutil

import pytest
from command_line import jaxmmi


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
    assert printed(capsys, "decode", "--model", finished, audio, broken) == [alone, "broken"]
