"""One step of discriminative training on HTK's own files, as HMMIRest takes it."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple
from urllib.parse import unquote

import jax
import numpy as np
from jaxtyping import Float

from jaxmmi import criteria, updates
from jaxmmi.denominators.denominator import Batch, listing
from jaxmmi.denominators.lattices import LatticeDenominator
from jaxmmi.errors import InputError
from jaxmmi.speech.corpora.survey import check_skipped
from jaxmmi.speech.features.front_end import FRAMES_PER_SECOND
from jaxmmi.speech.formats.htk.config import HmmirestSettings, HtkConfig, hmmirest_settings
from jaxmmi.speech.formats.htk.features import (
    ScriptEntry,
    TargetKind,
    can_convert,
    read_frame_rate,
    read_htk_features,
)
from jaxmmi.speech.formats.htk.model import HtkModel
from jaxmmi.speech.formats.htk.slf import (
    SlfLattice,
    find_lattices,
    read_spanning,
    relabel,
    with_hmmirest_weights,
)
from jaxmmi.speech.lattices.accuracy import phone_accuracy
from jaxmmi.speech.lattices.compose import without_sentence
from jaxmmi.speech.lattices.lattice import Lattice, Scales
from jaxmmi.speech.lattices.paths import best_words
from jaxmmi.speech.packing.lattices import LatticePair, by_phone_arc, pack_lattices
from jaxmmi.speech.packing.stored_batches import BatchFiles, StoredBatches
from jaxmmi.speech.runtime.progress import track
from jaxmmi.speech.utterances import Skipped
from jaxmmi.steps.step import Result, make_step


@dataclass(frozen=True)
class HtkData:
    script: Sequence[ScriptEntry]
    numerators: Path
    denominators: Path
    append_numerator: bool


class UtteranceReader:
    """Reads an utterance's features and lattices, or says why it cannot be used."""

    def __init__(self, htk: HtkModel, data: HtkData, settings: HmmirestSettings) -> None:
        self.htk = htk
        self.settings = settings
        self.append_numerator = data.append_numerator
        self.sides = data.numerators, data.denominators
        self.folders = {path: find_lattices([path]) for path in self.sides}
        self.words: dict[str, int] = defaultdict(count().__next__)

    def __call__(
        self, entry: ScriptEntry
    ) -> tuple[Float[np.ndarray, "t dim"], LatticePair] | Skipped:
        features = self._features(entry)
        if not np.isfinite(features).all():
            return Skipped(entry.name, "its features hold NaN or infinity")
        given = self.settings.frame_rate
        rates = [given] if given else [read_frame_rate(entry.path), FRAMES_PER_SECOND]
        lattices = []
        for folder in self.sides:
            if (path := self.folders[folder].get(unquote(entry.name))) is None:
                return Skipped(entry.name, f"no lattice in {folder}")
            if not (slf := read_spanning(path, len(features), rates)):
                return Skipped(entry.name, f"{path} does not span its {len(features)} frames")
            lattices.append(self._weighted(slf))
        numerator, others = lattices
        if not self.append_numerator:
            others = without_sentence(others, best_words(numerator, Scales()))
        return features, LatticePair(numerator, others)

    def _features(self, entry: ScriptEntry) -> Float[np.ndarray, "t dim"]:
        features, loaded = read_htk_features(entry, str(self.settings.target))
        kind, wanted = TargetKind.parse(loaded).kind, self.htk.kind
        dim = self.htk.model.emission.means.shape[-1]
        if (kind, features.shape[1]) != (wanted, dim):
            cause = f"holds {kind} of dimension {features.shape[1]}"
            cause += f", but the model needs {wanted} of {dim}"
            if kind != wanted and can_convert(kind, wanted):
                cause += f"; put TARGETKIND = {wanted} in --htk-config to convert it on loading"
            raise InputError(cause, entry.path)
        return features

    def _weighted(self, slf: SlfLattice) -> Lattice:
        if len(slf.lattice.source) and not slf.hmms:
            raise InputError("has no phone marks (d= fields); HDecode.mod adds them", slf.path)
        scales = slf.scales
        if self.settings.lm_weight is not None:
            scales = scales._replace(language=self.settings.lm_weight)
        if self.settings.word_penalty is not None:
            scales = scales._replace(word_penalty=self.settings.word_penalty)
        weighted = with_hmmirest_weights(slf._replace(scales=scales))
        return relabel(weighted, self.words, self.htk.index)


_BATCH_FRAMES = 8192
_SILENCES = ("sil", "sp")  # to HMMIRest, a silence with a context in its name is a phone


class Reestimated(NamedTuple):
    model: HtkModel
    result: Result
    names: list[list[str]]  # of each batch's utterances
    skipped: list[Skipped]


def _update(htk: HtkModel, settings: HmmirestSettings, parts: str) -> updates.Update:
    gaussians = updates.ebw(
        settings.e,
        parts=parts.replace("w", "").replace("t", ""),
        min_occupancy=settings.min_occupancy,
        occupancy_of="ml" if settings.ml_statistics else "numerator",
        variance_floor=0.0 if htk.variance_floor is None else htk.variance_floor,
        pooling="gaussian",
    )

    def limits(least: float) -> dict[str, Any]:
        # With I-smoothing, HMMIRest's MPE judges by the ML counts whether a row has data enough.
        if settings.ml_statistics:
            return {"min_occupancy": 1.0, "min_ml_occupancy": least}
        return {"min_occupancy": least}

    rule = [updates.i_smoothing(settings.tau), gaussians]
    if "w" in parts:
        least = limits(settings.min_occupancy_weights)
        rule.append(updates.ebw_weights(tau=settings.tau_weights, **least))
    if "t" in parts:
        least = limits(settings.min_occupancy_transitions)
        rule.append(updates.ebw_transitions(tau=settings.tau_transitions, **least))
    return updates.chain(*rule)


def reestimate(
    htk: HtkModel, data: HtkData, config: HtkConfig, parts: str, devices: int
) -> Reestimated:
    """Take one MMI or MPE step.

    `parts` has a letter for each thing to update, as HMMIRest's -u has.
    """
    settings = hmmirest_settings(config, htk.kind)
    criterion = criteria.mpe() if settings.mpe else criteria.mmi()
    denominator = LatticeDenominator(
        settings.acoustic_scale,
        accuracies=("phones",) if settings.mpe else (),
        negligible=math.exp(settings.min_log_posterior),
    )
    silent = np.array([name in _SILENCES for name in htk.hmm_names])
    accuracy = partial(
        phone_accuracy, hmms=htk.hmms, silent=silent, insertion=settings.insertion_accuracy
    )
    accuracies = [by_phone_arc(accuracy)] if settings.mpe else []
    scales = Scales(language=settings.language_scale)
    read = UtteranceReader(htk, data, settings)
    names: list[list[str]] = []
    skipped: list[Skipped] = []
    waiting: dict[str, tuple[np.ndarray, LatticePair]] = {}

    with TemporaryDirectory(prefix="jaxmmi-") as folder:
        files = BatchFiles(Path(folder), denominator)
        for number, entry in enumerate(track(data.script, "Reading lattices"), 1):
            if isinstance(utterance := read(entry), Skipped):
                skipped.append(utterance)
            else:
                waiting[entry.name] = utterance
            frames = sum(len(features) for features, _ in waiting.values())
            if waiting and (frames >= _BATCH_FRAMES or number == len(data.script)):
                features, pairs = zip(*waiting.values(), strict=True)
                scale = settings.acoustic_scale
                packed = pack_lattices(features, pairs, htk.hmms, scales, scale, accuracies)
                listed = listing(list(waiting), [""] * len(waiting), [*map(len, features)])
                files.write_batch(len(names), Batch(listed, packed, denominator))
                names.append(list(waiting))
                waiting.clear()
        check_skipped(skipped, len(data.script))
        step = make_step(criterion, _update(htk, settings, parts), devices)
        batches = StoredBatches(files, range(len(names)))
        result = step.iterate(htk.model, (), batches)

    # A row for each batch, in the order of `names`. A device with no work gave an empty one.
    rows = np.flatnonzero(result.outcome.frames.any(axis=1))[np.argsort(batches.by_size)]
    result = result._replace(outcome=jax.tree.map(lambda each: each[rows], result.outcome))
    skipped += [
        Skipped(name, "no path through the numerator")
        for batch, found in zip(names, result.outcome.found, strict=True)
        for name, has_path in zip(batch, found[1:], strict=False)
        if not has_path
    ]
    check_skipped(skipped, len(data.script))
    return Reestimated(replace(htk, model=result.model), result, names, skipped)
