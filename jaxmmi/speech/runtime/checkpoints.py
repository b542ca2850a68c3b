"""Orbax checkpoints of any pytree, whose arrays may change shape from one to the next."""

import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxmmi.errors import InputError
from jaxmmi.speech.files import replacing
from jaxmmi.speech.formats.archive import FORMAT, array_checksum, check_format
from jaxmmi.speech.runtime.hosts import host_count, host_number, on_first_host
from jaxmmi.speech.runtime.stopping import deferring_interrupts

Tree = TypeVar("Tree")

# Orbax reads brackets and stars in a path as a pattern, and these first folders as cloud storage.
_PLAIN_PATH = re.compile(r"(?!/(gs|gcs|s3|az)/)[\w/.,=+-]+", re.ASCII)


class Checkpoint(NamedTuple):
    arrays: dict[str, np.ndarray]  # by their paths in the pytree
    checksum: int
    written_ns: int  # by the writer's clock. A copy of the folder keeps it


def _name(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="-")


def named_arrays(tree: object) -> dict[str, np.ndarray]:
    """A pytree's arrays by their paths. Empty ones are left out, as Orbax cannot store them."""
    leaves = jax.tree.leaves_with_path(eqx.filter(tree, eqx.is_array))
    return {_name(path): np.asarray(leaf) for path, leaf in leaves if leaf.size}


def with_arrays(like: Tree, arrays: Mapping[str, np.ndarray]) -> Tree:
    """The inverse of `named_arrays`. A leaf that `arrays` lacks keeps its value in `like`."""
    return jax.tree.map_with_path(lambda path, leaf: arrays.get(_name(path), leaf), like)


def save_checkpoint(folder: Path, tree: object) -> None:
    """Store a pytree's arrays atomically. Every host calls this, and the first one writes."""
    on_first_host(_write, folder, named_arrays(tree))


def load_checkpoint(folder: Path, like: Tree) -> Tree:
    """Load a checkpoint into a pytree. `like` gives its structure, and all that is not an array."""
    if (checkpoint := read_checkpoint(folder)) is None:
        cause = "this checkpoint is damaged; remove it and those after it to train them again"
        raise InputError(cause, folder)
    return with_arrays(like, checkpoint.arrays)


def is_intact(folder: Path) -> bool:
    return read_checkpoint(folder) is not None


def read_checkpoint(folder: Path) -> Checkpoint | None:
    """Read a checkpoint, or None if it is missing or damaged. One host may call this alone."""
    if not folder.is_dir():
        return None
    with _orbax_at(folder) as (orbax, path):
        try:
            metadata, arrays = orbax.metadata(path), orbax.load(path)
            header, checksum = dict(metadata.custom_metadata), _checksum(arrays)
        except MemoryError:
            raise
        except Exception:  # Orbax fails on damaged files in many ways
            return None
    if not header or header.get("checksum", checksum) != checksum:
        return None
    check_format(header, folder)
    return Checkpoint(arrays, checksum, metadata.commit_timestamp_nsecs or 0)


def _checksum(arrays: Mapping[str, np.ndarray]) -> int:
    return array_checksum(arrays, arrays.__getitem__, {})


def _write(folder: Path, arrays: dict[str, np.ndarray]) -> None:
    header = {"format": FORMAT, "checksum": _checksum(arrays)}
    try:
        with _orbax_at(folder) as (orbax, path), replacing(folder) as partial:
            partial.mkdir()  # to hold Orbax's own temporary folder too
            save = orbax.save if host_count() == 1 else _save_without_other_hosts
            save(path.with_name(partial.name) / "new", arrays, custom_metadata=header)
            for each in (partial / "new").iterdir():
                each.rename(partial / each.name)
            (partial / "new").rmdir()
    except ValueError as error:
        raise InputError(f"cannot be written: {error}", folder) from error


def _save_without_other_hosts(path: Path, arrays: dict, custom_metadata: dict) -> None:
    """Save by Orbax's v0 interface, since v1 runs a sum over every device of every host."""
    import orbax.checkpoint as orbax

    alone = orbax.options.MultiprocessingOptions(primary_host=0, active_processes={0})
    handler = orbax.PyTreeCheckpointHandler(use_zarr3=True, multiprocessing_options=alone)
    with orbax.Checkpointer(handler, multiprocessing_options=alone) as checkpointer:
        checkpointer.save(path, arrays, custom_metadata=custom_metadata)


@contextmanager
def _orbax_at(folder: Path) -> Iterator[tuple[Any, Path]]:
    """Orbax, set to work on this host alone, and a path to the folder that it reads literally."""
    with deferring_interrupts(), ExitStack() as stack:  # its threads print tracebacks if it is left
        from orbax.checkpoint import v1 as orbax  # slow to import, and decoding does without it

        path = folder.absolute()
        if not _PLAIN_PATH.fullmatch(path.as_posix()):
            links = Path(stack.enter_context(TemporaryDirectory(prefix="jaxmmi-")))
            (links / "parent").symlink_to(path.parent, target_is_directory=True)
            path = links / "parent" / path.name
        context = orbax.Context()
        if host_count() > 1:
            context.multiprocessing.primary_host = host_number()
            context.multiprocessing.active_processes = {host_number()}
            context.multiprocessing.barrier_sync_key_prefix = f"host{host_number()}"
        with context:
            yield orbax, path
