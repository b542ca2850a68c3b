"""Criteria and statistics by listing every path and state sequence, in double precision."""

import equinox as eqx
import jax
import numpy as np
from scipy.special import logsumexp, softmax
from tiny_lattices import all_paths, path_words, random_lattice
from tiny_models import HMMS, component_scores, random_frames, state_scores, state_sequences

from jaxmmi.arrays import NONE
from jaxmmi.criteria.criterion import Criterion
from jaxmmi.denominators.denominator import Denominator, values_of
from jaxmmi.denominators.lattices import LatticeDenominator
from jaxmmi.inference.batch import padded
from jaxmmi.speech.language.grammar import transcript_grammar
from jaxmmi.speech.lattices.compose import rescore, without_sentence
from jaxmmi.speech.lattices.lattice import Scales, graph_scores
from jaxmmi.speech.packing.lattices import LatticePair, by_phone_arc, pack_lattices

KAPPA, SCALES = 0.4, Scales(2.5, -1.0, 1.5)


class Case(eqx.Module):
    """A criterion and a denominator. Called on packed arrays, it gives the objective."""

    criterion: Criterion
    denominator: Denominator

    def __call__(self, model, packed):
        packed = jax.tree.map(jax.numpy.asarray, packed)
        totals = self.denominator.totals(model.prepared(), packed, self.criterion)
        return values_of(self.criterion, *totals).sum()

    def statistics(self, model, packed, transitions):
        return self.denominator.accumulate(model, packed, self.criterion, transitions)


def lattice_case(criterion, **options):
    options = {"negligible": 0.0, "accuracies": ("made up",)} | options
    return Case(criterion, LatticeDenominator(KAPPA, **options))


def random_utterance(seed):
    """Frames, and a lattice split into one of its sentences and all the others."""
    lattice = random_lattice(seed, boundaries=3, min_frames=3)
    # An HMM with loops has too many state sequences to list over more than a few frames.
    long = lattice.time[lattice.target] - lattice.time[lattice.source] > 7
    lattice = lattice._replace(hmm=np.where(long & (lattice.hmm == 0), 1, lattice.hmm))
    words = np.array(path_words(lattice, all_paths(lattice)[0]), np.int32)
    pair = LatticePair(
        rescore(lattice, transcript_grammar(words)), without_sentence(lattice, words)
    )
    return random_frames(seed, lattice.time[-1]), pair


def accuracy_of(start, end, hmm):
    return np.cos(start + 2.0 * end + 3.0 * hmm)


def packed(utterances):
    """Always of one shape, so that a test compiles once for all its examples."""
    frames, pairs = zip(*utterances, strict=True)
    accuracy = by_phone_arc(lambda arcs, _: (accuracy_of(*arcs), 1.0))
    batch = pack_lattices(frames, pairs, HMMS, SCALES, KAPPA, [accuracy])
    return padded(batch, [*[8] * 7, *[128] * 4, *[32] * 9, 256, 8, 8, 0, 0])


@eqx.filter_jit
def statistics(objective, model, batch):
    return objective.statistics(model.prepared(), batch, transitions=True)


class Enumerated:
    """One utterance's paths: each one's score, accuracy, and expected counts."""

    def __init__(self, objective, model, frames, pair):
        self.objective, self.model, self.frames = objective, model, frames
        self.emitted = state_scores(model, frames)
        self.shares = softmax(component_scores(model, frames), axis=-1)
        self.segments = {}
        paths = [self.path(lattice, path) for lattice in pair for path in all_paths(lattice)]
        score, self.accuracy, self.sums, self.moves = map(np.array, zip(*paths, strict=True))
        criterion = objective.criterion
        self.score = criterion.exponent * (score - criterion.boost * self.accuracy)
        self.spoken = np.arange(len(paths)) < len(all_paths(pair.numerator))
        self.numerator, self.denominator = logsumexp(self.score[self.spoken]), logsumexp(self.score)
        self.competitors = logsumexp(np.where(self.spoken, -np.inf, self.score))
        self.expected_accuracy = softmax(self.score) @ self.accuracy

    def counts(self, among):
        posterior = softmax(np.where(among, self.score, -np.inf))
        return np.tensordot(posterior, self.sums, 1), np.tensordot(posterior, self.moves, 1)

    def path(self, lattice, arcs):
        real = [arc for arc in arcs if lattice.hmm[arc] != NONE]
        times = lattice.time[lattice.source], lattice.time[lattice.target]
        keys = [(times[0][arc], times[1][arc], lattice.hmm[arc]) for arc in real]
        for key in set(keys) - set(self.segments):
            self.segments[key] = self.segment(*key)
        score, *rest = map(sum, zip(*(self.segments[key] for key in keys), strict=True))
        return score + KAPPA * graph_scores(lattice, SCALES)[arcs].sum(), *rest

    def segment(self, start, end, hmm):
        ways = state_sequences(self.model, HMMS, hmm, self.emitted[start:end])
        ways = [max(ways)] if self.objective.denominator.viterbi else ways
        early, late = (KAPPA, 1) if self.objective.denominator.scale_frames else (1, KAPPA)
        scores = early * np.array([score for score, _ in ways])
        occupancy, moves = np.zeros(self.emitted.shape), np.zeros(self.model.transitions.shape)
        for posterior, (_, rows) in zip(softmax(scores), ways, strict=True):
            occupancy[np.arange(start, end), HMMS.states[hmm, np.array(rows[1:-1]) - 1]] += (
                posterior
            )
            np.add.at(moves[HMMS.transition[hmm]], (rows[:-1], rows[1:]), posterior)
        powers = np.hstack([np.ones((len(self.frames), 1)), self.frames, self.frames**2])
        sums = np.einsum("ts,tsm,tk->smk", occupancy, self.shares, powers)
        return late * logsumexp(scores), accuracy_of(start, end, hmm), sums, moves
