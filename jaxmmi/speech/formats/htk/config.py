"""HTK's configuration files. HMMIRest's keys are followed as in HTK 3.4.1, or refused."""

import logging
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from jaxmmi.errors import InputError
from jaxmmi.speech.formats.htk.features import WINDOWS, TargetKind, canonical_kind
from jaxmmi.speech.formats.text import read_lines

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


logger = logging.getLogger(__name__)

# By the module that reads them.
_FOLLOWED = {
    "HMMIREST": (
        *("MPE", "MWE", "MEE", "E", "DFACTOROCC", "MINOCC", "MINOCCWEIGHTS", "MINOCCTRANS"),
        *("ISMOOTHTAU", "ICRITOCC", "ISMOOTHTAUW", "ISMOOTHTAUT", "UPDATEMODE", "MLE"),
    ),
    "HFBLAT": ("LATPROBSCALE", "LANGPROBSCALE", "MINFORPROB", "INSCORRECTNESS"),
    "HARC": ("LMSCALE", "WDPEN", "FRAMEDUR"),
    "HPARM": LOADING_KEYS,
    "HSHELL": ("HPARMFILTER",),
}
# These change the result in ways that are not implemented, unless they have the value given.
_NEUTRAL: dict[str, dict[str, float | bool | None]] = {
    "HMMIREST": {
        **dict.fromkeys(("HCRIT", "C", "CW", "CT"), 1.0),
        **dict.fromkeys(("VARSMOOTH", "VARFLOORPERCENTILE", "MMITAUI"), 0.0),
        **dict.fromkeys(("PRIORTAU", "PRIORTAUW", "PRIORTAUT", "PRIORK"), 0.0),
        **dict.fromkeys(("MMIPRIOR", "STATICPRIOR", "USELLF"), False),
        **dict.fromkeys(("LATFILEMASK", "LATMASKNUM", "LATMASKDEN")),
        "MIXWEIGHTFLOOR": 2.0,
    },
    "HFBLAT": {
        **dict.fromkeys(("MWE", "EXACTCORRECTNESS", "CALCASERROR", "NOSILENCE"), False),
        **dict.fromkeys(("QUINPHONE", "USECONTEXT", "MEECONTEXT"), False),
        "PHONEMEE": True,
        "PROBSCALE": 1.0,
        "PHNINSPEN": 0.0,
    },
}
_FORMER_NAMES = {"HFBLAT": "HFWDBKWDBLAT"}
# Files, tracing, and the coding of audio, which stored features are past.
_NO_EFFECT = {
    *("TRACE", "HNETFILTER", "NATURALREADORDER", "NATURALWRITEORDER", "NONUMESCAPES"),
    *("SOURCEKIND", "SOURCEFORMAT", "SOURCERATE", "TARGETFORMAT", "TARGETRATE", "WINDOWSIZE"),
    *("SAVECOMPRESSED", "SAVEWITHCRC", "USEHAMMING", "PREEMCOEF", "ZMEANSOURCE", "USEPOWER"),
    *("NUMCHANS", "NUMCEPS", "CEPLIFTER", "LOFREQ", "HIFREQ", "LPCORDER", "ENORMALISE"),
}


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


class HmmirestSettings(NamedTuple):
    """The settings of one step, with HTK's key beside each."""

    mpe: bool  # MPE, or else MMI
    acoustic_scale: float  # LATPROBSCALE, which scales the language model too
    language_scale: float  # LANGPROBSCALE
    min_log_posterior: float  # -MINFORPROB: smaller posteriors add nothing to the statistics
    insertion_accuracy: float  # INSCORRECTNESS
    lm_weight: float | None  # LMSCALE, in place of the lattices' own
    word_penalty: float | None  # WDPEN, likewise
    frame_rate: float | None  # 1 / FRAMEDUR
    target: TargetKind
    e: float  # E
    tau: float  # ISMOOTHTAU
    tau_weights: float  # ISMOOTHTAUW
    tau_transitions: float  # ISMOOTHTAUT
    min_occupancy: float  # MINOCC
    min_occupancy_weights: float  # MINOCCWEIGHTS
    min_occupancy_transitions: float  # MINOCCTRANS
    ml_statistics: bool  # MPE with ISMOOTHTAU set: the minimum occupancies are then of ML counts


def hmmirest_settings(config: HtkConfig, model_kind: str) -> HmmirestSettings:
    """Read the settings for a model of this kind, and warn of lines that have no effect."""
    tool, sums, arcs = (_module(config, name) for name in ("HMMIREST", "HFBLAT", "HARC"))
    _warn_of_unread_lines(config)
    if line := tool.settings.get("MLE"):
        raise line.error("is not supported: with any value, HMMIRest takes an ML step")
    if (line := tool.settings.get("UPDATEMODE")) and line.value not in ("UPDATE", "BOTH"):
        raise line.error("is not supported, since no accumulators are written")

    criterion = tool.last_of("MPE", "MWE", "MEE")
    mpe = tool.flag(criterion, False)
    if tool.flag("MPE", False) and not mpe:
        logger.warning("%s", tool.settings[criterion].error("turns MPE off, as it does in HTK"))
    tau = tool.last_of("ISMOOTHTAU", "ICRITOCC")
    for key in "ISMOOTHTAUW", "ISMOOTHTAUT":
        if mpe and tau not in tool.settings and tool.number(key, 0):
            raise tool.settings[key].error("with MPE, is supported only if ISMOOTHTAU is set")

    has_target = "TARGETKIND" in (loading := config.module("HPARM").settings)
    target = config.target_kind(model_kind if has_target else "")
    if has_target and target.kind != model_kind:
        raise loading["TARGETKIND"].error(f"the model is for {model_kind}")
    frame_seconds = _not_negative(arcs, "FRAMEDUR", 0)
    if frame_seconds and not 1e-4 <= frame_seconds <= 1:
        raise arcs.settings["FRAMEDUR"].error("must be a frame's length in seconds, such as 0.01")
    if sums.number("LATPROBSCALE", 1) <= 0:
        raise sums.settings["LATPROBSCALE"].error("must be positive")
    return HmmirestSettings(
        mpe=mpe,
        acoustic_scale=sums.number("LATPROBSCALE", 1),
        language_scale=_not_negative(sums, "LANGPROBSCALE", 1),
        min_log_posterior=-_not_negative(sums, "MINFORPROB", 10),
        insertion_accuracy=-abs(sums.number("INSCORRECTNESS", 1)),
        lm_weight=arcs.number("LMSCALE", 0) if "LMSCALE" in arcs.settings else None,
        word_penalty=arcs.number("WDPEN", 0) if "WDPEN" in arcs.settings else None,
        frame_rate=1 / frame_seconds if frame_seconds else None,
        target=target,
        e=_not_negative(tool, tool.last_of("E", "DFACTOROCC"), 2),
        tau=_not_negative(tool, tau, 0),
        tau_weights=_not_negative(tool, "ISMOOTHTAUW", 0),
        tau_transitions=_not_negative(tool, "ISMOOTHTAUT", 0),
        min_occupancy=_not_negative(tool, "MINOCC", 10),
        min_occupancy_weights=_not_negative(tool, "MINOCCWEIGHTS", 10),
        min_occupancy_transitions=_not_negative(tool, "MINOCCTRANS", 10),
        ml_statistics=mpe and tau in tool.settings,
    )


def _module(config: HtkConfig, name: str) -> ModuleConfig:
    module = config.module(name, _FORMER_NAMES.get(name, ""))
    module.refuse(_NEUTRAL.get(name, {}))
    return module


def _not_negative(module: ModuleConfig, key: str, default: float) -> float:
    if (value := module.number(key, default)) < 0:
        raise module.settings[key].error("must be positive or 0")
    return float(value)


def _warn_of_unread_lines(config: HtkConfig) -> None:
    for line in config.lines:
        readers = [m for m in _FOLLOWED if line.key in (*_FOLLOWED[m], *_NEUTRAL.get(m, ()))]
        prefixes = {"", *readers, *(_FORMER_NAMES.get(module) for module in readers)}
        if readers and line.module not in prefixes:
            cause = f"is ignored, as in HTK, since HMMIRest reads it in {' and '.join(readers)}"
            logger.warning("%s", line.error(cause))
        elif not readers and line.key not in _NO_EFFECT and line.module in ("", *_FOLLOWED):
            logger.warning("%s", line.error("is ignored"))
