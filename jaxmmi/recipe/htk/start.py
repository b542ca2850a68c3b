"""Starting from someone's HTK system in place of the ML stage, and recording a model's origin."""

import hashlib
import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmmi.errors import InputError
from jaxmmi.models.hmms import Tying
from jaxmmi.recipe.htk.lattices import HtkLattices
from jaxmmi.recipe.htk.writing import front_end_id
from jaxmmi.recipe.inputs import Inputs, kind_for_model
from jaxmmi.recipe.own_parts import fingerprint
from jaxmmi.recipe.parts import make_aligner
from jaxmmi.recipe.runs.stages import Key, digest
from jaxmmi.recipe.settings.dependencies import dependencies
from jaxmmi.recipe.settings.overrides import apply
from jaxmmi.recipe.settings.schema import OFF, HtkSettings, Settings
from jaxmmi.speech.datasets.dataset import Dataset
from jaxmmi.speech.features.front_end import FROM_AUDIO, KALDI, NUMPY
from jaxmmi.speech.files import find_files, or_compressed
from jaxmmi.speech.formats.archive import read_json, write_json
from jaxmmi.speech.formats.htk.features import TargetKind, can_convert
from jaxmmi.speech.formats.htk.model import HtkModel, read_htk_model
from jaxmmi.speech.formats.htk.trees import read_trees
from jaxmmi.speech.formats.htk.tying import HtkSystem, Names, import_system
from jaxmmi.speech.language.lexicon import UNKNOWN
from jaxmmi.speech.training.loop import State
from jaxmmi.speech.training.ml.structure import state_of
from jaxmmi.speech.utterances import HtkFrames, Skipped

logger = logging.getLogger(__name__)


_ORIGIN = "origin.json"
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
    """Settle every path of the `htk` section, if there is a model to start from.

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


class HtkStart(NamedTuple):
    path: Path
    system: HtkSystem
    variance_floor: np.ndarray | None
    lattices: HtkLattices | None

    @property
    def key(self) -> Key:
        floor = None if self.variance_floor is None else self.variance_floor.tolist()
        parts = fingerprint(self.system.model), tying_digest(self.system.tying), floor
        return {"@HTK model": digest(parts)}

    def state(self, data: Dataset, settings: Settings, folder: Path) -> tuple[State, list[str]]:
        """The system as an ML stage's result, and the IDs of the utterances it cannot align."""
        model, tying = self.system.model, self.system.tying
        dim, found = model.emission.means.shape[-1], data.read("train", 0)[0][1].shape[1]
        if found != dim:
            raise InputError(f"is for features of dimension {dim}, not {found}", self.path)
        floor = (
            settings.model.variance_floor if self.variance_floor is None else self.variance_floor
        )
        return state_of(model, tying, make_aligner(settings, data), folder, floor)


def _feature_kind(htk: HtkModel, inputs: Inputs, settings: HtkSettings, pauses: str) -> str:
    """The front end's kind that gives this model its features. Raises if there is none."""
    path, first = Path(settings.model[-1]), inputs.corpus.train[0]
    if inputs.kind.split()[0] in (*FROM_AUDIO, KALDI, NUMPY):
        ids = {x: front_end_id(inputs.kind, inputs.sample_rate, x) for x in ("level", "keep")}
        if htk.set_id != ids[pauses]:
            if theirs := [name for name in ids if ids[name] == htk.set_id]:
                raise InputError(f"is for other features; add features.pauses={theirs[0]}", path)
            cause = f"is for {htk.kind} features that jaxmmi does not compute"
            raise InputError(f"{cause}; give a corpus of HTK's feature files", path)
        return inputs.kind
    kind = TargetKind.parse(inputs.kind).kind
    if kind == htk.kind:
        return inputs.kind
    if not (isinstance(first.within, HtkFrames) and can_convert(kind, htk.kind)):
        cause = f"is for {htk.kind} features, and the corpus has {kind}"
        raise InputError(f"{cause}; convert them with HCopy", path)
    return kind_for_model(kind, htk.kind, settings, first.place.path.parent)


def _in_vocabulary(inputs: Inputs, words: set[str]) -> Inputs:
    """Skip the utterances with words outside the dictionary, unless it has a garbage word."""
    if UNKNOWN in words:
        return inputs
    train, skipped = [], list(inputs.corpus.skipped)
    for utterance in inputs.corpus.train:
        if unknown := sorted(set(utterance.words) - words):
            skipped.append(Skipped(utterance.id, f"the dictionary lacks {' '.join(unknown)}"))
        else:
            train.append(utterance)
    corpus = replace(inputs.corpus, train=tuple(train), skipped=tuple(skipped))
    return replace(inputs, corpus=corpus)


def open_htk_start(inputs: Inputs, settings: Settings) -> tuple[HtkStart, Inputs, Settings]:
    """Read the system, and return it with the inputs and settings as it needs them."""
    files, given = list(map(Path, settings.htk.model)), settings.htk
    htk = read_htk_model(files, Path(given.hmm_list))
    inputs = replace(inputs, kind=_feature_kind(htk, inputs, given, settings.features.pauses))
    if not inputs.lexicon:
        raise InputError("needs its dictionary; give that as --lexicon", files[-1])
    trees = {} if given.trees == OFF else read_trees(Path(given.trees))
    system = import_system(htk, inputs.lexicon, trees, Path(given.hmm_list))
    inputs = _in_vocabulary(replace(inputs, lexicon=system.lexicon), set(system.lexicon.words))

    lattices = None if given.lattices == OFF else HtkLattices(Path(given.lattices), system)
    defaults: dict[str, object] = {}
    if settings.model.short_pause is None:
        defaults["model.short_pause"] = system.has_pause
    if lattices:
        logger.info("HTK lattices: %s", given.lattices)
        if settings.criterion.acoustic_scale is None and lattices.language_scale > 1:
            defaults["criterion.acoustic_scale"] = 1 / lattices.language_scale
    start = HtkStart(files[-1], system, htk.variance_floor, lattices)
    return start, inputs, apply(settings, defaults)


class Origin(NamedTuple):
    """What `export` needs to know of a run, beyond its model files."""

    corpus: str | None = None
    variance_floor: Float[np.ndarray, " dim"] | None = None
    names: Names | None = None  # of the HTK system that the run started from


def tying_digest(tying: Tying) -> str:
    return hashlib.sha256(b"".join(a.tobytes() for a in (*tying.hmms, tying.table))).hexdigest()[
        :20
    ]


def write_origin(run: Path, corpus: str, ml: State, names: Names | None) -> None:
    content = {
        "corpus": corpus,
        "tying": tying_digest(ml.tying),
        "variance_floor": ml.variance_floor.tolist(),
        "names": names and vars(names),
    }
    write_json(run / _ORIGIN, content)


def read_origin(run: Path, tying: Tying) -> Origin:
    """The run's record for a model with this tying. It is empty if there is none."""
    content = read_json(run / _ORIGIN) if (run / _ORIGIN).is_file() else {}
    if content.get("tying") != tying_digest(tying):
        return Origin()
    names = content["names"] and Names(**content["names"])
    return Origin(content["corpus"], np.array(content["variance_floor"], np.float32), names)
