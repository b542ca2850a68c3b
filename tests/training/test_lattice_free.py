"""The phone n-gram's graphs and a network's chunks, against enumeration."""

from itertools import product
from types import SimpleNamespace

import equinox as eqx
import jax
import numpy as np
import optax
import pytest
from scipy.special import logsumexp

import jaxmmi
from jaxmmi import criteria, updates
from jaxmmi.arrays import NONE
from jaxmmi.models.acoustic import encode
from jaxmmi.models.hmms import initial_transitions, tie
from jaxmmi.models.tdnn import OutputLayer, make_tdnn
from jaxmmi.speech.datasets.alignments import Aligned
from jaxmmi.speech.features.cepstra import fbank
from jaxmmi.speech.hypotheses.chunks import (
    ChunkedSpeech,
    ChunkOptions,
    _Perturbation,
    left_biphones,
)
from jaxmmi.speech.hypotheses.lattice_free import as_hmm_graph, hmm_ngram
from jaxmmi.speech.packing.state_graph import with_states
from jaxmmi.speech.runtime.checkpoints import named_arrays
from jaxmmi.speech.search.alignment import Alignment
from jaxmmi.speech.training.network import (
    ChunkLoss,
    _by_device,
    network_step,
    phone_chain,
    phone_scores,
)

PHONES = 3
RANDOM = np.random.default_rng(0)
SPOKEN = [[0, *RANDOM.integers(1, PHONES, RANDOM.integers(1, 7)), 0] for _ in range(12)]
BIPHONES = tie(np.arange(PHONES**2 * 2).reshape(PHONES, PHONES, 1, 1, 2))
TRIPHONES = tie(np.arange(PHONES**3 * 3).reshape(PHONES, PHONES, PHONES, 1, 3))


def contexts(phones):
    return np.c_[[0, *phones[:-1]], phones, [*phones[1:], 0], np.zeros(len(phones), int)]


def sentences(ngram, most):
    """The log-weight of each HMM sequence of up to so many HMMs."""
    found, paths = {}, [((), 0, 0.0)]
    for _ in range(most):
        paths = [
            ((*hmms, ngram.hmm[arc]), ngram.target[arc], weight + ngram.weight[arc])
            for hmms, state, weight in paths
            for arc in np.flatnonzero(ngram.source == state)
        ]
        for hmms, state, weight in paths:
            if ngram.final[state] > -np.inf:
                assert hmms not in found
                found[hmms] = weight + ngram.final[state]
    return found


@pytest.mark.parametrize("tying", [BIPHONES, TRIPHONES], ids=["biphones", "triphones"])
def test_the_hmm_ngram_is_the_phone_ngram_in_context(tying):
    ngram, paths = hmm_ngram([tying.lookup(contexts(each)) for each in SPOKEN], tying, 3, 100)
    *columns, final = jaxmmi.phone_ngram(SPOKEN, 3, 100, back_off=0).acceptor
    arcs, expected = {(a, x): (b, y) for a, b, x, y in zip(*columns, strict=True)}, {}
    for said in (each for count in range(1, 7) for each in product(range(PHONES), repeat=count)):
        state, weight = 0, 0.0
        for phone in said:
            state, step = arcs.get((state, phone), (0, -np.inf))
            weight += step
        if weight + final[state] > -np.inf:
            expected[tuple(tying.lookup(contexts(said)))] = weight + final[state]
    assert len(expected) > 10 and sentences(ngram, 6) == pytest.approx(expected)
    for said, path in zip(SPOKEN, paths, strict=True):
        ((hmms, weight),) = sentences(ngram.along(path), 8).items()
        assert tying.hmms.phone[list(hmms)].tolist() == said
        assert len(said) > 6 or weight == pytest.approx(expected[hmms])


def test_its_graph_of_states_has_a_total_probability_of_one():
    ngram, _ = hmm_ngram([TRIPHONES.lookup(contexts(each)) for each in SPOKEN], TRIPHONES, 2, 100)
    transitions = initial_transitions(PHONES)
    graph = with_states(as_hmm_graph(ngram), TRIPHONES.hmms, transitions)
    table = np.r_[1, transitions.ravel()[1:]]
    steps = np.diag(np.where(graph.state >= 0, table[graph.self_loop], 0)).astype(float)
    np.add.at(steps, (graph.source, graph.target), np.exp(graph.weight) * table[graph.transition])
    assert np.linalg.inv(np.eye(len(steps)) - steps)[0, 1] == pytest.approx(1, abs=1e-5)


def speech(**options):
    """Each frame's feature is its phone."""
    random, found = np.random.default_rng(1), []
    for number, said in enumerate(SPOKEN):
        duration = random.integers(3, 12, len(said))
        features = np.float32(np.repeat(said, duration))[:, None]
        utterance = SimpleNamespace(id=str(number), speaker="")
        found.append(Aligned(utterance, features, Alignment(contexts(said), duration, None)))
    shards = SimpleNamespace(count=2, read=lambda shard: found[shard::2])
    return ChunkedSpeech(shards, BIPHONES, 3, None, ChunkOptions(minibatch=4, **options), order=3)


class EveryThird(jaxmmi.Encoder):
    stride = 3

    def __call__(self, features, length, speaker, key):
        return features[::3]


def test_a_numerator_is_its_phones_near_their_times_and_part_of_the_denominator():
    data = speech(frames=21, stretch=0.3)
    chunks = jax.tree.map(
        np.concatenate, data.cut([0, 1], [0]), is_leaf=lambda x: hasattr(x, "shape")
    )
    lengths = -(-chunks.frames // 3)
    scores = np.float32(RANDOM.normal(size=(len(lengths), 7, 2 * PHONES**2)))
    expected = []
    for chunk, own, length in zip(zip(*chunks, strict=True), scores, lengths, strict=True):
        *_, states, weight, earliest, latest, _ = chunk
        totals, time = [], np.arange(length)
        for advances in product((0, 1), repeat=length - 1):
            enters = np.array([1, *advances])
            phone = np.cumsum(enters) - 1
            if ((earliest[phone] <= time) & (time < latest[phone])).all():
                totals.append(own[time, states[phone, 1 - enters]].sum() + weight[phone] @ enters)
        expected.append(logsumexp(totals))
    found = jaxmmi.log_total(jax.jit(phone_scores)(scores, chunks), lengths, phone_chain(chunks))
    np.testing.assert_allclose(found, expected, atol=1e-4)

    # The same scores from a network: its first head copies them, and its second is uniform.
    states = scores.shape[2]
    layer = OutputLayer(
        np.float32([np.eye(states), np.zeros((states, states))]), np.zeros((2, states, 1), "f")
    )
    model, keys = jaxmmi.AcousticModel(layer, None, EveryThird()), jax.random.key(0)
    given = chunks._replace(features=scores.repeat(3, axis=1))
    loss, terms = eqx.filter_jit(ChunkLoss(data.denominator, None, 0.0, 0.1, 0.01))(
        model, given, keys
    )
    mmi = sum(expected) - jaxmmi.log_total(scores, lengths, data.denominator).sum()
    entropy = lengths.sum() * np.log(states)
    squares = (scores**2)[np.arange(7) < lengths[:, None]].sum()
    np.testing.assert_allclose(terms, [mmi, entropy, lengths.sum(), 0], rtol=1e-4)
    np.testing.assert_allclose(loss, -mmi + 0.1 * entropy + 0.005 * squares, rtol=1e-4)

    # With no scores, paths have their probabilities. The graph gives the aligned one the same.
    graph = data.denominator
    for states, weight, aligned, length in zip(*chunks[3:5], chunks.aligned, lengths, strict=True):
        alpha = np.eye(graph.num_states)[0]
        for label in aligned[:length]:
            arriving = alpha[graph.source] * np.exp(graph.weight) * (graph.label == label)
            alpha = np.bincount(graph.target, arriving, graph.num_states)
        entered = (aligned[:length] % 2 == 0).sum()
        assert aligned[0] == states[0, 0]
        assert weight[:entered].sum() <= np.log(alpha @ np.exp(graph.final)) + 1e-5
        assert (alpha > 0).any()


def test_chunks_carry_their_own_frames_phones_and_cover_the_speech():
    data = speech(frames=12, stretch=0.1)
    chunks = data.cut([0, 1], [0])
    total = sum(len(each.features) for shard in (0, 1) for each in data.aligned.read(shard))
    assert chunks.frames.sum() == pytest.approx(total, rel=0.1)
    phones = BIPHONES.hmms.state_phones(2 * PHONES**2)[chunks.aligned]
    real = 3 * np.arange(4) + 1 < chunks.frames[..., None]
    assert (phones == chunks.features[:, :, 1::3, 0])[real].mean() > 0.8
    np.testing.assert_equal(tuple(data.cut([0, 1], [0])), tuple(chunks))
    assert not np.array_equal(data.cut([0, 1], [1]).features, chunks.features)


def test_a_spectrum_follows_its_tempo_and_masks_hide_their_share():
    tone = fbank(0.1 * np.sin(2 * np.pi * 2000 * np.arange(800) / 16000), 16000)[0]
    chunks, tempo = np.tile(tone, (200, 140, 1)), np.linspace(0.8, 1.2, 200)

    def perturbed(**options):
        options = ChunkOptions(filterbank_rate=16000, warp=0, **options)
        return _Perturbation(options, np.eye(41))(chunks, tempo, np.random.default_rng(0))

    played = [fbank(np.sin(np.pi / 4 * each * np.arange(400)), 16000).argmax() for each in tempo]
    assert np.abs(perturbed(masks=0)[:, 0].argmax(axis=1) - played).mean() < 0.3 < np.std(played)
    hidden = perturbed(masks=0.2) == 0
    assert hidden.all(axis=1).mean() == pytest.approx(0.2, rel=0.2)
    assert hidden.all(axis=2).mean() == pytest.approx(0.1, rel=0.2)


def test_the_noise_on_a_spectrum_has_its_covariance():
    frames = RANDOM.normal(size=(3000, 1, 40)).cumsum(axis=2) + 5
    extended = np.c_[frames[:, 0], np.ones(len(frames))]
    options = ChunkOptions(noise=0.5, filterbank_rate=16000, warp=0, masks=0)
    perturb = _Perturbation(options, extended.T @ extended / len(frames))
    added = (perturb(frames, np.ones(len(frames)), RANDOM) - frames)[:, 0]
    expected = 0.25 * np.cov(frames[:, 0].T)
    np.testing.assert_allclose(added.T @ added / len(added), expected, atol=0.1 * expected.max())


def test_a_short_pause_becomes_silence_or_goes_to_the_phone_before_it():
    context = np.array([[0, 1, 2, 0], [NONE] * 4, [1, 2, 1, 0], [NONE] * 4, [2, 1, 0, 0]])
    found, starts = left_biphones(Alignment(context, np.array([4, 1, 5, 9, 3]), None))
    assert found[:, :2].tolist() == [[0, 1], [1, 2], [2, 0], [0, 1]]
    assert starts.tolist() == [0, 5, 10, 19]


def test_three_devices_share_a_minibatch_of_four_with_each_chunk_once():
    chunks = speech(frames=12).cut([0, 1], [0], 2)
    shares = list(_by_device(chunks, jax.random.key(0), 0, 3))
    assert len(shares) == 2
    for step, (share, numbers, _) in enumerate(shares):
        real = share.frames > 0
        assert share.frames.shape == (3, 2) and numbers[real].tolist() == [
            *range(4 * step, 4 * step + 4)
        ]
        np.testing.assert_equal(share.features[real], chunks.features[step])


def test_a_rules_optimisers_train_their_own_parts_and_keep_the_names_of_their_state():
    network = make_tdnn(np.ones(2), np.ones(2), width=4, layers=0)
    model = jaxmmi.AcousticModel(OutputLayer.zeros(3, 2), initial_transitions(1), network)
    rule = updates.chain(
        updates.from_optax(optax.sgd(0.5, momentum=0.9), parts="e"),
        updates.from_optax(optax.sgd(0.25), parts="mvw"),
    )
    trainer = network_step(criteria.mmi(), rule)
    state, parameters = trainer.init(model), trainer.parameters(model)
    assert named_arrays(state).keys() == named_arrays(rule.init(model)).keys() != set()
    steps, _ = trainer.optimiser.update(jax.tree.map(np.ones_like, parameters), state, parameters)
    assert (steps["encoder"].first == -0.5).all() and (steps["emission"].bias == -0.25).all()
    assert list(network_step(criteria.mmi(), rule.parts[1]).parameters(model)) == ["emission"]
    for other, reason in ((updates.ebw(), "optax"), (updates.chain(rule, rule), "twice")):
        with pytest.raises(jaxmmi.InputError, match=reason):
            network_step(criteria.mmi(), other)


@pytest.mark.parametrize(("channels", "reach"), [((), 3), ((6, 6), 4)])
def test_the_network_ignores_padding_and_sees_only_its_stated_context(channels, reach):
    network = make_tdnn(np.ones(8), np.full(8, 2.0), width=16, layers=2, channels=channels)
    features = np.float32(RANDOM.normal(size=(40, 8)))
    outputs = encode(network, features)
    tight = jax.jit(lambda x: network(x, 40, 0, None))(np.pad(features, [(0, 2), (0, 0)]))
    np.testing.assert_allclose(outputs, tight, atol=1e-5)
    features[21] += 1
    changed = np.abs(encode(network, features) - outputs).max(axis=1) > 0
    assert np.flatnonzero(changed).tolist() == [*range(7 - reach, 8 + reach)]
