"""Someone's HTK system in place of the ML stage."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmmi.corpus.corpus import HtkFrames, Skipped
from jaxmmi.datasets.dataset import Dataset
from jaxmmi.denominators.lattices.from_htk import HtkLattices
from jaxmmi.errors import InputError
from jaxmmi.features.front_end import FROM_AUDIO, KALDI, NUMPY
from jaxmmi.features.htk_kinds import TargetKind, can_convert
from jaxmmi.formats.htk.model import HtkModel, read_htk_model
from jaxmmi.formats.htk.trees import read_trees
from jaxmmi.formats.htk.tying import HtkSystem, import_system
from jaxmmi.language.lexicon import UNKNOWN
from jaxmmi.recipe.corpus.inputs import Inputs
from jaxmmi.recipe.htk.loading import kind_for_model
from jaxmmi.recipe.htk.origin import tying_digest
from jaxmmi.recipe.own_parts import fingerprint
from jaxmmi.recipe.parts import make_aligner
from jaxmmi.recipe.runs.stages import Key, digest
from jaxmmi.recognition.to_htk import front_end_id
from jaxmmi.settings.overrides import apply
from jaxmmi.settings.schema import OFF, HtkSettings, Settings
from jaxmmi.training.loop import State
from jaxmmi.training.ml.imported import state_of

logger = logging.getLogger(__name__)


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


def _feature_kind(htk: HtkModel, inputs: Inputs, settings: HtkSettings) -> str:
    """The front end's kind that gives this model its features. Raises if there is none."""
    path, first = Path(settings.model[-1]), inputs.corpus.train[0]
    if inputs.kind.split()[0] in (*FROM_AUDIO, KALDI, NUMPY):
        if htk.set_id != front_end_id(inputs.kind, inputs.sample_rate):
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
    """A system with no garbage word cannot train on a word outside its dictionary."""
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
    """The system, with the inputs and settings as it needs them."""
    files, given = list(map(Path, settings.htk.model)), settings.htk
    htk = read_htk_model(files, Path(given.hmm_list))
    inputs = replace(inputs, kind=_feature_kind(htk, inputs, given))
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
