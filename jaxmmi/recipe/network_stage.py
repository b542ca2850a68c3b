"""The stage between the ML model and a network's training: alignments, a tree and first weights."""

from typing import NamedTuple

from jaxmmi.datasets.alignments import AlignedShards
from jaxmmi.datasets.dataset import Dataset
from jaxmmi.errors import InputError
from jaxmmi.models.acoustic import Encoder
from jaxmmi.models.hmms import Tying
from jaxmmi.models.tdnn import is_network, make_tdnn
from jaxmmi.recipe.job import Job
from jaxmmi.recipe.parts import make_aligner
from jaxmmi.recipe.runs.stages import Key
from jaxmmi.runtime.shards import Shards
from jaxmmi.settings.defaults import settled
from jaxmmi.settings.schema import on_chunks
from jaxmmi.training.loop import State
from jaxmmi.training.network_start import network_model, network_tying


class NetworkStart(NamedTuple):
    state: State
    key: Key
    aligned: AlignedShards | None  # only lattice-free training needs them


def network_stage(job: Job, data: Dataset, ml: State, first: State, key: Key) -> NetworkStart:
    """Align the data, grow the tree and make the first weights, as far as training needs them.

    `first` holds the model of `train.init`, if any. Unless that is a network, it does the aligning.
    """
    settings, is_new = job.settings, not is_network(first.model)
    if not on_chunks(settings):
        if is_new:
            cause = "holds no network, and a new one needs hypotheses.name=lattice_free"
            raise InputError(cause, settings.train.init)
        return NetworkStart(first, key, None)
    gaussians, phones = first if is_new else ml, len(data.lexicon.phones)
    with job.run.stage("alignments", key) as stage:
        align = make_aligner(settings, data).by(gaussians.model, gaussians.tying)
        aligned = AlignedShards(data, stage.folder, len(data.shards["train"]), align)
    if not is_new:
        return NetworkStart(first, stage.key, aligned)
    with job.run.stage("tree", stage.key, job.prepared.depends("tdnn.states")) as stage:
        states, stored = settled(settings.tdnn.states), Shards(stage.folder, Tying)
        states = states if settings.model.has_trees else 0
        stored.complete(
            1, lambda _: stored.write(0, [network_tying(aligned, phones, states)]), "Tree"
        )
    (tying,) = stored.read(0)
    encoder: Encoder | None = job.own.encoder_from(ml.model.emission)
    if encoder is None:
        width, layers = settled(settings.tdnn.width), settled(settings.tdnn.layers)
        encoder = make_tdnn(*aligned.moments, width, layers, settings.tdnn.dropout, settings.seed)
    model = network_model(encoder, tying, len(ml.variance_floor))
    return NetworkStart(first._replace(model=model, tying=tying), stage.key, aligned)
