"""Faults in input. Reading stops at the first, unless it is asked to list them all."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from jaxmmi.errors import InputError

_found: ContextVar[list[InputError] | None] = ContextVar("problems", default=None)


class Problem(InputError):
    """A fault whose remedy is known."""

    def __init__(
        self, fault: str, remedy: str, path: Path | str | None = None, line: int | None = None
    ) -> None:
        super().__init__(f"{fault}; {remedy}", path, line)
        self.fault, self.remedy = fault, remedy

    def __reduce__(self) -> tuple:
        """Let it be pickled, to pass between processes."""
        return type(self), (self.fault, self.remedy, self.path, self.line)


class Unsupported(Problem):
    """Sound input that jaxmmi cannot take. Unlike a damaged utterance, it is never skipped."""


def report(problem: InputError) -> None:
    """Raise a problem, or note it if problems are being listed. The caller must then carry on."""
    if (found := _found.get()) is None:
        raise problem
    found.append(problem)


def any_reported() -> bool:
    """Whether a listing already has a problem, of which a later one may be only the result."""
    return bool(_found.get())


@contextmanager
def carrying_on() -> Iterator[None]:
    """Report the error that ends the block, so that a listing goes on to the next item."""
    try:
        yield
    except InputError as error:
        report(error)


@contextmanager
def listing_problems() -> Iterator[list[InputError]]:
    """Gather what the block reports, and the error that ends it, if one does."""
    found: list[InputError] = []
    token = _found.set(found)
    try:
        yield found
    except InputError as error:
        found.append(error)
    finally:
        _found.reset(token)
