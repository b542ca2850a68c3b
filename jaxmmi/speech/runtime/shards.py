"""Work on a corpus a shard at a time, so that memory does not follow its size."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import takewhile
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from jaxmmi.speech.formats.archive import (
    open_archive,
    read_array,
    read_record,
    record_arrays,
    record_lengths,
    write_archive,
)
from jaxmmi.speech.runtime.hosts import cores, own_share, seen_by_all
from jaxmmi.speech.runtime.progress import track
from jaxmmi.speech.runtime.stopping import must_stop, stop_if_asked
from jaxmmi.speech.runtime.timing import on_host

Item = TypeVar("Item")
Record = TypeVar("Record")


def in_parallel(
    work: Callable[[Item], Record], items: Iterable[Item], threads: int | None = None
) -> Iterator[Record]:
    """Do as `map` does, on every core and in order, running only a little ahead of the reader."""
    threads = threads or cores()
    pending: deque[Future[Record]] = deque()
    pool = ThreadPoolExecutor(threads)
    try:
        for item in items:
            pending.append(pool.submit(on_host, work, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


class Shards(Generic[Record]):
    """A folder of numbered files, each a list of named tuples of arrays, with notes in JSON."""

    def __init__(self, folder: Path, kind: type[Record]) -> None:
        self.folder, self._kind = folder, kind

    def _path(self, shard: int) -> Path:
        return self.folder / f"{shard:06}.safetensors"

    def missing(self, count: int) -> list[int]:
        return self.lacking(range(count))

    def lacking(self, shards: Iterable[int]) -> list[int]:
        return seen_by_all([shard for shard in shards if not self._path(shard).exists()])

    def complete(self, count: int, make: Callable[[int], None], description: str) -> None:
        """Call `make` for each shard that is missing. A file appears whole or not at all."""
        self.make_all(self.missing(count), make, description)

    @staticmethod
    def make_all(shards: Sequence[int], make: Callable[[int], None], description: str) -> None:
        """Call `make` for these shards, which are divided among the hosts."""
        mine = own_share(shards)
        until_stopped = takewhile(lambda _: not must_stop(), mine)
        for _ in track(in_parallel(make, until_stopped), description, len(mine)):
            pass
        stop_if_asked()

    def write(self, shard: int, records: Sequence[Record], **notes: Any) -> None:
        arrays: dict[str, Any] = {}
        for index, record in enumerate(records):
            arrays |= record_arrays(record, str(index))
        write_archive(self._path(shard), arrays, {"count": len(records), "notes": notes})

    def read(self, shard: int, indices: Iterable[int] | None = None) -> list[Record]:
        with open_archive(self._path(shard)) as archive:
            wanted = range(archive.header["count"]) if indices is None else indices
            return [read_record(archive, self._kind, str(index)) for index in wanted]

    def read_field(self, shard: int, index: int, field: str) -> np.ndarray:
        """Read one array of one record."""
        return read_array(self._path(shard), f"{index}.{field}")

    def notes(self, shard: int) -> dict[str, Any]:
        with open_archive(self._path(shard)) as archive:
            return archive.header["notes"]

    def lengths(self, shard: int) -> list[int]:
        """Give the length of each array of each record, without reading them."""
        with open_archive(self._path(shard)) as archive:
            records = map(str, range(archive.header["count"]))
            return [size for name in records for size in record_lengths(archive, self._kind, name)]
