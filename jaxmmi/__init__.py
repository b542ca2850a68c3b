"""Discriminative training of HMM speech recognisers, in JAX.

These names are the public Python interface. Other modules are not.
"""

import importlib
from typing import Any

# Imported on first use, so that the command line starts without JAX.
_HOMES = {
    "train": "jaxmmi.recipe.api",
    "decode": "jaxmmi.recipe.api",
    "sweep": "jaxmmi.recipe.api",
    "Study": "jaxmmi.studies.study",
    "open_problem": "jaxmmi.recipe.problem",
    "load": "jaxmmi.recipe.loading",
    "System": "jaxmmi.speech.recognition.system",
    "Transcription": "jaxmmi.speech.recognition.results",
    "ForcedAlignment": "jaxmmi.speech.recognition.results",
    "Example": "jaxmmi.speech.packing.lattices",
    "pack": "jaxmmi.speech.packing.lattices",
    "Batch": "jaxmmi.denominators.denominator",
    "pad_batches": "jaxmmi.denominators.denominator",
    "objective": "jaxmmi.steps.objective",
    "posteriors": "jaxmmi.steps.objective",
    "Posteriors": "jaxmmi.steps.objective",
    "accumulate": "jaxmmi.steps.objective",
    "Statistics": "jaxmmi.updates.update",
    "make_step": "jaxmmi.steps.step",
    "Arcs": "jaxmmi.speech.lattices.accuracy",
    "Encoder": "jaxmmi.models.acoustic",
    "feature_offset": "jaxmmi.models.feature_offset",
    "make_fmmi_steps": "jaxmmi.steps.fmmi",
    "AcousticModel": "jaxmmi.models.acoustic",
    "Emission": "jaxmmi.models.acoustic",
    "GaussianMixtures": "jaxmmi.models.gaussians",
    "Criterion": "jaxmmi.criteria.criterion",
    "Totals": "jaxmmi.criteria.criterion",
    "Graph": "jaxmmi.inference.graph",
    "log_total": "jaxmmi.inference.sequence_losses",
    "lf_mmi_loss": "jaxmmi.inference.sequence_losses",
    "best_path": "jaxmmi.inference.sequence_losses",
    "ctc_graph": "jaxmmi.inference.graph",
    "transcript_graph": "jaxmmi.speech.packing.graph_builders",
    "denominator_graph": "jaxmmi.speech.packing.graph_builders",
    "phone_ngram": "jaxmmi.speech.packing.phone_ngram",
    "Lattice": "jaxmmi.speech.lattices.lattice",
    "InputError": "jaxmmi.errors",
}
_MODULES = ("adaptation", "criteria", "io", "lattice", "stages", "studies", "updates")
__all__ = [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"jaxmmi.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxmmi' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
