"""The stages before discriminative training: the ML model, then lattices or a first network."""

import logging
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxmmi.errors import InputError
from jaxmmi.models.acoustic import Encoder
from jaxmmi.models.gaussians import GaussianMixtures
from jaxmmi.models.hmms import Tying
from jaxmmi.models.tdnn import is_network, make_tdnn
from jaxmmi.recipe.assessment import with_held_out_transforms
from jaxmmi.recipe.htk.lattices import LatticeReader
from jaxmmi.recipe.htk.start import write_origin
from jaxmmi.recipe.job import Job
from jaxmmi.recipe.own_parts import fingerprint
from jaxmmi.recipe.parts import make_aligner, make_lattice_maker
from jaxmmi.recipe.runs.stages import Key, digest
from jaxmmi.recipe.settings.defaults import settled
from jaxmmi.recipe.settings.dependencies import LATTICES, ML
from jaxmmi.recipe.settings.schema import DECODING, Settings, on_chunks
from jaxmmi.speech.corpora.survey import NO_NUMERATOR, check_skipped
from jaxmmi.speech.datasets.alignments import AlignedShards
from jaxmmi.speech.datasets.dataset import Dataset
from jaxmmi.speech.datasets.filterbank import filterbank_dataset
from jaxmmi.speech.datasets.fragments import in_fragments
from jaxmmi.speech.datasets.pronunciations import (
    estimate_pronunciations,
    estimate_silences,
    training_tokens,
)
from jaxmmi.speech.features.front_end import FBANK
from jaxmmi.speech.hypotheses.lattice_maker import LatticeMaker, lattice_quality
from jaxmmi.speech.packing.lattices import LatticePair
from jaxmmi.speech.runtime.hosts import on_first_host
from jaxmmi.speech.runtime.shards import Shards
from jaxmmi.speech.training.loop import State
from jaxmmi.speech.training.ml.plan import train_ml
from jaxmmi.speech.training.ml.structure import DiscreteOptions, MlOptions, transforms_of
from jaxmmi.speech.training.network_start import network_model, network_tying
from jaxmmi.speech.utterances import Skipped

logger = logging.getLogger(__name__)

_CHANNELS = 24, 32  # of the convolutions on filterbank energies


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
        seed=ml.seed,
    )


class Start(NamedTuple):
    """What discriminative training starts from."""

    state: State  # without the caller's own parts
    maker: LatticeMaker  # it has the training data, in fragments if the settings ask for them
    key: Key
    lattices: Shards[LatticePair] | None = None
    quality: dict[str, Any] | None = None
    faults: tuple[Skipped, ...] = ()  # the utterances with no numerator lattice
    aligned: AlignedShards | None = None  # for a network's lattice-free training


def training_start(job: Job, ml: MlModel) -> Start:
    """The first model and the training data, before any lattices."""
    settings, prepared, first, state = job.settings, job.prepared, job.first, ml.state
    network = settings.model.emission == "tdnn"
    data = _network_data(job, ml.data) if network else ml.data
    if first and network and is_network(first.system.model):
        state = first.starting(state._replace(projection=data.front_end.projection), data, True)
    elif first:
        state = first.starting(state, ml.data)
    state = State(*state[:5])  # the data now has any transforms, so checkpoints need not
    key: Key = {**ml.key, **({"@first model": fingerprint(state.model)} if job.first else {})}
    if size := settings.train.fragments:
        with job.run.stage("fragments", key, prepared.depends("train.fragments")) as stage:
            aligner = make_aligner(settings, data)
            data = in_fragments(aligner, state.model, state.tying, size, stage.folder)
        key = {**key, **stage.key}
    aligned = None
    if network and settings.train.iterations:
        state, key, aligned = network_stage(job, data, ml, state, key)
    lm = prepared.lm if settings.hypotheses.lm == DECODING else prepared.inputs.training_lm
    key = {**key, "@training language model": lm and lm.digest, **prepared.depends(*LATTICES)}
    maker = make_lattice_maker(settings, data, state.tying, lm and lm.model)
    return Start(state, maker, key, aligned=aligned)


def lattice_stage(job: Job, start: Start) -> Start:
    """Make the first model's lattices, and add them to the start."""
    maker, model, key = start.maker, start.state.model, dict(start.key)
    given = job.htk.lattices if job.htk else None
    if given:
        maker = LatticeReader(maker.data, maker.tying, lattices=given)
        key["@HTK lattices"] = digest(given.stamps)
    own = job.own.model_from(model)
    if own.encoder is not None and own.encoder.stride != 1:
        # The ML model's lattices would count other frames.
        if job.lattice_model:
            raise InputError("hypotheses.model cannot make lattices for an encoder with a stride")
        key |= replace(job.own, criterion=None, update=None).key(model)
        model = own
    if job.lattice_model:
        model = job.lattice_model.starting(start.state, maker.data).model
        key = _for_any_ml_model(job, key) | {"@lattice model": fingerprint(model)}
    with job.run.stage("lattices", key) as stage:
        lattices = maker.write_all(stage.folder, model)
    notes = [lattices.notes(shard) for shard in range(len(maker.data.shards["train"]))]
    reason = given.fault if given else NO_NUMERATOR
    faults = tuple(Skipped(name, reason) for note in notes for name in note["failed"])
    check_skipped(faults, len(maker.data.corpus.train))
    quality = lattice_quality(notes)
    made: Key = {**start.key, **stage.key} if job.lattice_model else stage.key
    return start._replace(key=made, lattices=lattices, quality=quality, faults=faults)


def _for_any_ml_model(job: Job, key: Key) -> dict[str, object]:
    """Key lattices by what the ML stage was given, so that runs of other sizes share them."""
    if job.settings.features.adaptation != "none":  # the features are that stage's too
        return dict(key)
    prepared = job.prepared
    kept = {name: value for name, value in key.items() if name not in ("@ml", "@first model")}
    return {**kept, **prepared.key, **prepared.depends("model.short_pause")}


def with_lattices_if_needed(job: Job, start: Start) -> Start:
    needed = job.settings.hypotheses.name not in ("frame", "graph", "lattice_free")
    return lattice_stage(job, start) if needed else start


class NetworkStart(NamedTuple):
    state: State
    key: Key
    aligned: AlignedShards | None  # only lattice-free training needs them


def _network_data(job: Job, data: Dataset) -> Dataset:
    """Give the Gaussians' data with a network's features. One from `train.init` keeps its own."""
    prepared = job.prepared
    kind: str = job.settings.features.kind
    if job.first and is_network(job.first.system.model):
        kind = job.first.system.front_end.kind
    elif not job.settings.train.iterations:
        return data
    if kind != FBANK or data.front_end.takes_features:
        return data
    with job.run.stage("filterbank", prepared.key, *prepared.split_keys.values()) as stage:
        return filterbank_dataset(data, prepared.cepstra, stage.folder)


def network_stage(job: Job, data: Dataset, ml: MlModel, first: State, key: Key) -> NetworkStart:
    """Align the data, grow the tree and make the first weights, as far as training needs them.

    `data` has the network's features. `first` holds the model of `train.init`, if any. Unless that
    is a network, it does the aligning.
    """
    settings, is_new = job.settings, not is_network(first.model)
    if not on_chunks(settings):
        if is_new:
            cause = "holds no network, and a new one needs hypotheses.name=lattice_free"
            raise InputError(cause, settings.train.init)
        return NetworkStart(first, key, None)
    gaussians, phones = first if is_new else ml.state, len(data.lexicon.phones)
    with job.run.stage("alignments", key) as stage:
        align = make_aligner(settings, ml.data).by(gaussians.model, gaussians.tying)
        aligned = AlignedShards(ml.data, stage.folder, len(data.shards["train"]), align)
    is_spectrum = data.front_end.kind == FBANK
    heard = AlignedShards(data, stage.folder, aligned.count, align) if is_spectrum else aligned
    features = {"features.kind": FBANK} if is_spectrum else {}
    if not is_new:
        return NetworkStart(first, stage.key | features, heard)
    with job.run.stage("tree", stage.key, job.prepared.depends("tdnn.states")) as stage:
        states, stored = settled(settings.tdnn.states), Shards(stage.folder, Tying)
        states = states if settings.model.has_trees else 0
        stored.complete(
            1, lambda _: stored.write(0, [network_tying(aligned, phones, states)]), "Tree"
        )
    (tying,) = stored.read(0)
    model = network_model(_encoder(job, heard, ml, is_spectrum), tying, len(heard.moments[0]))
    first = first._replace(model=model, tying=tying, projection=data.front_end.projection)
    return NetworkStart(first, stage.key | features, heard)


def _encoder(job: Job, heard: AlignedShards, ml: MlModel, is_spectrum: bool) -> Encoder:
    """Make the caller's encoder, from Gaussians of the network's features, or else a TDNN."""
    (mean, deviation), tdnn, mixtures = heard.moments, job.settings.tdnn, ml.state.model.emission
    if is_spectrum:
        mixtures = GaussianMixtures(
            np.ones((1, 1), "f"), mean[None, None], deviation[None, None] ** 2
        )
    sizes, channels = (settled(tdnn.width), settled(tdnn.layers)), _CHANNELS if is_spectrum else ()
    own = job.own.encoder_from(mixtures)
    return own or make_tdnn(mean, deviation, *sizes, tdnn.dropout, job.settings.seed, channels)
