"""Word errors on the training data, by the three methods of Wegmann (2010), section 3."""

from collections.abc import Sequence
from pathlib import Path

from jaxmmi.models.acoustic import AcousticModel, stride_of
from jaxmmi.speech.hypotheses.base import Metrics
from jaxmmi.speech.hypotheses.lattice_maker import LatticeMaker, Rescorer
from jaxmmi.speech.lattices.determinise import word_graph
from jaxmmi.speech.lattices.lattice import Lattice, union
from jaxmmi.speech.lattices.paths import best_words
from jaxmmi.speech.packing.lattices import LatticePair
from jaxmmi.speech.runtime.shards import Shards, in_parallel
from jaxmmi.speech.scoring import count_errors, percent


class TrainingErrors:
    """Gives a model's error rates on some training `shards`, and each utterance's errors.

    Method A is a fresh recognition. B is the best path in the `first` model's lattices, and C the
    best after their phone boundaries are found again. Without lattices there is only A.
    """

    def __init__(
        self,
        maker: LatticeMaker,
        first: Shards[LatticePair] | None,
        shards: Sequence[int],
        folder: Path,
    ) -> None:
        self._maker, self._first, self._shards, self._folder = maker, first, shards, folder

    def __call__(self, model: AcousticModel) -> Metrics:
        maker, data, words = self._maker, self._maker.data, self._maker.data.lexicon.words
        scorer, rescorer = maker.scorer(model), None
        if self._first:
            where = self._folder, self._shards, stride_of(model.encoder)
            rescorer = Rescorer(data, "train", maker.tying.hmms, self._lattices, *where)

        def count(shard: int) -> list[dict[str, int]]:
            rows = []
            fixed, first = (rescorer(model, shard), self._lattices(shard)) if rescorer else ([], [])
            for index, (utterance, features) in enumerate(data.read("train", shard)):
                acoustics = scorer(features, utterance.speaker)
                found = {"a": maker.recognise(acoustics)}
                if rescorer:
                    graph = word_graph(first[index], maker.scales)
                    found |= {"b": fixed[index], "c": maker.recognise(acoustics, graph)}
                reference = [words[label] for label in data.labels(utterance.words)]
                rows.append({"words": len(reference)})
                for method, lattice in found.items():
                    heard = [words[label] for label in best_words(lattice, maker.scales)]
                    rows[-1][method] = count_errors(reference, heard)
            return rows

        rows = [row for part in in_parallel(count, self._shards) for row in part]
        columns = {name: [row[name] for row in rows] for name in rows[0]}
        rates = {
            f"train_wer_{method}": percent(sum(errors), sum(columns["words"]))
            for method, errors in columns.items()
            if method != "words"
        }
        return rates | {"train_errors": columns}

    def _lattices(self, shard: int) -> list[Lattice]:
        return [union(*pair) for pair in self._first.read(shard)] if self._first else []
