"""Corpora that can be given by name."""

from pathlib import Path

from jaxmmi.errors import InputError


def locate_corpus(name_or_path: str) -> Path:
    """The folder of a corpus. A path that exists wins over a name."""
    path = Path(name_or_path).expanduser()
    if name_or_path and path.exists():
        return path
    # These are slow to import, and decoding does without them.
    from jaxmmi.datasets.demo import demo_corpus
    from jaxmmi.datasets.download import an4_corpus

    named = {"demo": demo_corpus, "an4": an4_corpus}
    if name_or_path in named:
        return named[name_or_path]()
    raise InputError(f"no such folder, and not a named corpus ({', '.join(named)})", name_or_path)
