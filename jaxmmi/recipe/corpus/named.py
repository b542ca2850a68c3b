"""Corpora that can be given by name."""

from pathlib import Path

from jaxmmi.errors import InputError
from jaxmmi.recipe.corpus.demo import demo_corpus
from jaxmmi.recipe.corpus.download import an4_corpus

NAMED = {"demo": demo_corpus, "an4": an4_corpus}


def locate_corpus(name_or_path: str) -> Path:
    """The folder of a corpus. A path that exists wins over a name."""
    path = Path(name_or_path).expanduser()
    if name_or_path and path.exists():
        return path
    if name_or_path in NAMED:
        return NAMED[name_or_path]()
    raise InputError(f"no such folder, and not a named corpus ({', '.join(NAMED)})", name_or_path)
