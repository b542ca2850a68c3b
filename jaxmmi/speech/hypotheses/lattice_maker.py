"""Making the training data's lattices, and giving lattices another model's acoustic scores."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmmi.arrays import NONE
from jaxmmi.denominators.denominator import Batch, folded
from jaxmmi.denominators.lattices import LatticeDenominator
from jaxmmi.inference.batch import PackedLattices
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.hmms import HmmSet, Tying
from jaxmmi.speech.datasets.dataset import Dataset
from jaxmmi.speech.language.grammar import Grammar, to_grammar, transcript_grammar, with_words
from jaxmmi.speech.language.ngram import NgramModel, estimate
from jaxmmi.speech.lattices.accuracy import count_word_arcs, oracle_errors
from jaxmmi.speech.lattices.compose import without_sentence
from jaxmmi.speech.lattices.lattice import NO_PATH, Lattice, Scales
from jaxmmi.speech.lattices.paths import best_words
from jaxmmi.speech.packing.lattices import LatticePair, merge_arcs, pack_lattices
from jaxmmi.speech.packing.stored_batches import BatchFiles, StoredBatches
from jaxmmi.speech.runtime.shards import Shards
from jaxmmi.speech.scoring import count_errors
from jaxmmi.speech.search.acoustics import Acoustics, Scorer
from jaxmmi.speech.search.network import Network, build_network
from jaxmmi.speech.search.searcher import Searcher
from jaxmmi.speech.search.tokens import Beams
from jaxmmi.speech.utterances import Utterance

Lattices = Callable[[int], list[Lattice]]
"""Gives the lattices of one shard of a split."""


@dataclass(frozen=True, eq=False)
class LatticeMaker:
    """Searches the training utterances. One language model scores the reference and the rest.

    Attributes:
        data: The utterances.
        tying: The models' HMMs.
        acoustic_scale: κ. The search weights the language model by 1 / κ.
        beams: The search's beam, its most active HMMs and its lattice beam. The defaults here are
            those of `jaxmmi train` for Gaussians and a small vocabulary.
        language_model: A model, which gains any training word that it lacks, or else the order of
            one to estimate from the transcripts.
        word_penalty: Added to the search's score for each word.
        max_arcs_per_frame: A lattice with more is pruned.
        numerator_beam: The beam for the reference, if that is wider than the other.
        short_pause: Whether the short pause may come between words.
    """

    data: Dataset
    tying: Tying
    acoustic_scale: float = 1 / 25
    beams: Beams = Beams(230.0, 2000, 160.0)  # noqa: RUF009
    language_model: NgramModel | int = 1
    word_penalty: float = 0.0
    max_arcs_per_frame: float = 30.0
    numerator_beam: float = 0.0
    short_pause: bool = True

    @property
    def scales(self) -> Scales:
        weight = 1 / self.acoustic_scale
        return Scales(weight, self.word_penalty, pronunciation=weight)

    @cached_property
    def grammar(self) -> Grammar:
        data, words = self.data, self.data.lexicon.words
        if isinstance(self.language_model, int):
            sentences = ([words[n] for n in data.labels(u.words)] for u in data.corpus.train)
            return to_grammar(estimate(sentences, self.language_model), words)
        model = with_words(self.language_model, [words[label] for label in data.training_words])
        return to_grammar(model, words)

    @cached_property
    def network(self) -> Network:
        words = np.unique(self.grammar.word).tolist()
        return build_network(self.data.lexicon, self.tying, words, self.short_pause)

    def searcher(self, beams: Beams, grammar: Grammar | None = None) -> Searcher:
        words, most = len(self.data.lexicon.words), self.max_arcs_per_frame
        return Searcher(self.network, words, self.scales, beams, grammar, most)

    @cached_property
    def _searchers(self) -> tuple[Searcher, Searcher]:
        """The searcher for recognition, and the one for the reference."""
        recogniser = self.searcher(self.beams, self.grammar)
        if self.numerator_beam <= self.beams.beam:
            return recogniser, recogniser
        return recogniser, self.searcher(self.beams._replace(beam=self.numerator_beam))

    def scorer(self, model: AcousticModel, on_demand: bool = True) -> Scorer:
        """Make a model's scorer.

        Call it before any thread searches, since it also builds what the threads will share.
        """
        _ = self._searchers
        return Scorer(model, self.tying.hmms, on_demand)

    def recognise(self, acoustics: Acoustics, within: Grammar | None = None) -> Lattice:
        return self._searchers[0].lattice(acoustics, within)

    def search(
        self, utterance: Utterance, acoustics: Acoustics, within: Grammar | None = None
    ) -> tuple[LatticePair, Lattice]:
        """Search an utterance. Give the pair to train on, and the lattice as it was recognised."""
        words = self.data.labels(utterance.words)
        recognised = self.recognise(acoustics, within)
        numerator = self._searchers[1].lattice(acoustics, transcript_grammar(words, self.grammar))
        return LatticePair(numerator, without_sentence(recognised, words)), recognised

    def write_all(self, folder: Path, model: AcousticModel) -> Shards[LatticePair]:
        """Write a pair of lattices for each training utterance, unless the folder has it.

        A lattice may have no path.
        """
        shards, count = Shards(folder, LatticePair), len(self.data.shards["train"])
        if not shards.missing(count):
            return shards
        scorer = self.scorer(model)

        def make(shard: int) -> None:
            pairs, failed = [], []
            numerators: Counter[str] = Counter()
            denominators: Counter[str] = Counter()
            for utterance, features in self.data.read("train", shard):
                pair, recognised = self.search(utterance, scorer(features, utterance.speaker))
                pairs.append(pair)
                if len(pair.numerator.source):
                    words = self.data.labels(utterance.words)
                    numerators.update(_measure(pair.numerator, words, self.scales))
                    denominators.update(_measure(recognised, words, self.scales))
                else:
                    failed.append(utterance.id)
            shards.write(
                shard, pairs, failed=failed, numerator=numerators, denominator=denominators
            )

        shards.complete(count, make, "Lattices")
        return shards


def _measure(lattice: Lattice, words: Int[np.ndarray, " n"], scales: Scales) -> dict[str, int]:
    errors = oracle_errors(lattice, words)
    return {
        "word_arcs": count_word_arcs(lattice),
        "words": len(words),
        "errors": errors,
        "best_errors": count_errors(
            *([*map(str, w)] for w in (words, best_words(lattice, scales)))
        ),
        "sentences": 1,
        "sentence_errors": errors > 0,
    }


def lattice_quality(notes: Sequence[dict[str, Any]]) -> dict[str, dict[str, float]]:
    """Measure the lattices' density and oracle error, as in Valtchev et al. (1997), Table 1.

    The denominator is as it was recognised, with nothing merged in.
    """
    quality = {}
    for side in ("numerator", "denominator"):
        total = sum((Counter(note[side]) for note in notes), Counter[str]())
        quality[side] = {
            "density": total["word_arcs"] / max(total["words"], 1),
            "oracle_wer": 100 * total["errors"] / max(total["words"], 1),
            "oracle_ser": 100 * total["sentence_errors"] / max(total["sentences"], 1),
        }
        if all("best_errors" in note[side] for note in notes if note[side]):  # older ones lack it
            quality[side]["best_wer"] = 100 * total["best_errors"] / max(total["words"], 1)
    return quality


class Rescorer:
    """Packs a split's lattices once, in `folder`, for any number of models with this `stride`."""

    def __init__(
        self,
        data: Dataset,
        split: str,
        hmms: HmmSet,
        lattices: Lattices,
        folder: Path,
        shards: Sequence[int] | None = None,
        stride: int = 1,
    ) -> None:
        files, self._lattices = BatchFiles(folder, LatticeDenominator(viterbi=True)), lattices
        shards = shards or range(len(data.shards[split]))

        def read(shard: int) -> list[tuple[Utterance, np.ndarray, Lattice]]:
            both = zip(data.read(split, shard), lattices(shard), strict=True)
            return [(utterance, features, lattice) for (utterance, features), lattice in both]

        def pack(usable: Sequence[tuple[Utterance, np.ndarray, Lattice]]) -> PackedLattices:
            features = [folded(features, stride) for _, features, _ in usable]
            pairs = [LatticePair(lattice, NO_PATH) for *_, lattice in usable]
            return pack_lattices(features, pairs, hmms, Scales(), 1.0)

        files.pack_shards(data.shards[split], read, pack, shards, stride, f"Packing {split}")
        self._batches = StoredBatches(files, shards)

    def __call__(self, model: AcousticModel, shard: int) -> list[Lattice]:
        scores = np.asarray(_phone_arc_scores(model, self._batches.read(shard, tight=True)))
        first, rescored = 1, []
        for lattice in self._lattices(shard):
            arcs, which = merge_arcs([lattice])
            acoustic = scores[np.where(which == NONE, 0, which + first)]
            rescored.append(lattice._replace(acoustic=acoustic))
            first += len(arcs.hmm)
        return rescored


@eqx.filter_jit
def _phone_arc_scores(model: AcousticModel, batch: Batch) -> Float[Array, " phone_arcs"]:
    packed = batch.encoded(model.encoder).packed
    return LatticeDenominator(viterbi=True).acoustic_scores(model.prepared(), packed)[0]
