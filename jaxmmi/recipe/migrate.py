"""Opening the run folders of earlier releases.

Their folders have format 1, and `defaults` in run.json tells them apart: a pre-release wrote none,
version 0.1.0 wrote 2, and version 0.2.0 wrote 4. Reading one converts its settings and records
in memory. Training in one converts it on disk, to a format that those releases refuse.

Whatever loads JAX or Numba is imported where it is used, since reading results needs neither.
"""

import json
import logging
import os
from collections.abc import Iterable, Mapping
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmmi.recipe.runs.records import (
    CHOSEN,
    MARKER,
    RECORD,
    RUN_FORMAT,
    UNKNOWN,
    Lineage,
    Record,
    check_run,
    checkpoint_folder,
    content_digest,
    digest,
    parents,
    stage_folder,
    stage_record,
    write_record,
)
from jaxmmi.recipe.settings.dependencies import DISCRIMINATIVE, LATTICES, ML, SHARDS, dependencies
from jaxmmi.recipe.settings.overrides import (
    FileKey,
    apply,
    flatten,
    given,
    overridden,
    read_assignments,
)
from jaxmmi.recipe.settings.schema import Settings
from jaxmmi.speech.files import remove_folder
from jaxmmi.speech.formats.archive import read_json, write_json
from jaxmmi.speech.scoring import FEWEST_TO_RESAMPLE, error_interval
from jaxmmi.speech.significance import paired_test, speaker_differences

if TYPE_CHECKING:
    from jaxmmi.recipe.inputs import Inputs
    from jaxmmi.speech.runtime.checkpoints import Checkpoint

logger = logging.getLogger(__name__)

_OLD_PREPARATION = {
    "features.pauses": "keep",
    "data.allow_overlap": True,
    "data.channel": "mix",
    "data.encoding": os.environ.get("JAXMMI_ENCODING") or "cp1252",  # of text that is not UTF-8
}
PREPARATION = (*_OLD_PREPARATION, "features.sample_rate")
"""The settings that say how a corpus is read, on which its models depend."""

_LACKING = {
    **_OLD_PREPARATION,
    "ml.quick": False,
    "ml.allotment": "uniform",
    "update.damping": 0.0,
    "decode.refine": False,
}
"""What a release did before it had a setting, where that is not the setting's default."""

_RETIRED = ("decode.widen_grid",)
_WITHOUT_EFFECT = (*_RETIRED, "graph.max_states")  # on the stages whose records had them

_CHANGED_DEFAULTS = {
    1: ("hypotheses.refresh", "update.e"),
    3: (
        *("ml.quick", "ml.allotment", "update.tau", "decode.beam", "decode.max_active"),
        *("hypotheses.beam", "hypotheses.max_active", "hypotheses.lattice_beam"),
    ),
    4: (*PREPARATION, "decode.refine"),
}
"""The settings that had other defaults, by the last value of `defaults` that had them."""

_OMITTED = {
    "shards": SHARDS,
    "ml": (*SHARDS, *ML),
    "pronunciations": ("data.pronunciation_prob", "data.silence_prob"),
    "lattices": LATTICES,
    "discriminative": DISCRIMINATIVE,
}
"""Among these settings, a stage's record left out the newer ones while they had their default."""

_OWN_PARTS = {"@criterion", "@emission model", "@update rule", "@encoder"}


def upgraded_assignments(values: Mapping[str, object]) -> dict[str, object]:
    """A caller's settings in today's form. They may come from an old run's config.toml."""
    current = {key: value for key, value in values.items() if key not in _RETIRED}
    configs = {key.path for key in values if isinstance(key, FileKey)}
    for config in (path for path in configs if path.name == "config.toml"):
        if config.with_name(MARKER).is_file():
            stored = read_assignments(str(config.absolute()), [])
            if "features.pauses" not in stored:
                current = _completed(current)
    return current


def _completed(values: dict[str, object]) -> dict[str, object]:
    stored = {key for key in values if isinstance(key, FileKey)}
    unjudged = values.get("model.emission") == "tdnn" and values.get("train.evaluate_every") == 0
    if unjudged and "train.final" in stored:
        # A network's default was `last`. With no iteration judged, `best` chooses the same one.
        values = overridden(values, {"train.final": "best"})
    return overridden(_LACKING, values)


def stored_settings(run: Path, *words: str) -> Settings:
    """A run's settings from its config.toml, changed by `key=value` words."""
    config = str(run.absolute() / "config.toml")
    return apply(Settings(), upgraded_assignments(read_assignments(config, words)))


def upgraded_results(results: Mapping[str, Any]) -> dict[str, Any]:
    """Restate a results.json whose intervals and tests resampled utterances.

    Its counts for each speaker are enough. Where it had no speakers, it listed each utterance.
    Results that already say what they resampled are left as they are.
    """
    restated = deepcopy(dict(results))
    for part in (restated, *restated.get("rescored", ())):
        for split, comparison in part["comparison"].items():
            if "resampled" in comparison:
                continue
            pair = part["ml"][split], part["final"][split]
            count = len(pair[0]["speakers"])
            unit = "speakers" if 0 < count < pair[0]["sentences"] else "utterances"
            resampled = unit if count >= FEWEST_TO_RESAMPLE else "utterances"
            for each in (*pair, comparison):
                each.update(unit=unit, resampled=resampled)
            comparison["count"] = count or pair[0]["sentences"]
            if resampled == "speakers":
                comparison.update(paired_test({}, speaker_differences(*pair)))
                for each in pair:
                    counts = [(x["errors"], x["words"]) for x in each["speakers"].values()]
                    each["interval"] = error_interval(*np.array(counts).T)
    return restated


def resumed_settings(run: Path, settings: Settings) -> Settings:
    """Give the settings that the caller left out the values that an old run has stored.

    A stored value lapses if the caller chooses another method, which has its own default for it.
    """
    from jaxmmi.recipe.settings.defaults import method_defaults

    named, defaults, plain = given(settings), method_defaults(settings), flatten(Settings())
    kept = {
        key: value
        for key, (value, default) in _marker(run).get("kept", {}).items()
        if key not in named and defaults.get(key) == default
    }
    if unusual := [f"{k}={v}" for k, v in kept.items() if v != defaults.get(k, plain[k])]:
        logger.info("Keeping the run's stored settings: %s", " ".join(unusual))
    return apply(settings, kept)


def sweep_settings(runs: Iterable[Path]) -> dict[str, object]:
    """What the new runs of an old sweep must share with its others, to be comparable."""
    if not (old := [marker["kept"] for marker in map(_marker, runs) if "kept" in marker]):
        return {}
    lengths = {kept.get("train.iterations", [None])[0] for kept in old}
    length = {"train.iterations": lengths.pop()} if len(lengths) == 1 and all(lengths) else {}
    return {**_OLD_PREPARATION, "decode.refine": False, **length}


def resumed_corpus(run: Path, corpus: str) -> str:
    """The corpus that a name stands for in this run. The demo's speech changed after 0.1.0."""
    is_demo = corpus in ("demo", "former-demo") and not Path(corpus).exists()
    if is_demo and _marker(run).get("first_demo"):
        from jaxmmi.speech.corpora.demo import Design, demo_corpus

        return str(demo_corpus(Design()))
    return corpus


def resumed_inputs(run: Path, inputs: "Inputs") -> "Inputs":
    """Spell an old run's words as its release did, if it took its phones from their letters.

    Those releases split words at some of IPA's letters. The run's model has their vocabulary.
    """
    model = run / "models" / "ml.safetensors"
    if inputs.lexicon or "kept" not in _marker(run) or not model.is_file():
        return inputs
    from jaxmmi.recipe.inputs import spelled
    from jaxmmi.speech.recognition.model_file import read_model_file

    lexicon = read_model_file(model)["lexicon"]
    corpus = spelled(inputs.corpus, lexicon, inputs.lm)
    is_known = {word for each in corpus.train for word in each.words} <= set(lexicon.words)
    differs = corpus.train != inputs.corpus.train
    return replace(inputs, corpus=corpus, lexicon=lexicon) if is_known and differs else inputs


def _marker(run: Path) -> dict[str, Any]:
    """The content of run.json in today's form. It is empty for a run that has not begun."""
    marker = check_run(run) if (run / MARKER).is_file() else {}
    if marker.get("format") != 1:
        return marker
    if not (run / "config.toml").is_file():
        return {}
    from jaxmmi.recipe.settings.defaults import method_defaults

    release, settings = marker.get("defaults", 1), stored_settings(run)
    values, defaults = flatten(settings), method_defaults(settings)
    keys = [key for last, keys in _CHANGED_DEFAULTS.items() if release <= last for key in keys]
    if values["update.damping"] == 0 != defaults["update.damping"]:
        keys += ["update.damping", "update.tau"]
    adapted = settings.features.adaptation != "none" and settings.model.emission == "gmm"
    if adapted or (release == 1 and settings.hypotheses.name == "best"):
        keys += ["train.iterations"]
    if settings.model.emission == "tdnn":
        keys += ["train.final", "decode.beam", "decode.max_active"]
    origin = run / "origin.json"
    corpus = read_json(origin)["corpus"] if origin.is_file() else "demo"
    return {
        "kept": {key: [values[key], defaults.get(key)] for key in keys},
        "first_demo": corpus == "former-demo" or (corpus == "demo" and release < 3),
    }


def migrate(run: Path) -> None:
    """Mark a folder as a run in today's format, converting it if it is an old one.

    The new records go into the marker first, in one atomic write, and from there into their own
    files. So a process that is killed on the way leaves a run that the next one can finish.
    """
    marker = {**_marker(run), "format": RUN_FORMAT}
    if (run / MARKER).is_file() and check_run(run)["format"] == 1:
        names = (path.parent.name for path in run.glob(f"stages/[!.]*/{RECORD}"))
        marker["pending"] = {name: current_record(run, name) for name in names}
        write_json(run / MARKER, marker, checksum=False)
    for name, record in marker.pop("pending", {}).items():
        remove_folder(stage_folder(run, name) / "work")  # its batches have another layout
        write_record(stage_folder(run, name), record)
    write_json(run / MARKER, marker, checksum=False)


def is_current(run: Path) -> bool:
    """Whether a run's files are all in today's format."""
    marker = check_run(run) if (run / MARKER).is_file() else {}
    return marker.get("format") != 1 and "pending" not in marker


def current_record(run: Path, name: str) -> Record | None:
    """A stage's record in today's form, or None if the run has not begun it. Nothing is written."""
    current = is_current(run)  # asked first, as another job of a sweep may be migrating the run
    record = stage_record(run, name)
    if current or not record:
        return record
    if pending := check_run(run).get("pending"):
        return pending.get(name)
    depends = _current_depends(run, name, record["depends"])
    made_from = record["made_from"] if "made_from" in record else _inferred_lineage(run, name)
    if name == "discriminative":
        # Training depended on the decoding settings, because its history has the dev errors.
        judged_by = {key: depends.get(key) for key in ("@ml_dev", "train.evaluate_by")}
        record["judged_by"] = judged_by
    return record | {"depends": _without_judging(name, depends), "made_from": made_from}


def _current_depends(run: Path, name: str, stored: Mapping[str, Any]) -> dict[str, Any]:
    prefixes = SHARDS if "@HTK model" in stored else _OMITTED.get(name, ())
    if name == "discriminative" and "@lattices" not in stored:
        prefixes += LATTICES
    omitted = dependencies(apply(Settings(), _LACKING), prefixes)
    depends = json.loads(json.dumps(omitted)) | {
        k: stored[k] for k in stored if k not in _WITHOUT_EFFECT
    }
    for parent, record in parents(run, stored).items():
        theirs = _current_depends(run, parent, record["depends"])
        depends[f"@{parent}"] = digest(_without_judging(parent, theirs))
    if _OWN_PARTS & stored.keys():
        # Nothing shows that the caller's part is unchanged, so its training is not reused.
        depends["@method of fingerprinting your own parts"] = "bytecode"
    if stored.get("update.constant") == "state":
        depends["@rule for D"] = "misread"  # its steps were many times too long
    return depends


def _without_judging(name: str, depends: dict[str, Any]) -> dict[str, Any]:
    judging = ("@ml_dev", "train.evaluate") if name == "discriminative" else ()
    return {key: value for key, value in depends.items() if not key.startswith(judging)}


def _inferred_lineage(run: Path, name: str) -> Lineage:
    """What a stage was made from, for the releases that did not record it.

    It is taken to come from the models that stand beside it, unless a checkpoint or the time of a
    file shows otherwise.
    """
    if name in ("features", "shards", "ml"):
        return {}
    folder, ml = stage_folder(run, name), stage_folder(run, "ml")
    sound = (stage_record(run, "ml") or {}).get("finished") and _follows_ml(run, folder)
    found = {"ml": content_digest(ml) if sound else UNKNOWN}
    if name.startswith("final_"):
        trained = stage_folder(run, "discriminative")
        chosen = (stage_record(run, "final_dev") or {}).get("depends", {}).get(CHOSEN)
        sound = not _predates(folder, checkpoint_folder(trained, chosen))
        found["discriminative"] = content_digest(trained, chosen) if sound else UNKNOWN
    return found


def _descends_from_ml(run: Path, name: str) -> bool:
    """Whether a stage has the settings of the ML stage that the run now holds."""
    record = stage_record(run, name)
    earlier = parents(run, record["depends"]) if record else {}
    return "ml" in earlier or any(_descends_from_ml(run, parent) for parent in earlier)


def _follows_ml(run: Path, folder: Path) -> bool:
    """Whether nothing shows that the ML model was made again, and differently, after a stage."""
    from jaxmmi.speech.runtime.checkpoints import read_checkpoint

    ml_folder = checkpoint_folder(stage_folder(run, "ml"))
    later_folder = checkpoint_folder(stage_folder(run, "discriminative"))
    ml, later = read_checkpoint(ml_folder), read_checkpoint(later_folder)
    is_witness = folder.name == "discriminative" or _descends_from_ml(run, "discriminative")
    if ml and later and is_witness:
        if not _same_start(ml, later):
            return False
        if later.written_ns < ml.written_ns:  # ML was made again, and came out the same
            return True
    return not _predates(folder, ml_folder)


def _same_start(ml: "Checkpoint", later: "Checkpoint") -> bool:
    """Whether `later` has the tying and occupancies of `ml`, which training never changes."""
    carried = (name for name in ml.arrays if name.startswith(("tying", "occupancy", "projection")))
    return all(np.array_equal(ml.arrays[name], later.arrays.get(name, ())) for name in carried)


def _predates(folder: Path, model: Path) -> bool:
    """Whether a stage holds a shard that is older than a checkpoint.

    A copy gives files new times, and an archive may give them all the same one. So the shard must
    be older both than the checkpoint's folder and than the time that is written inside it.
    """
    from jaxmmi.speech.runtime.checkpoints import read_checkpoint

    if not (checkpoint := read_checkpoint(model)):
        return False
    written = min(checkpoint.written_ns, model.stat().st_mtime_ns)
    return any(path.stat().st_mtime_ns < written for path in folder.glob("[0-9]*.safetensors"))
