"""A dataset's speech as filterbank energies, for a network that learns from its alignments."""

from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxmmi.speech.datasets.dataset import Dataset
from jaxmmi.speech.datasets.features import CepstrumStore, Features, Joined, fit_front_end
from jaxmmi.speech.features.front_end import FBANK, FrontEnd
from jaxmmi.speech.features.projection import NO_PROJECTION
from jaxmmi.speech.files import remove_folder
from jaxmmi.speech.runtime.hosts import on_first_host
from jaxmmi.speech.runtime.shards import Shards
from jaxmmi.speech.utterances import SPLITS


def filterbank_dataset(data: Dataset, cepstra: CepstrumStore, folder: Path) -> Dataset:
    """Give the same shards as filterbank energies, and write whichever the folder lacks.

    The training utterances keep the very frames that they have in `data`, so its alignments fit.

    Args:
        data: From `make_dataset`. Its projection and transforms are left behind.
        cepstra: Those that it was made from.
        folder: The caller must give another when anything else changes.
    """
    splits = [getattr(data.corpus, split) for split in SPLITS]
    theirs = data.projected(NO_PROJECTION).front_end
    front_ends = Shards(folder, FrontEnd)
    stored = {split: Shards(folder / split, Joined) for split in SPLITS}
    if front_ends.missing(1) or any(stored[x].missing(len(data.shards[x])) for x in SPLITS):
        heard = [each for each in chain(*splits) if each.id in cepstra.frames]
        store = CepstrumStore(folder / "work", heard, theirs.sample_rate, FBANK)
        levels_pauses = bool(theirs.silence.size)
        front_end = fit_front_end(store, data.corpus.train, theirs.prior_frames, levels_pauses)
        energies, aligned = Features(store, front_end, splits), Features(cepstra, theirs, splits)

        def write(split: str, shard: int) -> None:
            parts = []
            for utterance in data.shards[split][shard]:
                frames = energies(utterance)
                parts.append(
                    frames[theirs.searched(aligned(utterance) if split == "train" else frames)]
                )
            ends = np.cumsum([len(part) for part in parts])
            stored[split].write(shard, [Joined(np.vstack(parts), ends)])

        for split in SPLITS:
            stored[split].complete(len(data.shards[split]), partial(write, split), "Shards")
        on_first_host(front_ends.write, 0, [front_end])
    on_first_host(remove_folder, folder / "work")

    def unprojected(split: str, shard: int) -> list[Float[np.ndarray, "frames dim"]]:
        ((joined, ends),) = stored[split].read(shard)
        return np.split(joined, ends[:-1])

    return replace(data, front_end=front_ends.read(0)[0], unprojected=unprojected, transforms={})
