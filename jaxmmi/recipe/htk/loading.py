"""The parameter kind to which a run converts HTK's feature files as it loads them."""

import logging
from contextlib import suppress
from pathlib import Path

from jaxmmi.errors import InputError
from jaxmmi.features.htk_kinds import TargetKind, can_convert, canonical_kind
from jaxmmi.formats.htk.config import read_htk_config
from jaxmmi.settings.schema import OFF, HtkSettings

logger = logging.getLogger(__name__)

_CONFIG_NAMES = ("config*", "*.cfg", "*.conf", "*.config", "config/*", "configs/*")


def configured_kind(stored: str, settings: HtkSettings) -> str:
    """The kind that the TARGETKIND of `htk.config` makes of the `stored` kind."""
    if settings.config in ("", OFF):
        return stored
    config = read_htk_config(settings.config)
    target = config.target_kind(stored)
    if not can_convert(stored, target.kind):
        line = config.module("HPARM").settings["TARGETKIND"]
        raise line.error(f"cannot be made from the corpus's {stored} features")
    return stored if target.kind == stored else str(target)


def kind_for_model(stored: str, model: str, settings: HtkSettings, corpus: Path) -> str:
    """The `model`'s kind, with the settings by which its differences were computed.

    A model's file does not record those. They come from `htk.config`, or else from any of HTK's
    configuration files near the model or in the corpus that has the model's kind as TARGETKIND.
    """
    if settings.config:
        paths = [Path(settings.config)] * (settings.config != OFF)
    else:
        home = Path(settings.model[-1]).parent
        files = (f for d in (home, home.parent, corpus) for n in _CONFIG_NAMES for f in d.glob(n))
        paths = sorted(file for file in set(files) if _asks_for(file, model))
    targets = {read_htk_config(path).target_kind(model): path for path in paths}
    if len(targets) > 1:
        first, second, *_ = targets.values()
        cause = f"computes {model} in another way than {second}; choose one as htk.config"
        raise InputError(cause, first)
    target, source = next(iter(targets.items()), (TargetKind(model), "HTK's defaults"))
    if target.kind != model:
        raise InputError(f"has TARGETKIND = {target.kind}, but the model is for {model}", source)
    logger.info("Converting %s to %s on loading, by %s", stored, target, source)
    return str(target)


def _asks_for(path: Path, kind: str) -> bool:
    """Whether this is a configuration file of HTK's that loads stored features as `kind`."""
    with suppress(InputError):
        settings = read_htk_config(path).module("HPARM").settings
        return "TARGETKIND" in settings and canonical_kind(settings["TARGETKIND"].value) == kind
    return False
