"""HTK's configuration files."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from jaxmmi.errors import InputError
from jaxmmi.features.htk_kinds import WINDOWS, TargetKind, canonical_kind
from jaxmmi.formats.text import read_lines

_SETTING = re.compile(
    r"""(?:(?P<module>\w+)\s*:\s*)? (?P<key>\w+) \s*=\s*
        (?P<value> "[^"]*" | '[^']*' | [^\s"'\#][^\s\#]* ) \s*(?:\#.*)?""",
    re.VERBOSE,
)
_INCLUDE = re.compile(r'#include\s+"([^"]+)".*')
_MAX_INCLUDE_DEPTH = 15
_FLAGS = {"T": True, "TRUE": True, "F": False, "FALSE": False}

_MAX_WINDOW = 100
_UNSUPPORTED_LOADING: dict[str, float | bool | None] = {
    "V1COMPAT": False,
    "HIGHDIFF": False,
    **dict.fromkeys(("CMEANDIR", "CMEANMASK", "VARSCALEFN", "VARSCALEDIR", "VARSCALEMASK")),
    **dict.fromkeys(("MATTRANFN", "SIDEXFORMMASK", "FORCEPKIND")),
}
LOADING_KEYS = ("TARGETKIND", "SIMPLEDIFFS", *WINDOWS, *_UNSUPPORTED_LOADING)
"""The keys by which HTK's module HPARM changes stored features as it loads them."""


class Setting(NamedTuple):
    """One line of a configuration file. The module is empty if the line has no prefix."""

    module: str
    key: str
    value: str
    path: Path
    line: int

    def error(self, cause: str) -> InputError:
        prefix = f"{self.module}: " if self.module else ""
        return InputError(f"{prefix}{self.key} = {self.value}: {cause}", self.path, self.line)


@dataclass(frozen=True)
class ModuleConfig:
    """The settings that one of HTK's modules sees, by their keys."""

    settings: Mapping[str, Setting]

    def last_of(self, *keys: str) -> str:
        """Return the last of these aliases that is set, which HTK follows; or else the first."""
        return next((key for key in reversed(keys) if key in self.settings), keys[0])

    def number(self, key: str, default: float) -> float:
        if key not in self.settings:
            return default
        try:
            number = float(self.settings[key].value)
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            raise self.settings[key].error("must be a number")
        return number

    def flag(self, key: str, default: bool) -> bool:
        if key not in self.settings:
            return default
        if (flag := _FLAGS.get(self.settings[key].value.upper())) is None:
            raise self.settings[key].error("must be T or F")
        return flag

    def refuse(self, neutral: Mapping[str, float | bool | None]) -> None:
        """Raise if one of these keys is set to other than its neutral value. None has no such."""
        for key, value in neutral.items():
            if key not in self.settings:
                continue
            if value is None or (isinstance(value, bool) and self.flag(key, value) != value):
                raise self.settings[key].error("is not supported")
            if not isinstance(value, bool) and self.number(key, value) != value:
                raise self.settings[key].error(f"only {value:g} is supported")


@dataclass(frozen=True)
class HtkConfig:
    """The lines of a configuration file in order, with modules and keys in upper case."""

    lines: Sequence[Setting] = ()

    def module(self, name: str, former_name: str = "") -> ModuleConfig:
        """Select the settings that HTK's module `name` reads.

        A line with its prefix overrides one with no prefix, and that overrides one with its former
        name. Among equals the later line wins.
        """
        prefixes = former_name, "", name
        return ModuleConfig({s.key: s for m in prefixes for s in self.lines if s.module == m})

    def target_kind(self, default: str = "") -> TargetKind:
        """Say how features are converted on loading. With no TARGETKIND, it is to `default`."""
        parm = self.module("HPARM")
        parm.refuse(_UNSUPPORTED_LOADING)
        if pipe := self.module("HSHELL").settings.get("HPARMFILTER"):
            raise pipe.error("is not supported; store the features as the filter gives them")
        kind = default
        if (given := parm.settings.get("TARGETKIND")) and given.value.upper() != "ANON":
            # ANON stands for whatever base kind the data has.
            spelt = re.sub("^ANON", default.split("_")[0], given.value.upper())
            if not (kind := canonical_kind(spelt) or ""):
                raise given.error("is not a parameter kind, such as MFCC_0_D_A")
        windows = []
        for key in WINDOWS:
            if (window := parm.number(key, 2)) not in range(1, _MAX_WINDOW + 1):
                raise parm.settings[key].error(f"must be a whole number from 1 to {_MAX_WINDOW}")
            windows.append(int(window))
        return TargetKind(kind, tuple(windows), parm.flag("SIMPLEDIFFS", False))


def read_htk_config(path: str | Path) -> HtkConfig:
    """Read lines of `[MODULE:] KEY = value`, following any `#include`."""
    return HtkConfig(tuple(_settings(Path(path), 0)))


def _settings(path: Path, depth: int) -> Iterator[Setting]:
    for number, line in read_lines(path):
        if include := _INCLUDE.fullmatch(line):
            if depth == _MAX_INCLUDE_DEPTH:
                raise InputError("the #include lines go round in a circle", path, number)
            yield from _settings(path.parent / include[1], depth + 1)
        elif fields := _SETTING.fullmatch(line):
            module, key, value = fields.groups("")
            value = value[1:-1] if value[0] in "\"'" else value
            yield Setting(module.upper(), key.upper(), value, path, number)
        elif not line.startswith("#"):
            raise InputError("expected NAME = value, with quotes round any spaces", path, number)
