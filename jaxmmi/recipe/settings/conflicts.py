"""Combinations of settings that make no sense, each with the reason for refusing it."""

import math

from jaxmmi.errors import InputError
from jaxmmi.recipe.settings.schema import (
    NETWORK_SCALE,
    OFF,
    DiscreteSettings,
    FmmiSettings,
    FrameSettings,
    Settings,
    TdnnSettings,
    on_chunks,
)

_Conflicts = list[tuple[object, str]]

_NO_PHONES = (
    "phone accuracy needs phone boundaries, and hypotheses.name=frame has none; "
    "use criterion.name=smbr or criterion.accuracy=phone_frames"
)
_NEEDS_PHONE_MARKS = (
    "phone accuracy needs phone boundaries, and a state graph has no times; "
    "use criterion.name=smbr or criterion.accuracy=phone_frames"
)


def check_combination(settings: Settings) -> None:
    """Raise an `InputError` for the first conflict among the settings."""
    for conflicts in (_general, _htk, _discrete, _fmmi, _frame, _graph, _tdnn):
        for senseless, reason in conflicts(settings):
            if senseless:
                raise InputError(reason)


def _general(settings: Settings) -> _Conflicts:
    features, hypotheses, criterion = settings.features, settings.hypotheses, settings.criterion
    update, train = settings.update, settings.train
    spliced = 13 * (2 * features.splice + 1)
    adaptive = features.adaptation != "none"
    return [
        (
            settings.data.folds and not settings.data.held_out,
            "data.held_out=0 trains on everything, so data.folds cannot be set",
        ),
        (
            adaptive and settings.model.emission == "discrete",
            "features.adaptation fits speakers to Gaussians, which a discrete model lacks",
        ),
        (
            adaptive and settings.model.groups,
            "features.adaptation gives all speakers one model, so model.groups cannot be set",
        ),
        (
            settings.decode.refine
            and (
                settings.model.emission != "gmm"
                or settings.model.groups
                or settings.htk.has_model
                or "tu" in train.schedule
            ),
            "decode.refine needs the Gaussians of our own ML stage throughout, so it cannot go "
            "with another model.emission, model.groups, htk.model or a schedule that splits them",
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
            and (hypotheses.name != "phone_lattice" or criterion.scale == "phones")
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
            (train.split_at_random or train.split_passes) and "u" not in train.schedule,
            "train.split_at_random and train.split_passes need a tu in train.schedule",
        ),
        (
            hypotheses.model
            and (
                hypotheses.name in ("frame", "graph", "lattice_free")
                or settings.model.emission == "tdnn"
                or settings.htk.lattices not in ("", OFF)
            ),
            "hypotheses.model makes the first lattices, so it cannot go with hypotheses that need "
            "none, with htk.lattices or with a network",
        ),
        (
            "u" in train.schedule and update.uses_optax and update.name != "own",
            "an optimiser's state cannot follow a split, so train.schedule needs ebw or gd",
        ),
    ]


def _htk(settings: Settings) -> _Conflicts:
    htk = settings.htk
    model = settings.model
    changes = {
        "model.emission": model.emission != "gmm",
        "model.context": model.context == "whole_word",
        "model.variances": model.variances != "gaussian",
        "model.mixtures": model.mixtures != "sum",
        "model.groups": model.groups,
        "features.transform": settings.features.transform != "deltas",
        "features.adaptation": settings.features.adaptation != "none",
    }
    return [
        *(
            (htk.has_model and changed, f"htk.model is taken as it is, so {key} cannot be set")
            for key, changed in changes.items()
        ),
        (
            settings.train.fragments and htk.lattices not in ("", OFF),
            f"HTK's lattices are of whole utterances; train.fragments needs htk.lattices={OFF}",
        ),
    ]


def _discrete(settings: Settings) -> _Conflicts:
    discrete = settings.discrete
    model, update = settings.model, settings.update
    fragments = (
        settings.train.fragments and settings.hypotheses.name == "frame",
        "train.fragments makes lattices smaller, and hypotheses.name=frame has none",
    )
    if model.emission != "discrete":
        unused = discrete != DiscreteSettings(), "discrete settings need model.emission=discrete"
        return [fragments, unused]
    return [
        fragments,
        (
            settings.features.transform != "deltas",
            "discrete models have codebooks for cepstra, energy and their derivatives, which "
            f"features.transform={settings.features.transform} mixes up; use deltas",
        ),
        (
            discrete.exponents and len(discrete.exponents) != discrete.codebooks,
            f"discrete.exponents needs {discrete.codebooks} values, one for each codebook",
        ),
        (
            model.variances != "gaussian" or model.mixtures != "sum",
            "model.variances and model.mixtures are for Gaussians, not discrete models",
        ),
        (
            "u" in settings.train.schedule,
            "discrete models have no Gaussians for train.schedule to split",
        ),
        (
            discrete.train_scale and discrete.train == "probabilities",
            "discrete.train_scale is for the exponents, which discrete.train leaves fixed",
        ),
        (
            update.constant not in (None, "gaussian") and settings.hypotheses.name != "frame",
            "update.constant is for Gaussians; update.e sets a discrete model's step size",
        ),
        (
            "w" not in update.parts,
            "discrete.train chooses what changes in a discrete model; "
            "update.parts can only add the transitions, as in tw",
        ),
    ]


def _fmmi(settings: Settings) -> _Conflicts:
    fmmi = settings.fmmi
    wanted, update = "f" in settings.train.schedule, settings.update
    return [
        (
            not wanted and fmmi != FmmiSettings(),
            "the fmmi settings need an f in train.schedule, as in f-f-f-f-t-t-t-t",
        ),
        (
            wanted and settings.model.emission != "gmm",
            "fMMI, the f in train.schedule, needs model.emission=gmm",
        ),
        (
            wanted and update.uses_optax and update.name != "own",
            "fMMI, the f in train.schedule, takes turns with ebw or gd, and not with optax",
        ),
    ]


def _frame(settings: Settings) -> _Conflicts:
    frame = settings.frame
    criterion = settings.criterion
    if settings.hypotheses.name != "frame":
        return [(frame != FrameSettings(), "frame settings need hypotheses.name=frame")]
    accuracy = criterion.accuracy or ("phones" if criterion.name == "mpe" else None)
    selects = frame.selection not in (None, "exact")
    return [
        (
            criterion.name == "mce",
            "mce sets the spoken words against other word sequences, and hypotheses.name=frame "
            "has no words",
        ),
        (criterion.name != "mmi" and accuracy == "phones", _NO_PHONES),
        (
            criterion.scale == "phones",
            "hypotheses.name=frame has no phone boundaries, so it needs criterion.scale=frames",
        ),
        (
            criterion.threshold not in (None, math.inf),
            "criterion.threshold is a log posterior, which hypotheses.name=frame does not give",
        ),
        (
            settings.hypotheses.refresh == "adaptive" or settings.diagnostics.exact_gap,
            "hypotheses.name=frame has no lattices, and so no gap to measure or adapt to",
        ),
        (
            frame.share and not selects,
            "frame.share needs frame.selection=roadmap, divergence, all_links or vq",
        ),
        *(
            (selects and applies, f"{reason}; use frame.selection=exact")
            for applies, reason in _selection(settings)
        ),
    ]


def _selection(settings: Settings) -> _Conflicts:
    """The settings that Gaussian selection cannot serve."""
    update = settings.update
    minibatch = update.uses_optax if update.minibatch is None else update.minibatch
    return [
        (settings.model.emission != "gmm", "a discrete model has no Gaussians to select"),
        (
            settings.criterion.name != "mmi",
            "selection keeps the likeliest Gaussians, and a criterion with accuracies also needs "
            "those of the aligned state",
        ),
        (
            minibatch,
            "Gaussians are selected once an iteration, but minibatches change the model within it "
            "(update.minibatch=0 does not)",
        ),
    ]


def _graph(settings: Settings) -> _Conflicts:
    graph = settings.graph
    hypotheses, criterion = settings.hypotheses, settings.criterion
    name, free = (
        hypotheses.name,
        hypotheses.name in ("looped", "graph", "lattice_free") or graph.free_times,
    )
    accuracy = criterion.accuracy or ("phones" if criterion.name == "mpe" else None)
    by_phones = accuracy == "phones" and criterion.name not in ("mmi", "mce")
    return [
        (
            graph.free_times and name != "nbest",
            "graph.free_times needs hypotheses.name=nbest",
        ),
        (
            graph.free_times and criterion.exponent not in (None, 1),
            "criterion.exponent needs one path for each word sequence, and graph.free_times "
            "sums over many",
        ),
        (
            free and criterion.scale == "phones",
            "a state graph has no phone boundaries, so it needs criterion.scale=frames",
        ),
        (
            by_phones and (free or settings.diagnostics.exact_gap),
            _NEEDS_PHONE_MARKS,
        ),
        (
            name in ("graph", "lattice_free") and hypotheses.refresh not in (None, "never"),
            f"hypotheses.name={name} has no lattices to refresh",
        ),
        (
            name == "lattice_free" and criterion.name == "mce",
            "mce sets the spoken words against other word sequences, and "
            "hypotheses.name=lattice_free has no words",
        ),
        (
            name != "lattice_free" and (graph.phone_order, graph.phone_histories) != (None, None),
            "graph.phone_order and graph.phone_histories need hypotheses.name=lattice_free",
        ),
        (
            (name == "looped" or graph.free_times) and hypotheses.refresh == "marks",
            "a state graph has no times, so there are no marks for hypotheses.refresh=marks",
        ),
        (
            (name == "looped" or graph.free_times) and settings.htk.lattices not in ("", OFF),
            f"state graphs come from our own search, so they need htk.lattices={OFF}",
        ),
        (
            not graph.language_model and name not in ("looped", "graph"),
            "graph.language_model=false needs hypotheses.name=looped or graph",
        ),
        (
            graph.pair_beam is not None and name != "looped",
            "graph.pair_beam needs hypotheses.name=looped",
        ),
    ]


def _tdnn(settings: Settings) -> _Conflicts:
    tdnn = settings.tdnn
    if settings.model.emission != "tdnn":
        return [
            (tdnn != TdnnSettings(), "tdnn settings need model.emission=tdnn"),
            (
                settings.features.kind == "fbank",
                "features.kind=fbank is for model.emission=tdnn. Neighbouring bands rise and fall "
                "together, which diagonal Gaussians and codebooks cannot model; they take cepstra",
            ),
        ]
    update, criterion, free = settings.update, settings.criterion, on_chunks(settings)
    return [
        (
            not update.uses_optax,
            f"{update.name} is for Gaussians; a network needs an optax optimiser, such as "
            "update.name=adam",
        ),
        (
            not free and not settings.train.init,
            "a new network is trained by MMI with hypotheses.name=lattice_free; other criteria "
            "and hypotheses go on from such a run, given as train.init",
        ),
        (
            free and criterion.name not in ("mmi", "boosted_mmi"),
            f"a network takes {criterion.name} on lattices; use hypotheses.name=phone_lattice",
        ),
        (
            free and criterion.threshold not in (None, math.inf),
            "criterion.threshold is for whole utterances, and a network trains on chunks",
        ),
        (
            free and criterion.acoustic_scale not in (None, NETWORK_SCALE),
            "a network learns its own scale, so criterion.acoustic_scale cannot be set",
        ),
        (
            free and update.minibatch,
            "update.minibatch counts shards, but a network trains on chunks: tdnn.minibatch",
        ),
        (
            settings.hypotheses.name == "frame",
            "hypotheses.name=frame needs the occupancies of an ML model, which a network lacks",
        ),
        (
            settings.features.kind != "fbank" and tdnn.changes_spectrum,
            "tdnn.warp and tdnn.masks change a spectrum, so they need features.kind=fbank",
        ),
        (settings.model.groups, "a network serves all speakers, so model.groups cannot be set"),
        (settings.train.schedule, "train.schedule is for Gaussians, and not for a network"),
        (
            settings.train.fragments,
            "train.fragments is for Gaussians and discrete models; set tdnn.chunk_frames",
        ),
    ]
