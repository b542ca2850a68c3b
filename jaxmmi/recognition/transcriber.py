"""Recognition: the best words of an utterance of any length, with times and confidences."""

import numpy as np
from jaxtyping import Float

from jaxmmi.features.pauses import spans_with_pauses
from jaxmmi.language.grammar import follow
from jaxmmi.lattice.lattice import Lattice
from jaxmmi.lattice.paths import best_path, prune
from jaxmmi.lattice.word_posteriors import word_posteriors, words_on_path
from jaxmmi.recognition.recogniser import Recogniser
from jaxmmi.recognition.results import Transcription
from jaxmmi.recognition.windows import joined, search_in_windows
from jaxmmi.search.acoustics import Acoustics

_LONG_ARCS_PER_FRAME = 2  # the lattice of an hour then takes about 25 MB


def transcribe(
    system: Recogniser, features: Float[np.ndarray, "frames dim"], speaker: str
) -> Transcription:
    """The body of `System.transcribe`. Each window starts in the grammar state of the last word."""
    scales, state = system.scales, system.grammar.start

    def search(acoustics: Acoustics, goes_on: bool) -> Lattice:
        return system.searcher.lattice(acoustics, unfinished=True, start=state, goes_on=goes_on)

    words, spans, posteriors = [], [], []
    lattices: list[Lattice] = []
    scorer, stride = system.scorer(), system.stride
    kept = system.front_end.searched(features)
    for start, lattice, window in search_in_windows(
        system.tying, stride, features[kept], speaker, scorer, scales, search
    ):
        labels, frames = words_on_path(lattice, best_path(lattice, scales))
        words += [system.lexicon.words[label] for label in labels]
        spans.append(start + frames)
        posteriors.append(word_posteriors(window, scales, labels, frames))
        if lattice is not window:
            lattice = prune(lattice, scales, np.inf, _LONG_ARCS_PER_FRAME * int(lattice.time[-1]))
            for label in labels.tolist():
                state = int(follow(system.grammar, state, label)[0])
        if len(lattice.source) or not lattices:
            lattices.append(lattice)
    whole, searched = joined(lattices), kept[::stride] // stride
    time = np.append(searched, -(-len(features) // stride))[whole.time].astype(np.int32)
    return Transcription(
        words=words,
        times=system.seconds(spans_with_pauses(np.concatenate(spans), searched), len(features)),
        confidences=system.calibration(np.concatenate(posteriors)),
        lattice=whole._replace(time=time),
        duration=len(features) / system.front_end.frame_rate,
    )
