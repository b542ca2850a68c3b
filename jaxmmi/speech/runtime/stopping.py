"""Stopping on a signal, at a point where all finished work has been saved."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from jaxmmi.speech.runtime.hosts import on_any_host

_asked = threading.Event()
_deferred = threading.Event()


@contextmanager
def heeding_sigterm() -> Iterator[None]:
    """Turn SIGTERM into a request to stop, unless the program handles that signal itself."""
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    _asked.clear()
    signal.signal(signal.SIGTERM, lambda *_: _asked.set())
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
    stop_if_asked()


@contextmanager
def deferring_interrupts() -> Iterator[None]:
    """Hold back Ctrl-C until a short block has ended, for code that cannot be left halfway."""
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or not callable(handler := signal.getsignal(signal.SIGINT)):
        yield
        return
    interrupted = threading.Event()
    signal.signal(signal.SIGINT, lambda *_: interrupted.set())
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if interrupted.is_set():
            handler(signal.SIGINT, None)


@contextmanager
def deferring_stops() -> Iterator[None]:
    """Hold back a request to stop until the block has ended, since stopping in it loses work."""
    _deferred.set()
    try:
        yield
    finally:
        _deferred.clear()


def must_stop() -> bool:
    """Tell whether this host was asked to stop, and is at a point where it may."""
    return _asked.is_set() and not _deferred.is_set()


def stop_if_asked() -> None:
    """Exit on all hosts together, if any of them was asked to stop."""
    if on_any_host(must_stop()):
        _asked.clear()
        raise SystemExit(
            "jaxmmi: stopped by SIGTERM. The work so far is saved; the same command resumes"
        )
