"""Someone's phone-marked lattices in place of a search of the training data."""

import logging
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote

from jaxmmi.arrays import NONE
from jaxmmi.errors import InputError
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.speech.features.front_end import FRAMES_PER_SECOND
from jaxmmi.speech.formats.htk.names import file_stem
from jaxmmi.speech.formats.htk.slf import (
    SlfLattice,
    find_lattices,
    read_slf,
    relabel,
    with_hmmirest_weights,
)
from jaxmmi.speech.formats.htk.tying import HtkSystem
from jaxmmi.speech.hypotheses.lattice_maker import LatticeMaker
from jaxmmi.speech.language.grammar import Grammar
from jaxmmi.speech.lattices.compose import without_sentence
from jaxmmi.speech.lattices.lattice import NO_PATH, Lattice, Scales
from jaxmmi.speech.lattices.paths import best_words
from jaxmmi.speech.packing.lattices import LatticePair
from jaxmmi.speech.search.acoustics import Acoustics, Scorer
from jaxmmi.speech.utterances import Utterance

logger = logging.getLogger(__name__)


def _read_marked(path: Path, frame_rate: float = FRAMES_PER_SECOND) -> SlfLattice:
    slf = read_slf(path, frame_rate=frame_rate)
    if len(slf.lattice.source) and not slf.hmms:
        remedy = "HDecode.mod adds them, and htk.lattices=none makes new lattices"
        raise InputError(f"has no phone marks (d= fields); {remedy}", path)
    if slf.scales.language <= 0:
        raise InputError("its lmscale must be above 0", path)
    return slf


class HtkLattices:
    """The files in a folder's num/ and den/."""

    def __init__(self, folder: Path, system: HtkSystem) -> None:
        self.system, self._sides = system, (folder / "num", folder / "den")
        if not all(side.is_dir() for side in self._sides):
            raise InputError("must hold the folders num and den", folder)
        self.fault = f"its lattices in {folder} are missing, or do not span its frames"
        self._files = [find_lattices([side]) for side in self._sides]
        self._words = {word: label for label, word in enumerate(system.lexicon.words)}
        self._words |= dict.fromkeys(system.lexicon.silent, NONE)
        samples = [_read_marked(min(files.values())) for files in self._files]
        self.language_scale = samples[-1].scales.language

    @property
    def stamps(self) -> list[tuple[str, int, int]]:
        """Each file's name, size and time of modification."""
        found = ((name, path.stat()) for files in self._files for name, path in files.items())
        return [(name, status.st_size, status.st_mtime_ns) for name, status in found]

    def read(self, utterance: str, frames: int, frame_rate: float) -> list[Lattice] | str:
        """Read an utterance's numerator and denominator lattices, or say why there are none."""
        lattices = []
        for side, files in zip(self._sides, self._files, strict=True):
            names = utterance, unquote(utterance), unquote(file_stem(utterance))
            if not (path := next(filter(None, map(files.get, names)), None)):
                return f"no lattice in {side}"
            slf = _read_marked(path, frame_rate)
            lattice = relabel(with_hmmirest_weights(slf), self._words, self.system.names.index)
            if lattice.time[[0, -1]].tolist() != [0, frames]:
                return f"{path} does not span its {frames} frames"
            lattices.append(lattice._replace(language=lattice.language / slf.scales.language))
        return lattices


@dataclass(frozen=True, eq=False)
class LatticeReader(LatticeMaker):
    """Reads each utterance's lattices, in place of a search."""

    lattices: HtkLattices = field(kw_only=True)

    def scorer(self, model: AcousticModel, on_demand: bool = True) -> Scorer:
        return Scorer(model, self.tying.hmms, on_demand)

    def search(
        self, utterance: Utterance, acoustics: Acoustics, within: Grammar | None = None
    ) -> tuple[LatticePair, Lattice]:
        found = self.lattices.read(utterance.id, acoustics.frames, self.data.front_end.frame_rate)
        if isinstance(found, str):
            logger.warning("skipped %s: %s", utterance.id, found)
            return LatticePair(NO_PATH, NO_PATH), NO_PATH
        numerator, recognised = found
        competitors = without_sentence(recognised, best_words(numerator, Scales()))
        return LatticePair(numerator, competitors), recognised
