"""The stages from audio to report, and what each depends on."""

import json
import logging
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from jaxmmi.corpus.corpus import Skipped
from jaxmmi.formats.atomic import remove_folder, write_text
from jaxmmi.formats.versioned_json import read_json, write_json
from jaxmmi.inference.pack_lattices import LatticePair
from jaxmmi.lattice.compose import rescore
from jaxmmi.lattice.lattice import Lattice, Scales
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.recipe.data import Data
from jaxmmi.recipe.discriminative import DiscriminativePlan, best_iteration
from jaxmmi.recipe.held_out import HeldOut, Lattices
from jaxmmi.recipe.inputs import LanguageModel, read_inputs
from jaxmmi.recipe.ml import MlPlan
from jaxmmi.recipe.overrides import to_toml
from jaxmmi.recipe.recogniser import model_path, recognition_grammar, write_recogniser
from jaxmmi.recipe.results import Recognised, System, write_results
from jaxmmi.recipe.run_folder import RunFolder, open_run
from jaxmmi.recipe.runtime import start_runtime
from jaxmmi.recipe.settings import Settings
from jaxmmi.recipe.skipping import NO_NUMERATOR, check_skipped
from jaxmmi.recipe.training_lattices import LatticeMaker, lattice_quality, without_numerator
from jaxmmi.recipe.tuning import Choice
from jaxmmi.search.acoustics import Scorer
from jaxmmi.training.loop import History, Metrics, State, train
from jaxmmi.training.shards import Shards

logger = logging.getLogger(__name__)

_SEARCH = ("decode.beam", "decode.max_", "decode.lattice_beam", "decode.lm_", "decode.word_")

Key = Mapping[str, object]


class Decoded(NamedTuple):
    lattices: Lattices
    recognised: Recognised
    key: Key


def _once(folder: Path, find: Callable[[], Recognised]) -> Recognised:
    path = folder / "words.json"
    if not path.exists():
        write_json(path, find()._asdict())
    stored = read_json(path)
    return Recognised(Scales(*stored["scales"]), stored["words"])


class Pipeline:
    def __init__(self, data: Data, run: RunFolder, devices: int) -> None:
        self._data, self._run, self._devices = data, run, devices
        self._metrics: dict[str, list[Metrics]] = {}
        self._skipped: list[Skipped] = []
        self._quality: dict[str, Any] = {}

    def run(self) -> dict[str, Any]:
        data, folder = self._data, self._run.folder
        write_text(folder / "config.toml", to_toml(data.settings))
        start, ml_key = self._train_ml()
        self._held_out = HeldOut(data, start.tying)
        ml_dev = self._decode_dev("ml", start.model, ml_key, self._held_out.first_guess)
        ml = final = self._system("ml", start.model, ml_dev, iteration=0)
        if data.settings.train.iterations:
            model, iteration, key = self._train_discriminatively(start, ml_key, ml_dev)
            dev = self._decode_dev("final", model, key, ml_dev.recognised.scales)
            final = self._system("final", model, dev, iteration)
        else:
            self._save("final", start.model, ml_dev)
        metrics = [line for lines in self._metrics.values() for line in lines]
        facts = {"stages": self._run.times, "lattices": self._quality}
        return write_results(folder, data, ml, final, metrics, self._skipped, facts)

    def _log(self, stage: str, lines: list[Metrics]) -> None:
        self._metrics[stage] = lines
        text = "".join(json.dumps(line) + "\n" for part in self._metrics.values() for line in part)
        write_text(self._run.folder / "metrics.jsonl", text)

    def _train_ml(self) -> tuple[State, Key]:
        data = self._data
        with self._run.stage("ml", data.key, data.depends("model.", "ml.")) as stage:
            plan, history = MlPlan(data, stage.folder), History(stage.folder)
            initial = plan.flat_start()
            train(plan, initial, history, self._devices, partial(self._log, "ml"))
            history.keep_last_checkpoint()
            remove_folder(stage.folder / "work")
        self._log("ml", history.lines)
        last = history.lines[-1]
        self._skipped += [Skipped(name, NO_NUMERATOR) for name in last["unaligned"]]
        logger.info("ML model: %d states, %d Gaussians", last["states"], last["gaussians"])
        return history.state(plan.iterations, initial), stage.key

    def _make_lattices(self, start: State, ml_key: Key) -> tuple[Shards[LatticePair], Key]:
        data, count = self._data, len(self._data.shards["train"])
        names = ("lm_order", "word_penalty", "beam", "max_", "lattice_beam")
        settings = data.depends(*(f"hypotheses.{name}" for name in names), "criterion.acoustic_")
        lm = {
            "@training language model": data.inputs.training_lm and data.inputs.training_lm.digest
        }
        with self._run.stage("lattices", ml_key, settings, lm) as stage:
            shards = Shards(stage.folder, LatticePair)
            if shards.missing(count):
                scorer = Scorer(start.model, start.tying.hmms, on_demand=False)
                LatticeMaker(data, start.tying).write_all(shards, scorer)
        notes = [shards.notes(shard) for shard in range(count)]
        self._quality, failed = lattice_quality(notes), without_numerator(notes)
        check_skipped(failed, len(data.corpus.train))
        self._skipped += failed
        return shards, stage.key

    def _train_discriminatively(
        self, start: State, ml_key: Key, ml_dev: Decoded
    ) -> tuple[AcousticModel, int, Key]:
        data, held_out, training = self._data, self._held_out, self._data.settings.train
        lattices, key = self._make_lattices(start, ml_key)
        names = ("criterion.", "update.", "hypotheses.name", "hypotheses.refresh", "train.evaluate")
        judged_on = ml_dev.key if training.evaluate_every else {}
        with self._run.stage("discriminative", key, judged_on, data.depends(*names)) as stage:
            work, history = stage.folder / "work", History(stage.folder)

            def judge(model: AcousticModel) -> Choice:
                if training.evaluate_by == "rescoring":
                    return held_out.tune(held_out.rescoring(work / "dev", ml_dev.lattices, model))
                return held_out.tune(held_out.decoding("dev", model, ml_dev.recognised.scales))

            plan = DiscriminativePlan(data, start, lattices, judge, work)
            train(plan, plan.initial, history, self._devices, partial(self._log, "discriminative"))
            remove_folder(work)
        lines = history.lines[: training.iterations]
        self._log("discriminative", lines)
        best = best_iteration(lines)
        return history.state(best, plan.initial).model, best, {**stage.key, "iteration": best}

    def _decode_dev(self, name: str, model: AcousticModel, key: Key, scales: Scales) -> Decoded:
        data, held_out = self._data, self._held_out
        inputs = {"@language model": data.lm.digest, **data.split_key("dev")}
        with self._run.stage(f"{name}_dev", key, inputs, data.depends(*_SEARCH)) as stage:
            lattices = held_out.stored(stage.folder, "dev", model, scales)
            recognised = _once(stage.folder, lambda: self._tuned(lattices))
        return Decoded(lattices, recognised, stage.key)

    def _tuned(self, lattices: Lattices) -> Recognised:
        choice = self._held_out.tune(lattices)
        weight, penalty, _ = choice.scales
        logger.info("Dev WER %.2f%% at LM weight %g, word penalty %g", choice.wer, weight, penalty)
        return self._recognised("dev", lattices, choice.scales)

    def _recognised(self, split: str, lattices: Lattices, scales: Scales) -> Recognised:
        return Recognised(scales, self._held_out.words(split, lattices, scales))

    def _save(self, name: str, model: AcousticModel, dev: Decoded) -> None:
        recogniser = self._held_out.recogniser(model, dev.recognised.scales)
        write_recogniser(model_path(self._run.folder, name), recogniser)

    def _system(self, name: str, model: AcousticModel, dev: Decoded, iteration: int) -> System:
        """Save a model with the scales that the development set chose, and test it with them."""
        data, scales = self._data, dev.recognised.scales
        self._save(name, model, dev)
        with self._run.stage(f"{name}_test", dev.key, data.split_key("test")) as stage:
            lattices = self._held_out.stored(stage.folder, "test", model, scales)
            words = _once(stage.folder, lambda: self._recognised("test", lattices, scales))
        test = Decoded(lattices, words, stage.key)
        rescored = [
            self._rescore(f"{name}_rescored_{number}", lm, dev, test)
            for number, lm in enumerate(data.inputs.rescoring_lms, 1)
        ]
        return System(model, iteration, {"dev": dev.recognised, "test": words}, rescored)

    def _rescore(
        self, name: str, lm: LanguageModel, dev: Decoded, test: Decoded
    ) -> dict[str, Recognised]:
        with self._run.stage(name, test.key, {"@language model": lm.digest}) as stage:
            grammar = recognition_grammar(lm.model, self._data.lexicon)

            def again(decoded: Decoded, shard: int) -> list[Lattice]:
                return [rescore(lattice, grammar) for lattice in decoded.lattices(shard)]

            on_dev = _once(stage.folder / "dev", lambda: self._tuned(partial(again, dev)))
            on_test = partial(self._recognised, "test", partial(again, test), on_dev.scales)
            return {"dev": on_dev, "test": _once(stage.folder / "test", on_test)}


def run_training(
    corpus: str, out: Path, settings: Settings, donor: Path | None = None
) -> dict[str, Any]:
    """Do whatever the run folder lacks, and return the contents of its results.json."""
    devices = start_runtime(settings.train.devices)
    inputs = read_inputs(corpus, settings)
    with open_run(out, donor) as run:
        return Pipeline(Data(inputs, settings, run), run, devices).run()
