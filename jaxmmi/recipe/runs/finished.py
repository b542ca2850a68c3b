"""Reading a finished run from its folder."""

import json
from pathlib import Path
from typing import Any

from jaxmmi.errors import InputError
from jaxmmi.recipe.migrate import stored_settings, upgraded_assignments, upgraded_results
from jaxmmi.recipe.reports.run import Run, scored_splits
from jaxmmi.recipe.settings.overrides import read_assignments
from jaxmmi.recipe.settings.schema import Settings
from jaxmmi.speech.formats.archive import read_json
from jaxmmi.speech.formats.text import read_lines
from jaxmmi.speech.formats.transcripts import read_transcripts

_RESULTS = ("ml", "final", "comparison", "criterion", "corpus", "stages", "skipped")


def hypothesis_path(folder: Path, model: str, split: str) -> Path:
    return folder / "hyp" / f"{model}.{split}.txt"


def rescored_name(model: str, number: int) -> str:
    return f"{model}_rescored_{number}"


def reference_path(folder: Path, split: str) -> Path:
    return folder / "ref" / f"{split}.txt"


def run_settings(folder: Path, *words: str) -> Settings:
    """A run's settings, to open it again on this host, whatever it was trained on."""
    return stored_settings(folder, "train.distributed=false", "train.devices=auto", *words)


def read_run(folder: Path) -> Run:
    if not (folder / "results.json").is_file():
        if (folder / "run.json").is_file():
            raise InputError("has not finished; give its train command again", folder)
        raise InputError("is not a run folder" if folder.exists() else "no such folder", folder)
    results = read_json(folder / "results.json")
    if lacking := [key for key in _RESULTS if key not in results]:
        raise InputError(f"is damaged: it has no {lacking[0]!r}", folder / "results.json")
    results = upgraded_results(results)
    references = {split: reference_path(folder, split) for split in scored_splits(results)}
    return Run(
        folder,
        results,
        _read_metrics(folder / "metrics.jsonl"),
        upgraded_assignments(read_assignments(str(folder.absolute() / "config.toml"), [])),
        {split: read_transcripts(path) for split, path in references.items() if path.exists()},
        {
            (model, split): read_transcripts(hypothesis_path(folder, model, split))
            for model in ("ml", "final")
            for split in scored_splits(results)
        },
    )


def _read_metrics(path: Path) -> list[dict[str, Any]]:
    lines = []
    for number, text in read_lines(path):
        try:
            line = json.loads(text)
        except json.JSONDecodeError as error:
            raise InputError(f"is damaged ({error.msg})", path, number) from None
        if not (isinstance(line, dict) and {"stage", "iteration"} <= line.keys()):
            raise InputError("is damaged: a line needs a stage and an iteration", path, number)
        lines.append(line)
    return lines
