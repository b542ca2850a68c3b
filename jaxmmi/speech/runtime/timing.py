"""What a piece of work costs, and how much of that goes to compilers and to the host."""

import threading
import time
from collections.abc import Callable
from typing import TypeVar

import jax

Value = TypeVar("Value")

COMPILE_EVENT = "/jax/core/compile/backend_compile_duration"
_COMPILER_EVENTS = "/jax/core/compile/"  # tracing and lowering too


class _Totals:
    """Counts and times since the process began."""

    lock = threading.Lock()
    compilations = 0
    compilers = 0  # the threads that are in a compiler now
    compilers_began = 0.0  # the process's CPU time when the first of them entered it
    compiling = (
        0.0  # the process's CPU time while any thread was in one, as XLA has its own threads
    )
    own_compiling = 0.0  # the part of that which Python's threads took in compilers
    workers = 0.0  # the CPU time of work that threads did for the main one


class _Compiling(threading.local):
    depth = 0  # a function is traced within its caller's tracing
    began = 0.0


_compiling = _Compiling()


def _begin(event: str, value: float, **_: object) -> None:
    if event.startswith(_COMPILER_EVENTS):
        _compiling.depth += 1
        if _compiling.depth == 1:
            _compiling.began = time.thread_time()
            with _Totals.lock:
                _Totals.compilers += 1
                if _Totals.compilers == 1:
                    _Totals.compilers_began = time.process_time()


def _end(event: str, duration_secs: float, **_: object) -> None:
    if not event.startswith(_COMPILER_EVENTS):
        return
    with _Totals.lock:
        _Totals.compilations += event == COMPILE_EVENT
        if _compiling.depth == 1:
            _Totals.compilers -= 1
            if not _Totals.compilers:
                _Totals.compiling += time.process_time() - _Totals.compilers_began
            _Totals.own_compiling += time.thread_time() - _compiling.began
    _compiling.depth = max(_compiling.depth - 1, 0)


jax.monitoring.register_scalar_listener(_begin)
jax.monitoring.register_event_duration_secs_listener(_end)


def on_host(work: Callable[..., Value], *arguments: object) -> Value:
    """Do some work in a thread of ours, and count its CPU time as the host's."""
    began = time.thread_time()
    try:
        return work(*arguments)
    finally:
        with _Totals.lock:
            _Totals.workers += time.thread_time() - began


def _host_time() -> float:
    return time.thread_time() + _Totals.workers - _Totals.own_compiling


class Stopwatch:
    """Measures from the moment that it is made. CPU time is that of all the process's threads."""

    def __init__(self) -> None:
        self._cpu, self._wall = time.process_time(), time.perf_counter()
        self._compilations, self._compiling = _Totals.compilations, _Totals.compiling
        self._host = _host_time()

    def read(self) -> dict[str, float]:
        return {
            "cpu_s": time.process_time() - self._cpu,
            "wall_s": time.perf_counter() - self._wall,
        }

    def read_with_shares(self) -> dict[str, float]:
        """Read the times, with the parts of the CPU time that went to compilers and to the host.

        The host's is that of Python's threads. XLA's own threads stand for the device. Read it in
        the thread that made the stopwatch.
        """
        times = self.read()
        host = min(max(_host_time() - self._host, 0), times["cpu_s"])
        compiling = min(_Totals.compiling - self._compiling, times["cpu_s"] - host)
        return times | {"compile_s": compiling, "host_s": host}

    @property
    def compilations(self) -> int:
        """Programs that JAX has compiled, or loaded from its cache on disk."""
        return _Totals.compilations - self._compilations
