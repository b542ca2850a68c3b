"""Progress on standard error: bars on a terminal, an occasional line anywhere else."""

import atexit
import logging
import math
import sys
import threading
import time
from collections.abc import Iterable, Iterator, Sized
from datetime import timedelta
from typing import TypeVar

from rich import progress
from rich.console import Console

Item = TypeVar("Item")

logger = logging.getLogger(__name__)

_SECONDS_BETWEEN_LINES = 30

_lock = threading.Lock()
_bars: progress.Progress | None = None  # nested loops share them, since a terminal has one cursor
_last_line = 0.0


def track(items: Iterable[Item], description: str, total: int | None = None) -> Iterator[Item]:
    """Yield `items`, counting each as done when the next is asked for. Loops may nest."""
    global _bars, _last_line
    if total is None and isinstance(items, Sized):
        total = len(items)
    with _lock:
        if _bars is None:
            _bars, _last_line = _started_bars(), time.monotonic()
        bars, task = _bars, _bars.add_task(description, total=total)
    try:
        bars.advance(task, 0)  # so that the first item already gives a speed
        for item in items:
            yield item
            bars.advance(task)
            if bars.disable and time.monotonic() - _last_line >= _SECONDS_BETWEEN_LINES:
                _last_line = time.monotonic()
                logger.info("%s", "; ".join(map(_status, bars.tasks)))
    finally:
        with _lock:
            bars.remove_task(task)
            if not bars.tasks:
                bars.live.stop()
                atexit.unregister(bars.live.stop)
                _bars = None


def _started_bars() -> progress.Progress:
    console = Console(stderr=True)
    bars = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
        console=console,
        transient=True,
        refresh_per_second=2,
        speed_estimate_period=math.inf,  # one item may take many minutes
        # Redirected text joins the bars on standard error, where piped results must not go.
        redirect_stdout=sys.stdout.isatty(),
        get_time=time.monotonic,
        disable=not (sys.stderr.isatty() and console.is_interactive),
    )
    bars.start()
    # A traceback can keep an unfinished loop alive, which would leave the cursor hidden.
    atexit.register(bars.live.stop)
    return bars


def _status(task: progress.Task) -> str:
    count = f"{task.completed:,.0f}" + (" done" if task.total is None else f"/{task.total:,.0f}")
    left = f", {timedelta(seconds=task.time_remaining)} left" if task.time_remaining else ""
    return f"{task.description}: {count}{left}"
