"""HTK's configuration files, as HMMIRest sees them."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from jaxmmi.errors import InputError
from jaxmmi.formats.text import read_lines

# The tool and the library modules that it starts. A setting for any other does not reach it.
_MODULES = {
    *("HMMIREST", "HFBLAT", "HEXACTMPE", "HARC", "HFB", "HTRAIN", "HUTIL", "HADAPT", "HMODEL"),
    *("HNET", "HLAT", "HLM", "HDICT", "HLABEL", "HPARM", "HVQ", "HWAVE", "HAUDIO", "HSIGP"),
    *("HMATH", "HMEM", "HSHELL"),
}
_SETTING = re.compile(
    r"""(?:(?P<module>\w+)\s*:\s*)? (?P<key>\w+) \s*=\s*
        (?P<value> "[^"]*" | '[^']*' | [^\s"'\#][^\s\#]* ) \s*(?:\#.*)?""",
    re.VERBOSE,
)
_INCLUDE = re.compile(r'#include\s+"([^"]+)".*')
_MAX_INCLUDE_DEPTH = 15
_FLAGS = {"T": True, "TRUE": True, "F": False, "FALSE": False}


class Setting(NamedTuple):
    value: str
    path: Path
    line: int


@dataclass(frozen=True)
class HtkConfig:
    """Settings under their upper-case keys, without module prefixes."""

    settings: Mapping[str, Setting] = field(default_factory=dict)

    def keys(self) -> list[str]:
        return list(self.settings)

    def number(self, key: str, default: float) -> float:
        if key not in self.settings:
            return default
        try:
            number = float(self.settings[key].value)
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            raise self.error(key, "must be a number")
        return number

    def flag(self, key: str, default: bool) -> bool:
        if key not in self.settings:
            return default
        if (flag := _FLAGS.get(self.settings[key].value.upper())) is None:
            raise self.error(key, "must be T or F")
        return flag

    def error(self, key: str, cause: str) -> InputError:
        """An error that points to the line which set `key`."""
        value, path, line = self.settings[key]
        return InputError(f"{key} = {value}: {cause}", path, line)


def read_htk_config(path: Path) -> HtkConfig:
    """A setting with a module prefix overrides one without; otherwise the later one wins."""
    plain: dict[str, Setting] = {}
    prefixed: dict[str, Setting] = {}
    for module, key, setting in _settings(path, 0):
        if not module or module in _MODULES:
            (prefixed if module else plain)[key] = setting
    return HtkConfig(plain | prefixed)


def _settings(path: Path, depth: int) -> Iterator[tuple[str, str, Setting]]:
    for number, line in read_lines(path):
        if include := _INCLUDE.fullmatch(line):
            if depth == _MAX_INCLUDE_DEPTH:
                raise InputError("the #include lines go round in a circle", path, number)
            yield from _settings(path.parent / include[1], depth + 1)
        elif fields := _SETTING.fullmatch(line):
            module, key, value = fields.groups("")
            value = value[1:-1] if value[0] in "\"'" else value
            yield module.upper(), key.upper(), Setting(value, path, number)
        elif not line.startswith("#"):
            raise InputError("expected NAME = value, with quotes round any spaces", path, number)
