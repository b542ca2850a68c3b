"""The runs of a sweep take turns at the stages that they share, in one process or in many."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

logger = logging.getLogger(__name__)

SWEEP = ".sweep"
"""A folder of locks and records. Runs that stand beside it are siblings."""


@contextmanager
def taking_turns(run: Path, stage: str, key: str) -> Iterator[list[Path]]:
    """Yield a run's siblings, once none is at work on this stage. A lone run has none."""
    if not (run.parent / SWEEP).is_dir():
        yield []
        return
    lock = FileLock(run.parent / SWEEP / f"{stage}-{key}.lock")
    try:
        held = lock.acquire(blocking=False)
    except Timeout:
        logger.info("Waiting for another job to finish %s", stage)
        held = lock.acquire(poll_interval=0.5)
    with held:
        yield sorted(path for path in run.parent.iterdir() if path.name not in (SWEEP, run.name))
