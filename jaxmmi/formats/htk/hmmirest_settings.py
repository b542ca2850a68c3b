"""What a configuration file means to HMMIRest. Each key is followed as in HTK 3.4.1, or refused."""

import logging
from typing import NamedTuple

from jaxmmi.features.htk_kinds import TargetKind
from jaxmmi.formats.htk.config import LOADING_KEYS, HtkConfig, ModuleConfig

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
