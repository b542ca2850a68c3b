"""A run's result files: the hypotheses, results.json and the report."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxmmi.corpus.corpus import Skipped
from jaxmmi.evaluation.report import write_report
from jaxmmi.evaluation.scoring import score
from jaxmmi.evaluation.significance import compare
from jaxmmi.features.front_end import FRAMES_PER_SECOND
from jaxmmi.formats.transcripts import write_transcripts
from jaxmmi.formats.versioned_json import FORMAT, write_json
from jaxmmi.language.ngram import perplexity
from jaxmmi.lattice.lattice import Scales
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.gaussians import count_gaussians
from jaxmmi.recipe.data import Data
from jaxmmi.recipe.inputs import LanguageModel
from jaxmmi.recipe.overrides import flatten

_SCORED = ("dev", "test")


class Recognised(NamedTuple):
    scales: Scales
    words: dict[str, list[str]]


class System(NamedTuple):
    model: AcousticModel
    iteration: int
    recognised: dict[str, Recognised]  # by split
    rescored: list[dict[str, Recognised]]  # for each of decode.rescore


def _references(data: Data, split: str) -> dict[str, tuple[str, ...]]:
    return {utterance.id: utterance.words for utterance in getattr(data.corpus, split)}


def _scores(data: Data, recognised: Mapping[str, Recognised]) -> dict[str, Any]:
    weight, penalty, _ = recognised["dev"].scales
    scores: dict[str, Any] = {"lm_weight": weight, "word_penalty": penalty}
    for split in _SCORED:
        speakers = {utterance.id: utterance.speaker for utterance in getattr(data.corpus, split)}
        scores[split] = score(_references(data, split), recognised[split].words, speakers)
    return scores


def _before_and_after(
    data: Data, ml: Mapping[str, Recognised], final: Mapping[str, Recognised], lm: LanguageModel
) -> dict[str, Any]:
    facts: dict[str, Any] = {"name": lm.name, "order": lm.model.order}
    comparison = {}
    for split in _SCORED:
        references = _references(data, split)
        comparison[split] = compare(references, ml[split].words, final[split].words)
        value, words, unknown = perplexity(lm.model, references.values())
        facts[split] = {"perplexity": value, "unknown_rate": 100 * unknown / max(words, 1)}
    return {
        "ml": _scores(data, ml),
        "final": _scores(data, final),
        "comparison": comparison,
        "language_model": facts,
    }


def write_results(
    folder: Path,
    data: Data,
    ml: System,
    final: System,
    metrics: list[dict[str, Any]],
    skipped: Sequence[Skipped],
    facts: Mapping[str, Any],
) -> dict[str, Any]:
    results = {
        "format": FORMAT,
        **_before_and_after(data, ml.recognised, final.recognised, data.lm),
    }
    for name, system in {"ml": ml, "final": final}.items():
        emission = system.model.emission
        results[name] |= {"states": emission.num_states, "gaussians": count_gaussians(emission)}
        for split in _SCORED:
            write_transcripts(
                folder / "hyp" / f"{name}.{split}.txt", system.recognised[split].words
            )
    results["final"]["iteration"] = final.iteration
    corpus, rescorings = data.corpus, (ml.rescored, final.rescored, data.inputs.rescoring_lms)
    results |= {
        "improved": results["final"]["dev"]["errors"] < results["ml"]["dev"]["errors"],
        "rescored": [_before_and_after(data, *each) for each in zip(*rescorings, strict=True)],
        "corpus": {
            "name": data.inputs.name,
            "synthetic": corpus.synthetic,
            "hours": data.frames / FRAMES_PER_SECOND / 3600,
            "test_seconds": data.test_frames / FRAMES_PER_SECOND,
            "utterances": len(corpus.train),
            "speakers": len({utterance.speaker for utterance in corpus.train}),
            "unknown_words": data.unknown_words,
        },
        **facts,
        "skipped": [
            {"id": each.id, "reason": each.reason}
            for each in dict.fromkeys([*corpus.skipped, *skipped])
        ],
    }
    write_report(folder / "report.html", results, metrics, flatten(data.settings))
    write_json(folder / "results.json", results)
    return results
