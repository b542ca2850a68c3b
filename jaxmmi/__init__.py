"""Discriminative training of HMM speech recognisers, in JAX.

These names are the public Python interface. Other modules are not.
"""

import importlib
from typing import Any

# Imported on first use, so that the command line starts without JAX.
_HOMES = {
    "train": "api",
    "decode": "api",
    "sweep": "api",
    "open_problem": "recipe.problem",
    "load": "recipe.loading",
    "System": "recognition.system",
    "Transcription": "recognition.results",
    "ForcedAlignment": "recognition.results",
    "Example": "packing.lattices",
    "pack": "packing.lattices",
    "Batch": "denominators.denominator",
    "pad_batches": "denominators.denominator",
    "objective": "steps.objective",
    "posteriors": "steps.objective",
    "Posteriors": "steps.objective",
    "accumulate": "steps.objective",
    "Statistics": "updates.update",
    "make_step": "steps.step",
    "Arcs": "lattice.accuracy",
    "Encoder": "models.acoustic",
    "feature_offset": "models.feature_offset",
    "make_fmmi_steps": "steps.fmmi",
    "AcousticModel": "models.acoustic",
    "Emission": "models.acoustic",
    "GaussianMixtures": "models.gaussians",
    "Criterion": "criteria.criterion",
    "Totals": "criteria.criterion",
    "Graph": "inference.graph",
    "log_total": "inference.sequence_losses",
    "lf_mmi_loss": "inference.sequence_losses",
    "best_path": "inference.sequence_losses",
    "ctc_graph": "inference.graph",
    "transcript_graph": "packing.graph_builders",
    "denominator_graph": "packing.graph_builders",
    "phone_ngram": "language.phone_ngram",
    "Lattice": "lattice.lattice",
    "InputError": "errors",
}
_MODULES = ("adaptation", "criteria", "io", "lattice", "stages", "updates")
__all__ = [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"jaxmmi.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxmmi' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxmmi.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
