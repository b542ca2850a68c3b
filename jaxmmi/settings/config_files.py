"""Settings in TOML files and `key=value` words."""

import re
import tomllib
from collections.abc import Sequence
from pathlib import Path

import tomli_w

from jaxmmi.errors import InputError
from jaxmmi.formats.text import read_text
from jaxmmi.settings.overrides import FileKey, dotted, flatten, nested, overridden
from jaxmmi.settings.schema import AUTO, Settings

FORMAT = 1


def read_assignments(config: str | None, overrides: Sequence[str]) -> dict[str, object]:
    """Dotted keys and their values, from a config's name or file and then `key=value` words.

    The words' values stay text until `apply`, which knows their types.
    """
    assignments = {} if config is None else _read_config(_find_config(config))
    for word in overrides:
        key, equals, value = (part.strip() for part in word.partition("="))
        if not (key and equals):
            raise InputError(f"expected a setting as key=value, but found {word!r}")
        assignments = overridden(assignments, {key: value})
    return assignments


def to_toml(settings: Settings) -> str:
    """A config file that gives exactly these settings."""
    values = {key: AUTO if value is None else value for key, value in flatten(settings).items()}
    return tomli_w.dumps({"format": FORMAT, **nested(values)})


def shipped_configs() -> Path:
    package = Path(__file__).resolve().parents[1]
    in_wheel, in_checkout = package / "configs", package.parent / "configs"
    return in_wheel if in_wheel.is_dir() else in_checkout


def _find_config(config: str) -> Path:
    path = Path(config)
    if path.name != config or path.is_file():
        return path
    known = {file.stem: file for file in sorted(shipped_configs().glob("*.toml"))}
    if config not in known:
        raise InputError(f"{config!r} is not a file or a known config ({', '.join(known)})")
    return known[config]


def _read_config(path: Path) -> dict[str, object]:
    text = read_text(path)
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", str(error))
        cause, line = (place[1], int(place[2])) if place else (error, len(text.splitlines()))
        raise InputError(f"not valid TOML: {cause}", path, line) from None

    lines = _key_lines(text)
    version = document.pop("format", FORMAT)
    if version != FORMAT:
        newer = isinstance(version, int) and version > FORMAT
        problem = "needs a newer jaxmmi" if newer else "is unknown"
        cause = f"format {version!r} {problem}; this version reads format {FORMAT}"
        raise InputError(cause, path, lines.get("format"))

    assignments: dict[str, object] = {}
    for name, value in dotted(document):
        key = FileKey(name)
        # A key of an inline table is on the line of that table.
        key.path, key.line = path, lines.get(name) or lines.get(name.rpartition(".")[0])
        assignments[key] = value
    return assignments


def _key_lines(text: str) -> dict[str, int]:
    """The line of each dotted key in valid TOML, which tomllib does not keep."""
    lines: dict[str, int] = {}
    prefix = ""
    for number, line in enumerate(text.split("\n"), 1):
        bare = re.sub(r"""[\s"']""", "", line)
        if header := re.match(r"\[([\w.-]+)\]", bare):
            prefix = header[1] + "."
        elif assignment := re.match(r"([\w.-]+)=", bare):
            lines.setdefault(prefix + assignment[1], number)
    return lines
