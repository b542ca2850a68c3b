"""The ML stage: a model trained from a flat start, or else someone's HTK system."""

import logging
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from jaxmmi.datasets.dataset import Dataset
from jaxmmi.datasets.pronunciations import (
    estimate_pronunciations,
    estimate_silences,
    training_tokens,
)
from jaxmmi.recipe.assessment import with_held_out_transforms
from jaxmmi.recipe.htk.origin import write_origin
from jaxmmi.recipe.job import Job
from jaxmmi.recipe.parts import make_aligner
from jaxmmi.recipe.runs.stages import Key, digest
from jaxmmi.runtime.hosts import on_first_host
from jaxmmi.settings.defaults import settled
from jaxmmi.settings.dependencies import ML
from jaxmmi.settings.schema import Settings
from jaxmmi.training.loop import State
from jaxmmi.training.ml.adaptive import transforms_of
from jaxmmi.training.ml.options import DiscreteOptions, MlOptions
from jaxmmi.training.ml.plan import train_ml

logger = logging.getLogger(__name__)


class MlModel(NamedTuple):
    state: State
    data: Dataset  # with the features that the model is for
    key: Key
    unaligned: list[str]


def ml_stage(job: Job) -> MlModel:
    prepared, htk, log = job.prepared, job.htk, partial(job.log.write, "ml")
    lines: list[dict] = []
    if htk:
        depends = prepared.depends("model.short_pause", "model.variance_floor", "ml.beam")
        with job.run.stage("ml", prepared.key, htk.key, depends) as stage:
            state, unaligned = htk.state(prepared.data, job.settings, stage.folder)
        unaligned = [] if htk.lattices else unaligned
    else:
        groups = {"@groups of speakers": digest(prepared.data.groups)}
        with job.run.stage("ml", prepared.key, groups, prepared.depends(*ML)) as stage:
            state, lines = train_ml(prepared.data, _options(job.settings), stage.folder, log)
        unaligned, gaussians = lines[-1]["unaligned"], lines[-1]["gaussians"]
        size = f", {gaussians} Gaussians" if gaussians else ""
        logger.info("ML model: %d states%s", lines[-1]["states"], size)
    log(lines)
    on_first_host(write_origin, job.run.folder, job.corpus, state, htk and htk.system.names)
    data = prepared.data.projected(state.projection)
    data = data.adapted("train", transforms_of(state, data))
    ml = _with_lexicon_probabilities(job, MlModel(state, data, stage.key, unaligned))
    if not state.unadapted:
        return ml
    return ml._replace(data=with_held_out_transforms(prepared, ml.data, state, job.run, ml.key))


def _with_lexicon_probabilities(job: Job, ml: MlModel) -> MlModel:
    """Give the lexicon the pronunciation and silence probabilities that the settings ask for."""
    wanted, data, lexicon = job.settings.data, ml.data, ml.data.lexicon
    if not (wanted.pronunciation_probabilities or wanted.silence_probabilities):
        return ml
    depends = job.prepared.depends("data.pronunciation_prob", "data.silence_prob")
    with job.run.stage("pronunciations", ml.key, depends) as stage:
        align = make_aligner(job.settings, data).by(ml.state.model, ml.state.tying)
        tokens = list(training_tokens(data, align, stage.folder))
        if wanted.pronunciation_probabilities:
            lexicon = estimate_pronunciations(lexicon, tokens)
        if wanted.silence_probabilities:
            lexicon = estimate_silences(lexicon, tokens)
    return ml._replace(data=replace(data, lexicon=lexicon), key={**ml.key, **stage.key})


def _options(settings: Settings) -> MlOptions:
    ml, model, features = settings.ml, settings.model, settings.features
    discrete = (getattr(settings.discrete, name) for name in DiscreteOptions._fields)
    # A whole word is one phone after another, each of its own, so it needs no context.
    context: Any = model.context if model.has_trees else "monophone"
    return MlOptions(
        states=settled(ml.states),
        gaussians=settled(ml.gaussians),
        passes=settled(ml.passes),
        baum_welch=ml.method == "baum_welch",
        beam=ml.beam,
        context=context,
        short_pause=settled(model.short_pause),
        variances=model.variances,
        variance_floor=model.variance_floor,
        best_only=model.mixtures == "max",
        transform=features.transform,
        splice=features.splice,
        dim=features.dim,
        discrete=DiscreteOptions(*discrete) if model.emission == "discrete" else None,
        adaptive=features.adaptation == "fmllr",
        by_occupancy=settings.ml.allotment == "occupancy",
        quick=settled(ml.quick),
    )
