"""The search against exhaustive enumeration of every sentence, pronunciation and silence."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import norm
from tiny_lattices import all_paths, check_invariants, path_words
from tiny_models import random_frames, random_model, state_scores, state_sequences

from jaxmmi.arrays import NONE
from jaxmmi.models.gaussians import GaussianMixtures, natural_mixtures
from jaxmmi.models.hmms import monophones, tie
from jaxmmi.speech.language.grammar import to_grammar, transcript_grammar
from jaxmmi.speech.language.lexicon import Lexicon, Pronunciation
from jaxmmi.speech.language.ngram import estimate, perplexity
from jaxmmi.speech.lattices.lattice import Scales, arc_scores
from jaxmmi.speech.lattices.paths import best_path, best_words, prune
from jaxmmi.speech.search import searcher as searcher_module
from jaxmmi.speech.search.acoustics import Scorer
from jaxmmi.speech.search.alignment import align_states
from jaxmmi.speech.search.mixture_scores import host_mixtures, score_all
from jaxmmi.speech.search.network import build_network
from jaxmmi.speech.search.searcher import Searcher
from jaxmmi.speech.search.tokens import Beams

# Homophones, a word inside another, words of one phone, shared endings, two pronunciations.
SPELLINGS = [(0, (1,)), (1, (1,)), (2, (1, 2)), (3, (1, 2, 3)), (4, (3, 2)), (4, (2,)), (5, (1, 3))]
LEXICON = Lexicon(
    tuple("ABCDEF"),
    ("SIL", "a", "b", "c"),
    tuple(Pronunciation(word, phones, -0.1 * n) for n, (word, phones) in enumerate(SPELLINGS)),
)
SILENCES = (0.1, 0.8, 0.1, None, 0.3, 0.95, 0.3)
WITH_SILENCES = replace(
    LEXICON,
    pronunciations=tuple(
        replace(entry, silence_probability=probability)
        for entry, probability in zip(LEXICON.pronunciations, SILENCES, strict=True)
    ),
)
SCALES = Scales(language=0.7, word_penalty=1.5, pronunciation=2.0)
NO_BEAM = Beams(np.inf, 10**6, np.inf)
PAUSE = "pause"


class World:
    def __init__(self, seed, order=3, frames=11, short_pause=False, lexicon=LEXICON, tying=None):
        self.lexicon = lexicon
        random = np.random.default_rng(seed)
        leaves = np.arange(12).reshape(1, 4, 1, 1, 3) * 2 + random.integers(2, size=(4, 4, 4, 4, 3))
        self.tying, self.model = tying or tie(leaves), random_model(seed, states=24, phones=4)
        text = [random.choice(LEXICON.words, random.integers(1, 4)).tolist() for _ in range(12)]
        self.lm = estimate(text, order, LEXICON.words)
        self.grammar = to_grammar(self.lm, LEXICON.words)
        self.frames, self.short_pause = random_frames(seed, frames), short_pause
        self.scores = state_scores(self.model, self.frames)
        self.segment, self.viterbi = cache(self.segment), cache(self.viterbi)

    def searcher(self, beams=NO_BEAM, **options):
        network = build_network(self.lexicon, self.tying, range(6), self.short_pause)
        return Searcher(network, 6, SCALES, beams, self.grammar, **options)

    def acoustics(self, on_demand=False):
        return Scorer(self.model, self.tying.hmms, on_demand)(self.frames)

    def language(self, words):
        per_word = perplexity(self.lm, [[LEXICON.words[word] for word in words]]).perplexity
        return -np.log(per_word) * (len(words) + 1)

    def segment(self, hmm, start, end):
        ways = state_sequences(self.model, self.tying.hmms, hmm, self.scores[start:end])
        return max(ways, default=(-np.inf,))[0]

    def viterbi(self, hmms, start=0):
        if not hmms:
            return 0.0 if start == len(self.frames) else -np.inf
        ends = range(start + 1, len(self.frames) + 1)
        scores = (self.segment(hmms[0], start, end) + self.viterbi(hmms[1:], end) for end in ends)
        return max(scores, default=-np.inf)

    def hmms(self, entries, gaps):
        units = [(0, 0)] if gaps[0] else []
        for entry, gap in zip(entries, gaps[1:], strict=True):
            last = len(entry.phones) - 1
            units += [(phone, (n == 0) + 2 * (n == last)) for n, phone in enumerate(entry.phones)]
            units += {None: [], "silence": [(0, 0)], PAUSE: [PAUSE]}[gap]
        phones = [0, *(unit[0] for unit in units if unit != PAUSE), 0]
        contexts = iter(zip(phones, phones[1:], phones[2:], strict=False))
        for unit in units:
            if unit == PAUSE:
                yield self.tying.short_pause
            else:
                left, phone, right = next(contexts)
                context = [left, phone, right if phone else 0, unit[1]]
                yield self.tying.lookup(np.array([context]))[0]

    def sentences(self):
        """The best score of each word sequence."""
        best, ends = {}, [None, "silence"]
        between = ends + [PAUSE] * self.short_pause
        for count in range(len(self.frames) // 3 + 1):
            for entries in product(self.lexicon.pronunciations, repeat=count):
                if 3 * sum(len(entry.phones) for entry in entries) > len(self.frames):
                    continue
                words = tuple(entry.word for entry in entries)
                rest = SCALES.language * self.language(words) + SCALES.word_penalty * count
                rest += SCALES.pronunciation * sum(entry.log_probability for entry in entries)
                for gaps in product(ends, *[between] * (count - 1), *[ends] * (count > 0)):
                    score = self.viterbi(tuple(self.hmms(entries, gaps))) + rest
                    for entry, gap in zip(entries, gaps[1:], strict=True):
                        if (p := entry.silence_probability) is not None:
                            score += SCALES.pronunciation * np.log(p if gap == "silence" else 1 - p)
                    best[words] = max(best.get(words, -np.inf), score)
        return best


def best_score(lattice):
    return arc_scores(lattice, SCALES)[best_path(lattice, SCALES)].sum()


@pytest.fixture
def monophones_as_whole_words(monkeypatch):
    monkeypatch.setattr("jaxmmi.speech.search.network._MOST_TREES", 0)


@pytest.mark.usefixtures("monophones_as_whole_words")
@pytest.mark.parametrize(
    ("seed", "order", "lexicon", "tying"),
    [
        *product(range(4), (1, 2, 3, 4), [LEXICON], [None]),
        *product(range(4), [2], [WITH_SILENCES], [None, monophones(4)]),
    ],
)
def test_with_no_beam_it_equals_exhaustive_viterbi(seed, order, lexicon, tying):
    world = World(seed, order, short_pause=seed % 2, lexicon=lexicon, tying=tying)
    truth, searcher = world.sentences(), world.searcher()
    lattice = searcher.lattice(world.acoustics(on_demand=seed > 1))
    check_invariants(lattice)
    assert best_score(lattice) == pytest.approx(max(truth.values()), abs=1e-3)
    assert truth[tuple(best_words(lattice, SCALES))] == pytest.approx(max(truth.values()), abs=1e-3)
    for words in list(truth)[::7]:
        forced = searcher.lattice(world.acoustics(), transcript_grammar(words, world.grammar))
        assert best_score(forced) == pytest.approx(truth[words], abs=1e-3)
    # With no lattice beam, only the search's own weights choose the path.
    greedy = world.searcher(NO_BEAM._replace(lattice_beam=0.0))
    for words in list(truth)[::7]:
        forced = greedy.lattice(world.acoustics(), transcript_grammar(words, world.grammar))
        assert best_score(forced) == pytest.approx(truth[words], abs=1e-3)


def test_a_network_of_whole_words_grows_linearly():
    def exits(count):
        names = tuple(f"w{n}" for n in range(count))
        entries = tuple(Pronunciation(n, (n + 1,)) for n in range(count))
        lexicon = Lexicon(names, ("SIL", *names), entries)
        return len(build_network(lexicon, monophones(count + 1), range(count), True).exit_target)

    assert exits(200) <= 2 * exits(100)


@pytest.mark.usefixtures("monophones_as_whole_words")
@pytest.mark.parametrize(("seed", "tying"), list(product(range(4), [None, monophones(4)])))
def test_lattice_paths_have_exact_scores_and_none_is_there_twice(seed, tying):
    world = World(seed, frames=12, short_pause=bool(tying), tying=tying)
    lattice = world.searcher().lattice(world.acoustics())
    paths = all_paths(lattice)
    identities = {(path_words(lattice, path), *lattice.hmm[path]) for path in paths}
    assert len(identities) == len(paths) > 20
    for path in paths:
        words = path_words(lattice, path)
        assert lattice.language[path].sum() == pytest.approx(world.language(words), abs=1e-4)
    start, end = lattice.time[lattice.source], lattice.time[lattice.target]
    for arc in np.flatnonzero(lattice.hmm != NONE):
        expected = world.segment(lattice.hmm[arc], start[arc], end[arc])
        assert lattice.acoustic[arc] == pytest.approx(expected, abs=1e-3)
    assert np.array_equal(start == end, lattice.hmm == NONE)


def test_the_lattice_beam_and_cap_keep_the_best_paths():
    world = World(0, frames=40)
    full = world.searcher().lattice(world.acoustics())
    narrow = world.searcher(NO_BEAM._replace(lattice_beam=3.0)).lattice(world.acoustics())
    assert len(narrow.source) == len(prune(full, SCALES, 3.0).source) < len(full.source)
    capped = world.searcher(max_arcs_per_frame=2).lattice(world.acoustics())
    check_invariants(capped)
    assert 40 < len(capped.source) < 110
    assert best_score(capped) == pytest.approx(best_score(full), abs=1e-3)


def test_an_alignment_scores_what_the_best_path_does():
    world = World(1, frames=60, short_pause=True)
    searcher, acoustics, hmms = world.searcher(), world.acoustics(True), world.tying.hmms
    spoken, times = transcript_grammar([3, 0, 4, 5]), np.array([0, 60])
    paths = searcher.best_phones(acoustics, times, [[3, 0, 4, 5]])
    (alignment,) = align_states(paths, acoustics, times, world.tying)
    score, frame = 0.0, 0
    for hmm, duration in zip(alignment.hmms(world.tying), alignment.duration, strict=True):
        states = alignment.state[frame : frame + duration]
        rows = [0, *(states + 1), 4]
        score += np.log(world.model.transitions[hmms.transition[hmm], rows[:-1], rows[1:]]).sum()
        score += world.scores[np.arange(frame, frame + duration), hmms.states[hmm, states]].sum()
        frame += duration
    lattice = searcher.lattice(acoustics, spoken)
    assert frame == 60
    assert score == pytest.approx(lattice.acoustic[best_path(lattice, SCALES)].sum(), abs=1e-3)


@pytest.mark.parametrize("room", [4, 1 << 12])
def test_utterances_aligned_together_are_aligned_as_they_are_alone(room, monkeypatch):
    monkeypatch.setattr(searcher_module, "_SMALL_GRAPH", room)
    world = World(1, frames=150, short_pause=True)
    searcher, whole = world.searcher(), world.acoustics(True)
    parts = [whole.between(*span) for span in [(0, 60), (60, 64), (64, 100), (100, 150)]]
    sentences = [[3, 0, 4], [3, 5], [5], [0, 0]]

    def align(acoustics, times, sentences):
        paths = searcher.best_phones(acoustics, np.array(times), sentences)
        return align_states(paths, acoustics, np.array(times), world.tying)

    together = align(whole, [0, 60, 64, 100, 150], sentences)
    assert [each is None for each in together] == [False, True, False, False]
    for part, words, found in zip(parts, sentences, together, strict=True):
        np.testing.assert_equal(found, align(part, [0, part.frames], [words])[0])


def test_too_few_frames_give_no_path():
    world = World(0, frames=8)
    spoken = transcript_grammar([3])
    assert not len(world.searcher().lattice(world.acoustics(), spoken).source)
    assert world.searcher().best_phones(world.acoustics(), np.array([0, 8]), [[3]]) == [None]
    assert len(world.searcher().lattice(world.acoustics(), spoken, unfinished=True).source)


def test_results_do_not_depend_on_threads_or_on_room(monkeypatch):
    world, beams = World(2, frames=3000), Beams(8.0, 30, 4.0)
    expected = world.searcher(beams).lattice(world.acoustics(True))
    for name in ("_SMALL_GRAPH", "_LARGE_GRAPH", "_FIRST_TOKENS", "_FIRST_STEPS"):
        monkeypatch.setattr(searcher_module, name, 4)
    cramped = world.searcher(beams)
    with ThreadPoolExecutor(3) as pool:
        for lattice in pool.map(lambda _: cramped.lattice(world.acoustics(True)), range(6)):
            assert all(map(np.array_equal, lattice, expected))


@pytest.mark.parametrize(("states", "count"), [(7, 0), (129, 128), (282, 1100)])
def test_scores_made_in_blocks_are_those_of_the_formula(states, count):
    model, hmms = random_model(0, states), World(0).tying.hmms
    frames = random_frames(0, count)
    table = Scorer(model, hmms, on_demand=False)(frames).table
    assert table.shape == (count, states)
    np.testing.assert_allclose(table, state_scores(model, frames), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("best_only", [False, True])
@pytest.mark.parametrize("width", [1, 5, 40])
def test_mixtures_of_any_size_score_on_the_host_as_in_float64(width, best_only):
    random = np.random.default_rng(width)
    weights = random.random((9, width)) * (np.arange(width) < random.integers(1, width + 1, (9, 1)))
    means, variances = random.normal(size=(9, width, 6)), random.uniform(0.5, 2, (9, width, 6))
    means[0] = means[0, 0]  # equal Gaussians give the logarithm its largest argument
    frames = random.normal(size=(70, 6)).astype(np.float32)
    terms = norm.logpdf(frames[:, None, None], means, np.sqrt(variances)).sum(axis=-1)
    with np.errstate(divide="ignore"):
        expected = (np.max if best_only else logsumexp)(terms + np.log(weights), axis=-1)
    natural = natural_mixtures(GaussianMixtures(weights, means, variances), np).parameters
    found = score_all(host_mixtures(natural, best_only), frames)
    np.testing.assert_allclose(found, expected, atol=3e-5)


def test_a_click_does_not_make_look_ahead_lose_the_best_path():
    world = World(3, frames=200)
    world.frames[::17] *= 6
    exact = best_score(
        world.searcher(NO_BEAM._replace(lattice_beam=0.0)).lattice(world.acoustics())
    )
    beams = Beams(400.0, 10**6)
    assert best_score(world.searcher(beams).lattice(world.acoustics(True))) == pytest.approx(exact)


def test_look_ahead_takes_fewer_steps(monkeypatch):
    def steps(look_ahead):
        monkeypatch.setattr(searcher_module, "_LOOK_AHEAD", look_ahead)
        searcher = world.searcher(Beams(10.0, 10**6, 10.0))
        task = searcher_module._Task.of([0, 300], [searcher._parts.grammar.start])
        found = next(searcher._attempts(world.acoustics(True), searcher._parts, task))
        return found.trace.cursor["steps"]

    world = World(2, frames=300)
    assert steps(4.0) < 0.8 * steps(0.0)
