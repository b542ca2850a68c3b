"""Combinations of the general settings that make no sense, each with its reason."""

import math
from typing import Any


def conflicts(settings: Any) -> list[tuple[object, str]]:
    features, hypotheses, criterion = settings.features, settings.hypotheses, settings.criterion
    update, train = settings.update, settings.train
    spliced = 13 * (2 * features.splice + 1)
    adaptive = features.adaptation != "none"
    return [
        (
            adaptive and settings.model.emission == "discrete",
            "features.adaptation fits speakers to Gaussians, which a discrete model lacks",
        ),
        (
            adaptive and settings.model.groups,
            "features.adaptation gives all speakers one model, so model.groups cannot be set",
        ),
        (
            features.transform != "deltas" and features.dim > spliced,
            f"features.dim cannot be above {spliced}, the size of the spliced frames",
        ),
        (
            hypotheses.lm and hypotheses.lm_order != 1,
            "hypotheses.lm names a model, so hypotheses.lm_order cannot be set",
        ),
        (
            hypotheses.name != "nbest" and hypotheses.n not in (None, 1),
            "hypotheses.n needs hypotheses.name=nbest",
        ),
        (
            hypotheses.refresh_every > 1
            and (hypotheses.refresh or ("always" if "best" in hypotheses.name else "never"))
            not in ("always", "marks"),
            "hypotheses.refresh_every needs hypotheses.refresh=always or marks",
        ),
        (
            settings.diagnostics.exact_gap
            and (hypotheses.name, criterion.scale) != ("phone_lattice", "frames")
            and hypotheses.name != "looped",
            "diagnostics.exact_gap compares lattices with the whole graph, which scales each "
            "frame; it needs phone lattices with criterion.scale=frames, or looped ones",
        ),
        (
            hypotheses.name == "best" and criterion.name in ("mpe", "smbr"),
            f"{criterion.name} averages over hypotheses, and hypotheses.name=best has only one",
        ),
        (
            criterion.exponent not in (None, 1) and "best" not in hypotheses.name,
            "criterion.exponent acts on word sequences, of which a lattice holds several paths; "
            "use hypotheses.name=nbest",
        ),
        (
            criterion.lm_weight != 1 and hypotheses.name in ("frame", "lattice_free"),
            f"hypotheses.name={hypotheses.name} has no words for criterion.lm_weight to weight",
        ),
        (
            criterion.name == "ml" and hypotheses.name in ("frame", "best", "lattice_free"),
            f"criterion.name=ml cannot go with hypotheses.name={hypotheses.name}; "
            "use phone_lattice, or nbest with graph.free_times=true",
        ),
        (
            criterion.boost and criterion.name != "boosted_mmi",
            "criterion.boost needs criterion.name=boosted_mmi",
        ),
        (
            0 < (criterion.threshold or 0) < math.inf,
            "criterion.threshold is a log posterior, so it cannot be above 0",
        ),
        (
            not update.parts or set(update.parts) - set("tmvw"),
            f"update.parts takes letters from tmvw, not {update.parts!r}",
        ),
        (
            update.minibatch and not update.uses_optax,
            f"{update.name} takes its step sizes from the counts of all the data, "
            "so update.minibatch needs an optax optimiser",
        ),
        (
            update.tau and update.uses_optax,
            "I-smoothing is part of ebw and gd, so update.tau cannot go with an optax optimiser",
        ),
        (
            train.schedule and set(train.schedule.split("-")) - {"t", "tu", "f"},
            f"train.schedule is t, tu and f joined by dashes, as in tu-t-t, not {train.schedule!r}",
        ),
        (
            train.split_at_random and "u" not in train.schedule,
            "train.split_at_random needs a tu in train.schedule",
        ),
        (
            "u" in train.schedule and update.uses_optax and update.name != "own",
            "an optimiser's state cannot follow a split, so train.schedule needs ebw or gd",
        ),
    ]
