"""The stages that assess models: tuning, choosing an iteration, testing and rescoring."""

import copy
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

from jaxmmi.models.acoustic import AcousticModel, stride_of
from jaxmmi.models.tdnn import is_network
from jaxmmi.recipe.inputs import LanguageModel
from jaxmmi.recipe.loading import model_path
from jaxmmi.recipe.preparing import Prepared
from jaxmmi.recipe.runs.finished import rescored_name
from jaxmmi.recipe.runs.records import HISTORY, RECORD, write_record
from jaxmmi.recipe.runs.results import Recognised, Tested
from jaxmmi.recipe.runs.stages import Key, RunFolder
from jaxmmi.recipe.settings.defaults import settled
from jaxmmi.recipe.settings.dependencies import DECODE
from jaxmmi.recipe.settings.schema import Settings
from jaxmmi.speech.datasets.dataset import Dataset
from jaxmmi.speech.features.front_end import FBANK
from jaxmmi.speech.files import remove_folder
from jaxmmi.speech.formats.archive import read_json, write_json
from jaxmmi.speech.hypotheses.lattice_maker import Lattices
from jaxmmi.speech.lattices.compose import rescore
from jaxmmi.speech.lattices.lattice import Scales
from jaxmmi.speech.recognition.held_out import Choice, Grid, HeldOut, held_out_transforms
from jaxmmi.speech.recognition.recogniser import Adaptation
from jaxmmi.speech.recognition.system import System, recognition_grammar
from jaxmmi.speech.runtime.hosts import on_first_host, seen_by_all
from jaxmmi.speech.runtime.stopping import stop_if_asked
from jaxmmi.speech.runtime.timing import Stopwatch
from jaxmmi.speech.scoring import count_errors, percent
from jaxmmi.speech.search.refinement import Refinement
from jaxmmi.speech.search.tokens import Beams
from jaxmmi.speech.training.loop import State

logger = logging.getLogger(__name__)

# A model is clearly worse than another if its extra errors are this share of the other's, and also
# this many standard deviations of what chance would give.
_CLEAR_SHARE, _CLEAR_DEVIATIONS = 0.1, 2.5

Lines = list[dict[str, Any]]


class Decoded(NamedTuple):
    lattices: Lattices
    recognised: Recognised
    key: Key
    searched: Sequence[Scales] = ()  # the scales of the searches that the lattices come from


def _once(folder: Path, find: Callable[[], Recognised]) -> Recognised:
    path = folder / "words.json"
    if not seen_by_all(path.exists()):
        on_first_host(write_json, path, find()._asdict())
    stored = read_json(path)
    return Recognised(Scales(*stored["scales"]), stored["words"])


def _grid(settings: Settings, data: Dataset) -> Grid:
    decode, discrete = settings.decode, settings.model.emission == "discrete"
    return Grid(data.lexicon.words, decode.lm_weight, decode.word_penalty, discrete)


def _held_out(
    prepared: Prepared, data: Dataset, ml: State, refinement: Refinement | None = None
) -> HeldOut:
    settings, decode = prepared.settings, prepared.settings.decode
    grid = _grid(settings, data)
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
        refinement=refinement,
    )
    return HeldOut(data, system, grid)


def with_held_out_transforms(
    prepared: Prepared, data: Dataset, ml: State, run: RunFolder, key: Key
) -> Dataset:
    """The data of a speaker-adaptive model, with its development and test speakers adapted."""
    adapter = cache(lambda: _held_out(prepared, data, ml).system.adapter)
    for split in ("dev", "test") if data.corpus.dev else ():
        inputs = {"@language model": prepared.lm.digest, **prepared.split_keys[split]}
        with run.stage(f"adapt_{split}", key, inputs) as stage:
            data = data.adapted(split, held_out_transforms(data, split, adapter, stage.folder))
    return data


def _adaptation(ml: State) -> Adaptation | None:
    if ml.unadapted is None:
        return None
    return Adaptation(AcousticModel(ml.unadapted, ml.model.transitions), ml.model)


@dataclass(frozen=True)
class Judge:
    """Measures the development error of a training stage's iterations, and chooses among them.

    The errors are kept in the stage's history. Training does not depend on them, so when the
    decoding settings change they are measured again from the checkpoints.
    """

    folder: Path  # the stage's
    dev_wer: Callable[[AcousticModel], float]
    every: int  # 0 for never
    takes_last: bool

    def forget_unless(self, judged_by: Key) -> None:
        """Drop the stored errors if they were measured in another way, and those not wanted."""
        record, path = read_json(self.folder / RECORD), self.folder / HISTORY
        same = record.get("judged_by") == judged_by
        if path.exists():
            history = read_json(path)
            lines = [
                line if same and self._is_due(line) else _unjudged(line)
                for line in history["lines"]
            ]
            if lines != history["lines"]:
                write_json(path, history | {"lines": lines})
        if not same:
            remove_folder(self.folder / "work" / "dev")
            write_record(self.folder, record | {"judged_by": judged_by})

    def complete(self, lines: Lines, model_after: Callable[[int], AcousticModel]) -> Lines:
        """Measure and store the errors that these lines of the history lack."""
        lines = list(lines)
        for index, line in enumerate(lines):
            if self._is_due(line) and "dev_wer" not in line:
                stopwatch = Stopwatch()
                wer = self.dev_wer(model_after(line["iteration"]))
                logger.info("Iteration %d: dev WER %.2f%%", line["iteration"], wer)
                measured = {"dev_wer": wer, "dev_cpu_s": stopwatch.read()["cpu_s"]}
                lines[index] = line | measured
                on_first_host(self._store, index, measured)
                stop_if_asked()
        return lines

    def best(self, lines: Lines) -> int:
        """The last iteration with the lowest error, or the last of all if none was measured."""
        measured = [(line["dev_wer"], -line["iteration"]) for line in lines if "dev_wer" in line]
        return -min(measured)[1] if measured and not self.takes_last else len(lines)

    def _is_due(self, line: dict[str, Any]) -> bool:
        return self.every > 0 and line["iteration"] % self.every == 0

    def _store(self, index: int, measured: dict[str, float]) -> None:
        history = read_json(self.folder / HISTORY)
        history["lines"][index] |= measured
        write_json(self.folder / HISTORY, history)


def _unjudged(line: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in line.items() if key not in ("dev_wer", "dev_cpu_s")}


def is_clearly_worse(before: Sequence[int], after: Sequence[int]) -> bool:
    """Whether a model's errors on each utterance exceed another's by more than a few could.

    By McNemar's test, n words that change at random give a net change with a deviation of √n.
    """
    extra = sum(after) - sum(before)
    changed = sum(abs(new - old) for old, new in zip(before, after, strict=True))
    return extra > max(_CLEAR_SHARE * sum(before), _CLEAR_DEVIATIONS * math.sqrt(changed))


class Assessment:
    """Decodes a run's development and test sets with its models, and saves those models."""

    def __init__(
        self,
        prepared: Prepared,
        data: Dataset,
        ml: State,
        run: RunFolder,
        refinement: Refinement | None = None,
        refinement_key: Key | None = None,
    ) -> None:
        self._prepared, self._run, self._refined_by = prepared, run, refinement_key or {}
        self._held_out = _held_out(prepared, data, ml, refinement)

    def for_network(self, state: State, data: Dataset) -> "Assessment":
        """A copy for models with a network's HMMs, which take the features of `data`."""
        changed, held_out = copy.copy(self), self._held_out.with_hmms(state.model, state.tying)
        if data.front_end.kind == FBANK:  # no Gaussians adapt those
            system = replace(
                held_out.system, front_end=data.front_end, adaptation=None, first_hmms=None
            )
            held_out = HeldOut(data, system, _grid(self._prepared.settings, data))
        changed._held_out = held_out
        return changed

    def decode_dev(
        self, name: str, model: AcousticModel, key: Key, earlier: Decoded | None = None
    ) -> Decoded:
        """Search with the scales of an `earlier` decoding, then tune them on the lattices."""
        prepared, held_out = self._prepared, self._held_out
        scales = self._search_scales(model, earlier)
        inputs = {"@language model": prepared.lm.digest, **prepared.split_keys["dev"]}
        inputs |= self._refined_by
        if not prepared.data.corpus.dev:
            return Decoded(lambda _: [], Recognised(scales, {}), {})
        with self._run.stage(f"{name}_dev", key, inputs, prepared.depends(*DECODE)) as stage:
            path = stage.folder / "words.json"
            if not seen_by_all(path.exists()):
                tuned = held_out.tune_by_search(stage.folder, model, [scales])
                found = self._at_choice(tuned.lattices, tuned.choice)
                on_first_host(write_json, path, {**found._asdict(), "searched": tuned.searched})
            stored = read_json(path)
            searched = [Scales(*each) for each in stored.get("searched", [scales])]
            lattices = held_out.stored_searches(stage.folder, model, searched)
        recognised = Recognised(Scales(*stored["scales"]), stored["words"])
        return Decoded(lattices, recognised, stage.key, searched)

    def judge(self, ml_dev: Decoded, folder: Path) -> Judge:
        """The judge of the training stage in `folder`. Call this before reading its history."""
        train = self._prepared.settings.train
        every = train.evaluate_every if self._prepared.data.corpus.dev else 0
        dev_wer = partial(self.dev_wer, ml_dev, folder / "work" / "dev")
        judge = Judge(folder, dev_wer, every, train.final == "last")
        on_first_host(judge.forget_unless, {**ml_dev.key, "train.evaluate_by": train.evaluate_by})
        return judge

    def dev_wer(self, ml_dev: Decoded, folder: Path, model: AcousticModel) -> float:
        """The development error of a model in training. `folder` is for temporary files."""
        held_out, searches = self._held_out, folder / "searches"
        on_first_host(remove_folder, searches)  # those of another iteration
        # The ML model's lattices cannot be rescored at another frame rate, or with other HMMs.
        same_rate = stride_of(model.encoder) == 1 and not is_network(model)
        if self._prepared.settings.train.evaluate_by == "rescoring" and same_rate:
            lattices = held_out.rescoring(folder / "packed", ml_dev.lattices, model)
            return held_out.tune_by_search(searches, model, ml_dev.searched, lattices).choice.wer
        scales = self._search_scales(model, ml_dev)
        return held_out.tune_by_search(searches, model, [scales]).choice.wer

    def rejection(self, ml_dev: Decoded, final_dev: Decoded) -> float | None:
        """The final model's development WER if it is clearly worse than ML's, or else None."""
        references = {each.id: each.words for each in self._prepared.data.corpus.dev}
        before, after = (
            [count_errors(words, dev.recognised.words[name]) for name, words in references.items()]
            for dev in (ml_dev, final_dev)
        )
        wer = percent(sum(after), sum(map(len, references.values())))
        return wer if is_clearly_worse(before, after) else None

    def _search_scales(self, model: AcousticModel, earlier: Decoded | None) -> Scales:
        """The scales for a first search. A network does not take those of the ML model."""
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
        if not prepared.data.corpus.dev:
            return Tested(model, iteration, dict.fromkeys(("dev", "test"), dev.recognised), [])
        with self._run.stage(f"{name}_test", dev.key, prepared.split_keys["test"]) as stage:
            lattices = self._held_out.stored(stage.folder, "test", model, scales)
            words = _once(stage.folder, lambda: self._recognised("test", lattices, scales))
        test = Decoded(lattices, words, stage.key)
        rescored = [
            self._rescore(rescored_name(name, number), lm, model, dev, test)
            for number, lm in enumerate(prepared.inputs.rescoring_lms, 1)
        ]
        return Tested(model, iteration, {"dev": dev.recognised, "test": words}, rescored)

    def _at_choice(self, lattices: Lattices, choice: Choice) -> Recognised:
        weight, penalty, _ = choice.scales
        logger.info("Dev WER %.2f%% at LM weight %g, word penalty %g", choice.wer, weight, penalty)
        return self._recognised("dev", lattices, choice.scales)

    def _recognised(self, split: str, lattices: Lattices, scales: Scales) -> Recognised:
        return Recognised(scales, self._held_out.words(split, lattices, scales))

    def _rescore(
        self, name: str, lm: LanguageModel, model: AcousticModel, dev: Decoded, test: Decoded
    ) -> dict[str, Recognised]:
        """Put another language model on the lattices, and tune the weights for it."""
        with self._run.stage(name, test.key, {"@language model": lm.digest}) as stage:
            held_out, folder = self._held_out, stage.folder
            grammar = recognition_grammar(lm.model, held_out.system.lexicon)

            def rescored(lattices: Lattices) -> Lattices:
                return lambda shard: [rescore(lattice, grammar) for lattice in lattices(shard)]

            def tuned() -> Recognised:
                found = held_out.tune_by_search(folder, model, dev.searched, dev.lattices, rescored)
                return self._at_choice(found.lattices, found.choice)

            on_dev = _once(folder / "dev", tuned)

            def tested() -> Recognised:
                lattices, scales = test.lattices, on_dev.scales
                if not held_out.covers([dev.recognised.scales], scales):
                    lattices = held_out.stored(folder / "test", "test", model, scales)
                return self._recognised("test", rescored(lattices), scales)

            return {"dev": on_dev, "test": _once(folder / "test", tested)}
