"""Writing a system, and the data that it was trained on, as HTK's files."""

import logging
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxmmi.errors import InputError
from jaxmmi.models.discrete import DiscreteDistributions
from jaxmmi.models.gaussians import GaussianMixtures
from jaxmmi.models.hmms import HmmSet
from jaxmmi.speech.corpora.survey import NO_NUMERATOR
from jaxmmi.speech.datasets.dataset import Dataset
from jaxmmi.speech.files import write_text
from jaxmmi.speech.formats.htk.features import TargetKind, write_htk_features
from jaxmmi.speech.formats.htk.mlf import write_mlf
from jaxmmi.speech.formats.htk.model import HtkModel, write_hmm_list, write_htk_model
from jaxmmi.speech.formats.htk.names import LONGEST_NAME, file_stem
from jaxmmi.speech.formats.htk.slf_marked import write_marked_slf
from jaxmmi.speech.formats.htk.tying import (
    SHORT_PAUSE,
    Names,
    name_parts,
    write_dictionary,
    write_pause_dictionary,
)
from jaxmmi.speech.lattices.lattice import Scales
from jaxmmi.speech.packing.lattices import LatticePair
from jaxmmi.speech.recognition.system import System
from jaxmmi.speech.runtime.progress import track
from jaxmmi.speech.runtime.shards import Shards
from jaxmmi.speech.utterances import SPLITS, Skipped, Utterance

logger = logging.getLogger(__name__)


OWN_FEATURES = "USER"
"""The parameter kind under which our own features go to HTK."""


def front_end_id(kind: str, sample_rate: int, pauses: str = "keep") -> str:
    """Return an exported model's <HMMSETID>, which names its features. HTK's tools keep it."""
    return f"jaxmmi-{kind}-{sample_rate}" + ("" if pauses == "keep" else f"-{pauses}")


def check_fits(system: System, path: Path) -> None:
    """Refuse a system that HTK's files cannot hold. The error names `path`."""
    emission, tying, lexicon = system.model.emission, system.tying, system.lexicon
    long = [name for name in lexicon.words + lexicon.phones if len(name.encode()) > LONGEST_NAME]
    if system.model.encoder is not None:
        what = f"an encoder ({type(system.model.encoder).__name__})"
    elif type(emission) is not GaussianMixtures:
        ours = "discrete distributions over our codebooks (model.emission=discrete)"
        is_discrete = isinstance(emission, DiscreteDistributions)
        what = (
            ours if is_discrete else f"an emission other than Gaussians ({type(emission).__name__})"
        )
    elif emission.best_only:
        what = "the maximum approximation (model.mixtures=max)"
    elif len(tying.hmms.phone) > tying.hmms_per_group:
        what = "parallel models for groups of speakers (model.groups)"
    elif long:
        what = f"a word or phone of over {LONGEST_NAME} bytes ({long[0][:40]}...)"
    else:
        return
    raise InputError(f"HTK's files cannot hold {what}", path)


def _as_htk(
    system: System, given: Names | None, floor: Float[np.ndarray, " dim"] | None
) -> tuple[HtkModel, Names]:
    front_end, mixtures = system.front_end, system.model.emission
    names = given or name_parts(system.tying, system.lexicon, mixtures.num_states)
    has_pause = system.short_pause or bool(given and SHORT_PAUSE in names.index)
    count = len(names.hmms) - (not has_pause)
    if floor is None:
        floor = np.asarray(mixtures.variances)[np.asarray(mixtures.weights) > 0].min(axis=0)
    plain = not (front_end.projection.size or front_end.transform.size or system.adaptation)
    pauses = "level" if front_end.silence.size else "keep"
    own_id = front_end_id(front_end.kind, front_end.sample_rate, pauses)
    return HtkModel(
        model=system.model,
        hmms=HmmSet(*(column[:count] for column in system.tying.hmms)),
        index={name: hmm for name, hmm in names.index.items() if hmm < count},
        phones=names.phones,
        variance_floor=floor,
        kind=TargetKind.parse(front_end.kind).kind
        if plain and front_end.as_stored
        else OWN_FEATURES,
        hmm_names=names.hmms[:count],
        state_names=names.states,
        transition_names=names.transitions,
        set_id=own_id if plain and not front_end.as_stored else names.set_id,
    ), names


def write_htk_system(
    system: System,
    out: Path,
    variance_floor: Float[np.ndarray, " dim"] | None = None,
    names: Names | None = None,
) -> HtkModel:
    """Write `model.mmf`, `tiedlist` and `dict` in the folder `out`.

    The floor defaults to the model's least variances. `names` are those of the HTK system that
    this one came from, if any.
    """
    check_fits(system, out)
    htk, names = _as_htk(system, names, variance_floor)
    write_htk_model(out / "model.mmf", htk)
    write_hmm_list(out / "tiedlist", htk)
    write_dictionary(out / "dict", system.lexicon, names)
    if any(entry.silence_probability for entry in system.lexicon.pronunciations):
        write_pause_dictionary(out / "dict.hvite", system.lexicon, names, system.short_pause)
    return htk


def write_htk_data(
    data: Dataset, lattices: Shards[LatticePair], scales: Scales, htk: HtkModel, out: Path
) -> None:
    """Write the features, transcripts and training lattices in the folder `out`, for HMMIRest."""
    words, rate = data.lexicon.words, data.front_end.frame_rate
    skipped = list(data.corpus.skipped)
    written: dict[str, dict[str, Utterance]] = {split: {} for split in SPLITS}
    shards = [(split, shard) for split in SPLITS for shard in range(len(data.shards[split]))]
    for split, shard in track(shards, "Exporting"):
        transcribed = data.read(split, shard)
        pairs = lattices.read(shard) if split == "train" else [None] * len(transcribed)
        for (utterance, features), pair in zip(transcribed, pairs, strict=True):
            stem = file_stem(utterance.id)
            file = f"{'feat' if pair else 'held_out'}/{stem}.mfc"
            if pair and not len(pair.numerator.source):
                skipped.append(Skipped(utterance.id, NO_NUMERATOR))
                continue
            if pair:
                # HTK has no empty lattice. The numerator twice has the posteriors of it once.
                others = pair.competitors if len(pair.competitors.source) else pair.numerator
                for side, lattice in ("num", pair.numerator), ("den", others):
                    path = out / "lat" / side / f"{stem}.lat.gz"
                    write_marked_slf(
                        path, lattice, words, htk.hmm_names, scales, file, side == "den", rate
                    )
            write_htk_features(out / file, features, htk.kind, rate)
            written[split][file] = utterance

    utterances = [each for files in written.values() for _, each in sorted(files.items())]
    write_mlf(out / "words.mlf", {each.id: each.words for each in utterances})
    speakers = (f"{file_stem(each.id)} {file_stem(each.speaker)}\n" for each in utterances)
    write_text(out / "utt2spk", "".join(speakers))
    for split, files in written.items():
        write_text(out / f"{split}.scp", "".join(f"{file}\n" for file in sorted(files)))
    kept = {each.id for each in utterances}
    unread = (each for each in data.corpus.dev + data.corpus.test if each.id not in kept)
    for each in (*skipped, *(Skipped(each.id, "it cannot be read") for each in unread)):
        logger.warning("left out %s", each)
