"""The stages that assess a model: tuning on the development set, testing, and rescoring."""

import copy
import logging
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

from jaxmmi.datasets.dataset import Dataset
from jaxmmi.denominators.lattices.rescoring import Lattices
from jaxmmi.formats.versioned_json import read_json, write_json
from jaxmmi.lattice.compose import rescore
from jaxmmi.lattice.lattice import Lattice, Scales
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.encoder import stride_of
from jaxmmi.models.tdnn import is_network
from jaxmmi.recipe.corpus.inputs import LanguageModel
from jaxmmi.recipe.corpus.preparing import Prepared
from jaxmmi.recipe.loading import model_path
from jaxmmi.recipe.runs.finished import rescored_name
from jaxmmi.recipe.runs.results import Recognised, Tested
from jaxmmi.recipe.runs.stages import Key, RunFolder
from jaxmmi.recognition.adapting import Adaptation
from jaxmmi.recognition.held_out import HeldOut, held_out_transforms
from jaxmmi.recognition.system import System, recognition_grammar
from jaxmmi.recognition.tuning import Grid
from jaxmmi.runtime.hosts import on_first_host, seen_by_all
from jaxmmi.search.tokens import Beams
from jaxmmi.settings.defaults import settled
from jaxmmi.training.loop import State

logger = logging.getLogger(__name__)

_SEARCH = tuple(f"decode.{key}" for key in ("beam", "max_", "lattice_", "lm_", "word_", "widen_"))


class Decoded(NamedTuple):
    lattices: Lattices
    recognised: Recognised
    key: Key


def _once(folder: Path, find: Callable[[], Recognised]) -> Recognised:
    path = folder / "words.json"
    if not seen_by_all(path.exists()):
        on_first_host(write_json, path, find()._asdict())
    stored = read_json(path)
    return Recognised(Scales(*stored["scales"]), stored["words"])


def _held_out(prepared: Prepared, data: Dataset, ml: State) -> HeldOut:
    settings, decode = prepared.settings, prepared.settings.decode
    discrete = settings.model.emission == "discrete"
    grid = Grid(
        data.lexicon.words, decode.lm_weight, decode.word_penalty, discrete, decode.widen_grid
    )
    system = System(
        front_end=data.front_end,
        lexicon=data.lexicon,
        grammar=recognition_grammar(prepared.lm.model, data.lexicon),
        tying=ml.tying,
        model=ml.model,
        scales=grid.first_guess,
        beams=Beams(settled(decode.beam), settled(decode.max_active), settled(decode.lattice_beam)),
        max_arcs_per_frame=decode.max_arcs_per_frame,
        short_pause=settled(settings.model.short_pause),
        adaptation=_adaptation(ml),
    )
    return HeldOut(data, system, grid)


def with_held_out_transforms(
    prepared: Prepared, data: Dataset, ml: State, run: RunFolder, key: Key
) -> Dataset:
    """The data of a speaker-adaptive model, with its development and test speakers adapted."""
    adapter = cache(lambda: _held_out(prepared, data, ml).system.adapter)
    for split in ("dev", "test"):
        inputs = {"@language model": prepared.lm.digest, **prepared.split_keys[split]}
        with run.stage(f"adapt_{split}", key, inputs) as stage:
            data = data.adapted(split, held_out_transforms(data, split, adapter, stage.folder))
    return data


def _adaptation(ml: State) -> Adaptation | None:
    if ml.unadapted is None:
        return None
    return Adaptation(AcousticModel(ml.unadapted, ml.model.transitions), ml.model)


class Assessment:
    def __init__(self, prepared: Prepared, data: Dataset, ml: State, run: RunFolder) -> None:
        self._prepared, self._run, self._held_out = prepared, run, _held_out(prepared, data, ml)

    def for_network(self, state: State) -> "Assessment":
        """The same, for models with a network's HMMs."""
        changed = copy.copy(self)
        changed._held_out = self._held_out.with_hmms(state.model, state.tying)
        return changed

    def decode_dev(
        self, name: str, model: AcousticModel, key: Key, earlier: Decoded | None = None
    ) -> Decoded:
        """Search with the scales of an `earlier` decoding, then tune them on the lattices."""
        prepared, held_out = self._prepared, self._held_out
        scales = self._search_scales(model, earlier)
        inputs = {"@language model": prepared.lm.digest, **prepared.split_keys["dev"]}
        with self._run.stage(f"{name}_dev", key, inputs, prepared.depends(*_SEARCH)) as stage:
            if prepared.settings.decode.widen_grid:
                lattices = held_out.stored_for_tuning(stage.folder, model, scales)
            else:
                lattices = held_out.stored(stage.folder, "dev", model, scales)
            recognised = _once(stage.folder, lambda: self._tuned(lattices))
        return Decoded(lattices, recognised, stage.key)

    def dev_wer(self, ml_dev: Decoded, folder: Path, model: AcousticModel) -> float:
        """The development error of a model in training."""
        held_out = self._held_out
        # The ML model's lattices cannot be rescored at another frame rate, or with other HMMs.
        same_rate = stride_of(model.encoder) == 1 and not is_network(model)
        if self._prepared.settings.train.evaluate_by == "rescoring" and same_rate:
            return held_out.tune(held_out.rescoring(folder, ml_dev.lattices, model)).wer
        return held_out.tune(
            held_out.decoding("dev", model, self._search_scales(model, ml_dev))
        ).wer

    def _search_scales(self, model: AcousticModel, earlier: Decoded | None) -> Scales:
        """What suits the ML model says nothing of a network."""
        if earlier and not is_network(model):
            return earlier.recognised.scales
        return self._held_out.system.scales

    def save(self, name: str, model: AcousticModel, dev: Decoded) -> None:
        held_out, scales = self._held_out, dev.recognised.scales
        calibration = held_out.calibration(dev.lattices, scales)
        system = replace(held_out.system_with(model, scales), calibration=calibration)
        on_first_host(system.save, model_path(self._run.folder, name))

    def test(self, name: str, model: AcousticModel, dev: Decoded, iteration: int) -> Tested:
        """Save a model with the scales that the development set chose, and test it with them."""
        prepared, scales = self._prepared, dev.recognised.scales
        self.save(name, model, dev)
        with self._run.stage(f"{name}_test", dev.key, prepared.split_keys["test"]) as stage:
            lattices = self._held_out.stored(stage.folder, "test", model, scales)
            words = _once(stage.folder, lambda: self._recognised("test", lattices, scales))
        test = Decoded(lattices, words, stage.key)
        rescored = [
            self._rescore(rescored_name(name, number), lm, dev, test)
            for number, lm in enumerate(prepared.inputs.rescoring_lms, 1)
        ]
        return Tested(model, iteration, {"dev": dev.recognised, "test": words}, rescored)

    def _tuned(self, lattices: Lattices) -> Recognised:
        choice = self._held_out.tune(lattices)
        weight, penalty, _ = choice.scales
        logger.info("Dev WER %.2f%% at LM weight %g, word penalty %g", choice.wer, weight, penalty)
        return self._recognised("dev", lattices, choice.scales)

    def _recognised(self, split: str, lattices: Lattices, scales: Scales) -> Recognised:
        return Recognised(scales, self._held_out.words(split, lattices, scales))

    def _rescore(
        self, name: str, lm: LanguageModel, dev: Decoded, test: Decoded
    ) -> dict[str, Recognised]:
        with self._run.stage(name, test.key, {"@language model": lm.digest}) as stage:
            grammar = recognition_grammar(lm.model, self._held_out.system.lexicon)

            def again(decoded: Decoded, shard: int) -> list[Lattice]:
                return [rescore(lattice, grammar) for lattice in decoded.lattices(shard)]

            on_dev = _once(stage.folder / "dev", lambda: self._tuned(partial(again, dev)))
            on_test = partial(self._recognised, "test", partial(again, test), on_dev.scales)
            return {"dev": on_dev, "test": _once(stage.folder / "test", on_test)}
