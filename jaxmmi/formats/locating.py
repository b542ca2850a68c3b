"""Finding the files that a listing names, wherever its writer stood."""

import os
import unicodedata
from pathlib import Path, PurePath

from jaxmmi.formats.audio import SUFFIXES

_LEVELS = 4  # folders above a listing from which its paths may start


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


class Locator:
    """A relative path starts from the listing's folder, one above it, or the working directory."""

    def __init__(self, listing: Path, subfolders: tuple[str, ...] = ()) -> None:
        folder = listing.parent
        above = Path(os.path.abspath(folder)).parents[:_LEVELS]  # noqa: PTH100
        inside = (folder / name for name in subfolders)
        self._starts = [folder, *inside, *above[:1], Path(), *above[1:]]
        self._names: dict[Path, dict[str, str]] = {}

    def __call__(self, written: str) -> Path:
        """The file; or, if there is none, where it was expected."""
        for find in (self._exactly, self._loosely):
            for start in self._starts:
                if found := find(start, written):
                    # The rest of the listing will have the same start.
                    self._starts.insert(0, self._starts.pop(self._starts.index(start)))
                    return found
        return self._starts[0] / written.replace("\0", "")

    def _exactly(self, start: Path, written: str) -> Path | None:
        # Unlike pathlib, os.path copes with a name that is too long.
        return start / written if os.path.isfile(os.path.join(start, written)) else None  # noqa: PTH113, PTH118

    def _loosely(self, start: Path, written: str) -> Path | None:
        """As Windows and macOS would: with backslashes, in any case, with any form of accent."""
        name = PurePath(os.path.expanduser(written.replace("\\", "/").replace("\0", "")))  # noqa: PTH111
        found = start
        for part in name.parts:
            if part in ("..", name.anchor):
                found /= part
            elif actual := self._listing(found).get(part) or self._listing(found).get(
                _folded(part)
            ):
                found /= actual
            else:
                return None
        return found if found.is_file() else None

    def _listing(self, folder: Path) -> dict[str, str]:
        """A folder's names, by each spelling that they answer to."""
        if folder not in self._names:
            try:
                names = sorted(path.name for path in folder.iterdir())
            except OSError:
                names = []
            audio = (name for name in names if name.lower().endswith(SUFFIXES))
            self._names[folder] = {
                **{_folded(name.rpartition(".")[0]): name for name in audio},
                **{_folded(name): name for name in names},
                **{name: name for name in names},
            }
        return self._names[folder]
