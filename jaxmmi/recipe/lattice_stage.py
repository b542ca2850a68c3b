"""The stages between the ML model and discriminative training: fragments, and lattices."""

from dataclasses import replace
from typing import Any, NamedTuple

from jaxmmi.corpus.corpus import Skipped
from jaxmmi.datasets.alignments import AlignedShards
from jaxmmi.datasets.fragments import in_fragments
from jaxmmi.datasets.skipping import NO_NUMERATOR, check_skipped
from jaxmmi.denominators.lattices.from_htk import LatticeReader
from jaxmmi.denominators.lattices.maker import LatticeMaker, lattice_quality
from jaxmmi.inference.pack_lattices import LatticePair
from jaxmmi.recipe.job import Job
from jaxmmi.recipe.ml_stage import MlModel
from jaxmmi.recipe.network_stage import network_stage
from jaxmmi.recipe.own_parts import fingerprint
from jaxmmi.recipe.parts import make_aligner, make_lattice_maker
from jaxmmi.recipe.runs.stages import Key, digest
from jaxmmi.runtime.shards import Shards
from jaxmmi.settings.dependencies import LATTICES
from jaxmmi.settings.schema import DECODING
from jaxmmi.training.loop import State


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
    settings, prepared, data = job.settings, job.prepared, ml.data
    network = settings.model.emission == "tdnn"
    state = job.first.starting(ml.state, data, network) if job.first else ml.state
    state = State(*state[:5])  # the data now has any transforms, so checkpoints need not
    key: Key = {**ml.key, **({"@first model": fingerprint(state.model)} if job.first else {})}
    if size := settings.train.fragments:
        with job.run.stage("fragments", key, prepared.depends("train.fragments")) as stage:
            aligner = make_aligner(settings, data)
            data = in_fragments(aligner, state.model, state.tying, size, stage.folder)
        key = {**key, **stage.key}
    aligned = None
    if network and settings.train.iterations:
        state, key, aligned = network_stage(job, data, ml.state, state, key)
    lm = prepared.lm if settings.hypotheses.lm == DECODING else prepared.inputs.training_lm
    key = {**key, "@training language model": lm and lm.digest, **prepared.depends(*LATTICES)}
    maker = make_lattice_maker(settings, data, state.tying, lm and lm.model)
    return Start(state, maker, key, aligned=aligned)


def lattice_stage(job: Job, start: Start) -> Start:
    """The same start, with the first model's lattices."""
    maker, model, key = start.maker, start.state.model, dict(start.key)
    given = job.htk.lattices if job.htk else None
    if given:
        maker = LatticeReader(maker.data, maker.tying, lattices=given)
        key["@HTK lattices"] = digest(given.stamps)
    own = job.own.model_from(model)
    if own.encoder is not None and own.encoder.stride != 1:
        # The ML model's lattices would count other frames.
        key |= replace(job.own, criterion=None, update=None).key(model)
        model = own
    with job.run.stage("lattices", key) as stage:
        lattices = maker.write_all(stage.folder, model)
    notes = [lattices.notes(shard) for shard in range(len(maker.data.shards["train"]))]
    reason = given.fault if given else NO_NUMERATOR
    faults = tuple(Skipped(name, reason) for note in notes for name in note["failed"])
    check_skipped(faults, len(maker.data.corpus.train))
    quality = lattice_quality(notes)
    return start._replace(key=stage.key, lattices=lattices, quality=quality, faults=faults)


def with_lattices_if_needed(job: Job, start: Start) -> Start:
    needed = job.settings.hypotheses.name not in ("frame", "graph", "lattice_free")
    return lattice_stage(job, start) if needed else start
