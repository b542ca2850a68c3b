import io
import logging
import sys
from types import SimpleNamespace

import pytest

from jaxmmi.speech.runtime import progress
from jaxmmi.speech.runtime.progress import track


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_plain_lines_are_rare_and_give_the_time_left(monkeypatch, caplog, capsys):
    now = 0
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: now))
    with caplog.at_level(logging.INFO):
        for _ in track(range(2), "Training"):
            for _ in track(iter(range(4)), "Lattices", total=4):
                now += 10
    assert caplog.messages == [
        "Training: 0/2; Lattices: 3/4, 0:00:10 left",
        "Training: 1/2, 0:00:40 left; Lattices: 2/4, 0:00:20 left",
    ]
    assert capsys.readouterr() == ("", "")


def test_bars_leave_results_alone_and_clear_up_after_an_error(monkeypatch, capsys):
    terminal = Terminal()
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal)
    with pytest.raises(KeyError):
        for word in track(["A", "B"], "[/bold] outer"):
            for _ in track(iter([0]), "inner"):
                print(word)
                if word == "B":
                    raise KeyError
    shown = terminal.getvalue()
    assert "[/bold] outer" in shown and "inner" in shown
    assert shown.rindex("\x1b[?25h") > shown.rindex("\x1b[?25l")  # the cursor is back
    assert sys.stderr is terminal
    assert capsys.readouterr().out == "A\nB\n"
