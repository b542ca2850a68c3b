"""A model from elsewhere, as if ML training had ended with it."""

from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxmmi.datasets.alignments import Aligned, AlignedShards, Aligner
from jaxmmi.datasets.numerators import aligned_states
from jaxmmi.formats.atomic import remove_folder
from jaxmmi.formats.versioned_json import read_json, write_json
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.tying import Tying
from jaxmmi.runtime.hosts import on_first_host, seen_by_all
from jaxmmi.training.loop import State
from jaxmmi.training.ml.structure import flat_start


def state_of(
    model: AcousticModel,
    tying: Tying,
    aligner: Aligner,
    folder: Path,
    variance_floor: Float[np.ndarray, " dim"] | float = 0.01,
) -> tuple[State, list[str]]:
    """Make a `State` for a model from elsewhere, and list the utterances that it cannot align.

    Args:
        model: For the features of the aligner's data.
        tying: Its HMMs.
        aligner: What aligns the training data, to count the states' occupancies.
        folder: For those counts. They are made only if it lacks them.
        variance_floor: Each feature's, or else a fraction of the data's variance.
    """
    data, states = aligner.data, model.emission.num_states
    if not isinstance(variance_floor, np.ndarray):
        variance_floor = flat_start(data, 1, variance_floor).variance_floor

    def count(aligned: list[Aligned]) -> np.ndarray:
        used = [aligned_states(each, tying, {}) for each in aligned]
        return np.bincount(np.concatenate(used), minlength=states)

    if not seen_by_all((path := folder / "counts.json").exists()):
        align = aligner.by(model, tying)
        shards = AlignedShards(data, folder / "work", len(data.shards["train"]), align)
        frames = np.sum(list(shards.summaries(count)), axis=0).tolist()
        on_first_host(write_json, path, {"frames": frames, "unaligned": shards.failed})
    on_first_host(remove_folder, folder / "work")
    counts = read_json(path)
    occupancy = np.array(counts["frames"], np.float32)
    return State(model, tying, variance_floor, occupancy), counts["unaligned"]
