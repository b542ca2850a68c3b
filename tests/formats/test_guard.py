"""Atomic writes, and the guard that keeps commands from replacing a user's files."""

import os
from pathlib import Path

import pytest

from jaxmmi.errors import InputError
from jaxmmi.speech.files import guarded, remove_file, replacing, write_text


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def command(out, text="result", inputs=()):
    with guarded([Path(out)], map(Path, inputs)):
        write_text(Path(out), text)


def refused(out, why, inputs=(), folders=()):
    with pytest.raises(InputError, match=why), guarded(out, map(Path, inputs), folders):
        pytest.fail("the work was started")


def test_an_output_is_replaced_until_someone_changes_it():
    command("o/a b.txt", "first")
    command("o/a b.txt", "second")
    Path("o").rename("moved")
    command("moved/../moved/a b.txt", "third")
    assert (path := Path("moved/a b.txt")).read_text() == "third"
    path.write_text("Third")
    refused([path], "has changed")


@pytest.mark.parametrize("name", ["o/a", "new/../o/a", "to_folder/a", "to_file", "hard"])
def test_an_input_is_kept_by_any_name_though_it_was_an_output(name):
    command("o/a")
    Path("to_folder").symlink_to("o")
    Path("to_file").symlink_to("o/a")
    os.link("o/a", "hard")
    refused([Path(name)], "is an input", inputs=["o/a"])
    refused([Path("o/a")], "is an input", inputs=[name.removeprefix("new/../")])


def test_other_things_in_the_way_are_kept():
    command("o/a")
    Path("o/copy").write_text("result")
    Path("o/dangling").symlink_to("nowhere")
    os.mkfifo("o/pipe")
    for name in "copy", "dangling", "pipe":
        refused([Path("o", name)], "did not write it")
    refused([], "did not write it", folders=[Path("o")])
    refused([Path("o")], "is a folder")
    refused([Path("o/a/b/c")], "is not a folder")


def test_an_empty_file_is_no_loss():
    Path("made_by_mktemp").touch()
    command("made_by_mktemp")
    assert Path("made_by_mktemp").read_text() == "result"


@pytest.mark.parametrize("act", [remove_file, lambda path: write_text(path, "again")])
def test_a_correction_made_during_the_work_is_kept(act):
    command(path := Path("a"))
    with guarded([path]):
        path.write_text("corrected")
        with pytest.raises(InputError, match="has changed"):
            act(path)
    assert path.read_text() == "corrected"


def test_an_interrupted_command_runs_again():
    with pytest.raises(KeyboardInterrupt), guarded([], folders=[Path("o")]):
        write_text(Path("o/deep/a"), "first")
        raise KeyboardInterrupt
    with guarded([], folders=[Path("o")]):
        write_text(Path("o/deep/a"), "second")
    assert Path("o/deep/a").read_text() == "second"


def test_a_folder_is_replaced_whole_or_not_at_all():
    write_text(Path("f/old"), "")
    write_text(Path(".f.partial/stale"), "")
    with pytest.raises(ZeroDivisionError), replacing(Path("f")) as partial:
        write_text(partial / "half", "")
        raise ZeroDivisionError
    assert sorted(Path().rglob("*")) == [Path("f"), Path("f/old")]
    with replacing(Path("f")) as partial:
        write_text(partial / "new", "")
    assert sorted(Path().rglob("*")) == [Path("f"), Path("f/new")]
