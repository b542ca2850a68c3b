"""Forward-backward over state graphs, against enumeration and finite differences."""

from itertools import pairwise

import equinox as eqx
import jax
import numpy as np
import pytest
from enumeration import Case
from scipy.special import expit, logsumexp
from tiny_graphs import (
    GRAMMAR,
    LEXICON,
    MODEL,
    SCALES,
    STATES,
    TYING,
    Listed,
    dense_total,
    network,
    unfolder,
)
from tiny_lattices import all_paths
from tiny_models import random_frames

from jaxmmi.arrays import NONE
from jaxmmi.criteria.classification_error import MCE
from jaxmmi.criteria.expected_accuracy import ExpectedAccuracy
from jaxmmi.denominators.graphs import GraphDenominator
from jaxmmi.inference.arc_rows import groups_of
from jaxmmi.inference.batch import stack
from jaxmmi.inference.graph_sums import with_gathers
from jaxmmi.speech.language.grammar import all_but, transcript_grammar
from jaxmmi.speech.lattices.lattice import graph_scores
from jaxmmi.speech.lattices.looped import (
    LoopedLattice,
    PronunciationLabels,
    loop,
    looped_grammar,
    pronunciations_as_words,
)
from jaxmmi.speech.lattices.paths import prune
from jaxmmi.speech.packing.graphs import GraphExample, emission_states, pack_graphs, shared_graph
from jaxmmi.speech.search.acoustics import Scorer
from jaxmmi.speech.search.searcher import Searcher
from jaxmmi.speech.search.tokens import Beams
from jaxmmi.speech.search.unfold import GraphTooLarge

# The shared graph runs in probabilities at the flat scale, and an utterance's own in logarithms.
FLAT, SHARP, BOOST = 0.1, 1.0, 0.3
OWN = Case(MCE(0.5), GraphDenominator(SHARP, negligible=0.0))
UTTERANCES = [(random_frames(n, 9 - n), words) for n, words in enumerate([(0, 2), (2,), ()])]
ALIGNED = np.arange(1000) * 5 % STATES
APART, WORD_OF = pronunciations_as_words(LEXICON)

jit = eqx.filter_jit(compiler_options={"xla_backend_optimization_level": 0})
statistics = jit(lambda case, batch: case.statistics(MODEL.prepared(), batch, transitions=True))
gradient = jit(lambda case, batch: jax.grad(case)(MODEL, batch))


@pytest.fixture(scope="module")
def whole():
    return unfolder(FLAT)(GRAMMAR)


@pytest.fixture(scope="module")
def shared_case(whole):
    options = {"shared": shared_graph(whole), "units": np.arange(STATES), "negligible": 0.0}
    return Case(
        ExpectedAccuracy(boost=BOOST),
        GraphDenominator(FLAT, accuracies=("state_frames",), **options),
    )


def packed(utterances, competitors=None, whole=None):
    """Always of one shape, so that each objective compiles once."""
    unfold, spoken = unfolder(FLAT if whole else SHARP), []
    for frames, words in utterances:
        graphs = [unfold(transcript_grammar(words, GRAMMAR))]
        graphs += [competitors(all_but(GRAMMAR, words))] if competitors else []
        spoken.append(GraphExample(frames, graphs, ALIGNED[: len(frames)]))
    batch = pack_graphs(spoken, whole and emission_states(whole))
    room = jax.tree.map(lambda _: 128, batch)._replace(own=jax.tree.map(lambda _: 1536, batch.own))
    return jax.tree.map(lambda array: array[0], stack([batch], 1, jax.tree.leaves(room)))


def totals(outcome, field):
    return (getattr(outcome.totals, field) + outcome.totals.offset)[outcome.found]


def listed_mce(model):
    value = 0
    for frames, spoken in UTTERANCES:
        truth = Listed(model, frames, SHARP, ALIGNED)
        right = truth.sums(lambda _, words, spoken=spoken: words == spoken)[0]
        wrong = truth.sums(lambda _, words, spoken=spoken: words != spoken)[0]
        value -= expit(wrong - right)
    return value


def listed_accuracy(model):
    return sum(Listed(model, frames, FLAT, ALIGNED, BOOST).sums()[1] for frames, _ in UTTERANCES)


def slope_along(direction, function):
    def moved(step):
        return jax.tree.map(lambda a, b: a.astype(float) + step * b, MODEL, direction)

    return (function(moved(1e-5)) - function(moved(-1e-5))) / 2e-5


def test_the_whole_graph_equals_enumeration(shared_case, whole):
    outcome = statistics(shared_case, packed(UTTERANCES, whole=whole))[1]
    truths = [Listed(MODEL, frames, FLAT, ALIGNED, BOOST) for frames, _ in UTTERANCES]
    spoken = [
        truth.sums(lambda _, words, said=said: words == said)[0]
        for truth, (_, said) in zip(truths, UTTERANCES, strict=True)
    ]
    total, accuracy = np.transpose([truth.sums() for truth in truths])
    assert totals(outcome, "numerator") == pytest.approx(spoken, abs=1e-4)
    assert totals(outcome, "denominator") == pytest.approx(total, abs=1e-4)
    assert outcome.value[1:4] == pytest.approx(accuracy, abs=1e-4)


def test_the_graph_less_the_spoken_words_equals_enumeration():
    outcome = statistics(OWN, packed(UTTERANCES, unfolder(SHARP)))[1]
    assert outcome.value.sum() == pytest.approx(listed_mce(MODEL), abs=1e-5)


def random_direction():
    random = np.random.default_rng(1)
    direction = jax.tree.map(lambda array: array * random.normal(size=array.shape), MODEL)
    direction.transitions[:, 0] = 0  # a graph holds the ways into an HMM fixed
    return direction


def dot(first, second):
    return sum(jax.tree.leaves(jax.tree.map(np.vdot, first, second)))


def test_the_gradient_equals_finite_differences():
    direction, slopes = random_direction(), gradient(OWN, packed(UTTERANCES, unfolder(SHARP)))
    assert dot(slopes, direction) == pytest.approx(slope_along(direction, listed_mce), rel=1e-3)


@pytest.mark.parametrize("shares", [False, True])
def test_first_and_second_derivatives_along_a_direction(shares, shared_case, whole):
    case, listed = (shared_case, listed_accuracy) if shares else (OWN, listed_mce)
    batch = packed(UTTERANCES, whole=whole) if shares else packed(UTTERANCES, unfolder(SHARP))
    direction = random_direction()

    def moved(step):
        return jax.tree.map(lambda a, b: a + step * b, MODEL, direction)

    def value(step):
        return case(moved(step), batch)

    # One case takes its first derivative in forward mode, and the other in reverse mode.
    slope = jax.jacfwd(value) if shares else jax.grad(value)
    first, second = jit(lambda at: jax.jvp(slope, (at,), (1.0,)))(0.0)
    below, at, above = (listed(moved(step)) for step in (-1e-3, 0.0, 1e-3))
    assert first == pytest.approx((above - below) / 2e-3, rel=2e-3)
    assert second == pytest.approx((above - 2 * at + below) / 1e-6, rel=2e-3)


@pytest.mark.parametrize("shares", [False, True])
def test_statistics_give_the_gradient_that_differences_do(shares, shared_case, whole):
    case, listed = (shared_case, listed_accuracy) if shares else (OWN, listed_mce)
    batch = packed(UTTERANCES, whole=whole) if shares else packed(UTTERANCES, unfolder(SHARP))
    counts, direction = statistics(case, batch)[0], random_direction()
    natural = jax.jit(lambda way: jax.jvp(lambda model: model.prepared(), (MODEL,), (way,))[1])
    slopes = jax.tree.map(
        lambda sets: case.denominator.acoustic_scale * (sets[0] - sets[1]), counts
    )
    expected = slope_along(direction, listed)
    assert dot(slopes, natural(direction)) == pytest.approx(expected, rel=1e-3)


def test_long_utterances_outliers_and_the_ends_of_blocks(shared_case, whole):
    lengths = [31, 32, 33, 64, 1000, 95, 40, 70, 12, 50]
    utterances = [(random_frames(n, length), (n % 3, 2)) for n, length in enumerate(lengths)]
    # Frames on which one state is far ahead of the others, as on digital silence.
    utterances[5][0][[0, 50]] = 150
    batch = packed(utterances, whole=whole)
    # With one unit every frame is right, so all paths are boosted alike and none is preferred.
    case = eqx.tree_at(lambda case: case.denominator.units, shared_case, np.zeros(STATES, int))
    expected = [dense_total(whole, MODEL, x, FLAT) - BOOST * len(x) for x, _ in utterances]
    counts, outcome = statistics(case, batch)
    assert totals(outcome, "denominator") == pytest.approx(expected, rel=1e-5, abs=1e-4)
    counts = counts.emission.parameters[..., 0].sum(axis=(1, 2))
    assert counts == pytest.approx([0, 0, sum(lengths)], rel=1e-4, abs=0.05)


def test_an_accelerators_gathers_and_joined_lanes_give_each_batchs_statistics(shared_case, whole):
    long = [(random_frames(n, length), (n % 3, 2)) for n, length in enumerate([1000, 32, 95])]
    long[2][0][[0, 50]] = 150
    batches = [packed(each, whole=whole) for each in (UTTERANCES, long)]
    batches.insert(1, jax.tree.map(np.zeros_like, batches[0]))
    gathering = with_gathers(shared_case.denominator.shared.graph)
    case = eqx.tree_at(lambda case: case.denominator.shared, shared_case, gathering)
    together = jit(jax.vmap(lambda batch: case.statistics(MODEL.prepared(), batch, True)))
    counts, outcome = together(jax.tree.map(lambda *each: np.stack(each), *batches))
    for number, batch in enumerate(batches):
        alone = statistics(shared_case, batch)
        pairs = (counts, outcome.value, outcome.found), (alone[0], alone[1].value, alone[1].found)
        for ours, theirs in zip(*map(jax.tree.leaves, pairs), strict=True):
            np.testing.assert_allclose(ours[number], theirs, atol=1e-3 * np.abs(theirs).max())


def test_shard_map_accepts_the_loops(shared_case, whole):
    def value(batch):
        return jax.value_and_grad(shared_case)(MODEL, batch)[0][None]

    mesh, split = jax.sharding.Mesh(jax.devices()[:1], "d"), jax.sharding.PartitionSpec("d")
    mapped = jax.shard_map(value, mesh=mesh, in_specs=split, out_specs=split)
    assert jax.eval_shape(mapped, packed(UTTERANCES, whole=whole)).shape == (1,)


@pytest.mark.parametrize("sizes", [[0, 1, 1], [0, 4, 0, 5, 1, 32, 33, 600, 2, 9000, 0]])
def test_sums_by_gathers_hold_each_term_once(sizes):
    random = np.random.default_rng(0)
    group = np.r_[0, random.permutation(np.repeat(np.arange(len(sizes)), sizes))]
    terms = np.r_[0, random.integers(1, 1000, len(group) - 1)]
    sums = jit(lambda groups, terms: groups.sums(terms)(...))(groups_of(group, len(sizes)), terms)
    assert sums.tolist() == np.bincount(group, terms, len(sizes)).tolist()


def test_an_utterance_with_no_path_adds_nothing():
    short = (random_frames(0, 4), (0, 1))
    alone = statistics(OWN, packed(UTTERANCES[:1], unfolder(SHARP)))[0]
    counts, outcome = statistics(OWN, packed([UTTERANCES[0], short], unfolder(SHARP)))
    assert outcome.found[:3].tolist() == [False, True, False]
    np.testing.assert_allclose(counts.emission.parameters, alone.emission.parameters, atol=1e-6)


def looped_total(looped, utterance, field):
    def competitors(grammar):
        return unfolder(SHARP, APART)(looped_grammar(looped, WORD_OF, grammar))

    return totals(statistics(OWN, packed([utterance], competitors))[1], field)[0]


def test_a_looped_lattice_equals_enumeration_over_its_unrolled_paths():
    pairs = [(NONE, 0), (NONE, 3), (0, NONE), (0, 0), (0, 3), (1, 2), (3, NONE), (3, 0), (3, 1)]
    looped = LoopedLattice(*np.array(pairs, np.int32).T.copy(), np.zeros(len(pairs)))
    frames, spoken = UTTERANCES[0]

    def competes(labels, words):
        return words != spoken and set(pairwise([NONE, *labels, NONE])) <= set(pairs)

    expected = Listed(MODEL, frames, SHARP, ALIGNED).sums(competes)[0]
    assert looped_total(looped, UTTERANCES[0], "competitors") == pytest.approx(expected, abs=1e-4)


def test_a_lattice_approaches_the_whole_graph_as_its_beam_widens():
    frames, spoken = random_frames(3, 7), (0,)
    truth, exact = Listed(MODEL, frames, SHARP, ALIGNED), Beams(np.inf, 10**6, np.inf)
    searcher = Searcher(network(), len(LEXICON.words), SCALES, exact, GRAMMAR)
    widest = searcher.lattice(Scorer(MODEL, TYING.hmms, on_demand=True)(frames))
    whole = truth.sums()[0]

    def marked_total(lattice):
        arcs = zip(lattice.hmm, *lattice.time[[lattice.source, lattice.target]], strict=True)
        scores = [0 if arc[0] == NONE else np.log(truth.segment(*arc)[0]) for arc in arcs]
        scores += graph_scores(lattice, SCALES)
        return logsumexp([scores[path].sum() for path in all_paths(lattice)])

    beams, by_pronunciation = (0, 2, 4, np.inf), PronunciationLabels(LEXICON, TYING.hmms)(widest)
    marked = [whole - marked_total(prune(widest, SCALES, beam)) for beam in beams]
    looped = [
        whole - looped_total(loop(by_pronunciation, SCALES, beam), (frames, spoken), "denominator")
        for beam in beams
    ]
    # Phone marks keep one segmentation of each sentence, so they never quite get there.
    assert (np.diff(marked) < 0).all() and 0 < marked[-1] < marked[0] / 2
    assert (np.diff(looped) <= 0).all() and abs(looped[-1]) < 1e-4 < looped[1]


def test_a_graph_that_is_too_large_gives_its_size(whole):
    states = len(whole.state) - 2
    with pytest.raises(GraphTooLarge, match=f"{states} states and {len(whole.source)} arcs"):
        unfolder(FLAT)(GRAMMAR, states - 1)
