"""Finding the files of an HTK system that the settings leave unnamed."""

import logging
from collections.abc import Iterable, Iterator
from pathlib import Path

from jaxmmi.errors import InputError
from jaxmmi.formats.folders import find_files, or_compressed
from jaxmmi.settings.dependencies import dependencies
from jaxmmi.settings.overrides import apply
from jaxmmi.settings.schema import OFF, Settings

logger = logging.getLogger(__name__)

_MODELS = (("model.mmf",), ("mle.mmf",), ("macros", "hmmdefs"), ("hmmdefs",), ("MODELS",), ("MMF",))
_LISTS = ("tiedlist", "hmmlist")


def _named(folders: Iterable[Path], *names: str) -> Iterator[Path]:
    files = (folder / name for folder in folders for name in or_compressed(*names))
    return (file for file in files if file.is_file())


def _model_in(folder: Path) -> list[Path]:
    for names in _MODELS:
        found = [file for name in names if (file := next(_named([folder], name), None))]
        if len(found) == len(names):
            return found
    found = find_files(folder, or_compressed(".mmf"), False)
    return found if len(found) == 1 else []


def _asks_for_ml(settings: Settings) -> bool:
    sections = ("ml.", "model.", "features.", "discrete.")
    of_the_data = ("features.pauses", "features.frames_per_second")
    chosen, plain = (dependencies(each, sections) for each in (settings, Settings()))
    changed = any(chosen[key] != plain[key] for key in plain if key not in of_the_data)
    return changed or settings.model.emission != "gmm"


def with_htk_files(settings: Settings, corpus: Path) -> Settings:
    """With every path of the `htk` section settled, if there is a model to start from.

    A corpus that holds a model and its list starts from them, unless the settings describe another.
    """
    htk, top = settings.htk, (corpus if corpus.is_dir() else corpus.parent).absolute()
    if htk.config not in ("", OFF):
        settings = apply(settings, {"htk.config": str(Path(htk.config).expanduser().absolute())})
    models = [Path(name).expanduser().absolute() for name in htk.model if htk.has_model]
    if len(models) == 1 and models[0].is_dir():
        if not (models := _model_in(folder := models[0])):
            raise InputError("holds no model.mmf or hmmdefs; name its files in htk.model", folder)
    elif not htk.model and (htk.hmm_list or any(_named([top], *_LISTS))):
        models = _model_in(top)
        if models and _asks_for_ml(settings):
            logger.info("Passing over %s, since the settings describe another model", models[-1])
            models = []
    if not models:
        if {htk.hmm_list, htk.trees, htk.lattices} - {"", OFF}:
            raise InputError("htk.hmm_list, htk.trees and htk.lattices need htk.model")
        return settings
    if absent := [path for path in models if not path.exists()]:
        raise InputError("no such file", absent[0])

    def settle(given: str, found: Iterable[Path]) -> str:
        path = Path(given).expanduser() if given else next(iter(found), None)
        return OFF if given == OFF or not path else str(path.absolute())

    near = models[-1].parent, models[-1].parent.parent, top
    lattices = [top / "lat"] * all((top / "lat" / side).is_dir() for side in ("num", "den"))
    paths: dict[str, object] = {
        "htk.model": tuple(map(str, models)),
        "htk.hmm_list": settle(htk.hmm_list, _named(near, *_LISTS)),
        "htk.trees": settle(htk.trees, _named(near, "trees")),
        "htk.lattices": settle(htk.lattices, lattices),
    }
    if paths["htk.hmm_list"] == OFF:
        raise InputError("has no tiedlist beside it; give its list as htk.hmm_list", models[-1])
    if not settings.data.lexicon and (dictionary := next(_named(near[:2], "dict"), None)):
        paths["data.lexicon"] = str(dictionary)
    hint = "" if htk.model else f" (htk.model={OFF} trains one anew)"
    logger.info("HTK model: %s%s", ", ".join(map(str, models)), hint)
    return apply(settings, paths)
