"""`System.from_lexicon`, against a list of every path through tiny problems."""

import json
from collections import defaultdict
from itertools import groupby, product

import jax.numpy as jnp
import numpy as np
import pytest
from command_line import jaxmmi as command
from scipy.special import log_softmax, logsumexp

import jaxmmi
from jaxmmi import InputError, System
from jaxmmi.lattice import arc_scores
from jaxmmi.speech.recognition.vocabulary import with_more_words

# Units repeat within words and across them. There are homophones, prefixes and variants.
LEXICON = {"A": [[1]], "AA": [[1, 1]], "AB": [[1, 2]], "BA": [[2, 1], [2]], "AH": [[1], [1]]}
FRAMES = 5
BIGRAMS = {("<s>", "AB"): -0.1, ("A", "A"): -0.2, ("BA", "AA"): -1.9, ("AA", "</s>"): -0.3}
UNIGRAMS = {"<s>": -99, "</s>": -0.6, "A": -0.5, "AA": -0.7, "AB": -0.9, "BA": -0.8, "AH": -1.3}
BACK_OFF = -0.25


@pytest.fixture(scope="module")
def arpa(tmp_path_factory):
    lines = ["\\data\\", f"ngram 1={len(UNIGRAMS)}", f"ngram 2={len(BIGRAMS)}", "\\1-grams:"]
    lines += [f"{weight} {word} {BACK_OFF}" for word, weight in UNIGRAMS.items()]
    lines += ["\\2-grams:", *(f"{weight} {a} {b}" for (a, b), weight in BIGRAMS.items())]
    (path := tmp_path_factory.mktemp("lm") / "lm.arpa").write_text("\n".join([*lines, "\\end\\\n"]))
    return path


def language_score(words):
    pairs = zip(("<s>", *words), (*words, "</s>"), strict=True)
    return np.log(10) * sum(BIGRAMS.get(x, BACK_OFF + UNIGRAMS[x[1]]) for x in pairs)


def sentences_of(units, silence=None, boundary=None, after=None):
    """Each way to read a sequence of units as words."""
    if not units:
        yield ()
    elif units[0] == boundary or (units[0] == silence and after != "gap"):
        yield from sentences_of(units[1:], silence, boundary, "gap")
    elif boundary is None or after != "word":
        for word, variants in LEXICON.items():
            for spelled in set(map(tuple, variants)):
                if units[: len(spelled)] == spelled:
                    rests = sentences_of(units[len(spelled) :], silence, boundary, "word")
                    yield from ((word, *rest) for rest in rests)


def alignments(topology, blank=0, labels=None, **_):
    """Each sequence of labels, with its units."""
    if topology == "ctc":
        for path in product((blank, 1, 2, 3), repeat=FRAMES):
            yield path, tuple(label for label, _ in groupby(path) if label != blank)
        return
    table = np.broadcast_to(np.arange(8).reshape(4, 2) if labels is None else labels, (5, 4, 2))
    for starts in product((1, 2, 3), *[(None, 1, 2, 3)] * (FRAMES - 1)):
        path, units = [], [-1]
        for unit in starts:
            units += [unit] * (unit is not None)
            path.append(table[units[-2], units[-1], int(unit is None)])
        yield tuple(path), tuple(units[1:])


def lattice_total(lattice, scores):
    forward = np.r_[0, np.full(len(lattice.time) - 1, -np.inf)]
    for source, target, score in zip(lattice.source, lattice.target, scores, strict=True):
        forward[target] = np.logaddexp(forward[target], forward[source] + score)
    return forward[-1]


@pytest.mark.parametrize("has_lm", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"topology": "ctc"},
        {"topology": "ctc", "blank": 7, "silence": 3},
        {"topology": "ctc", "boundary": 3},
        {"topology": "two_label"},
        {"topology": "two_label", "silence": 3, "labels": [[0, 0], [7, 2], [3, 2], [5, 1]]},
        {"topology": "two_label", "silence": 3, "labels": np.arange(40).reshape(5, 4, 2)},
    ],
)
def test_it_holds_each_path_once_with_its_own_score(options, has_lm, arpa):
    lm = arpa if has_lm else None
    usual = System.from_lexicon(LEXICON, lm, **options)
    unpruned = System.from_lexicon(LEXICON, lm, **options, beam=1e3, lattice_beam=np.inf)
    between = options.get("silence"), options.get("boundary")
    paths = [(x, y) for x, units in alignments(**options) for y in sentences_of(units, *between)]
    labels, sentences = map(list, zip(*paths, strict=True))
    language = np.array([has_lm * language_score(words) for words in sentences])
    random = np.random.default_rng(0)
    for spread, masked in [(1, 0), (6, 0), (2, 0.15)]:
        scores = log_softmax(spread * random.normal(size=(FRAMES, 41)), axis=1)
        scores[random.random(scores.shape) < masked] = -np.inf
        totals = scores[np.arange(FRAMES), labels].sum(axis=1) + language
        best = defaultdict(lambda: -np.inf)
        for words, total in zip(sentences, totals, strict=True):
            best[words] = max(best[words], total)

        heard = usual.transcribe(scores)
        assert best[tuple(heard.words)] == pytest.approx(totals.max())
        whole = unpruned.transcribe(scores)
        found = lattice_total(whole.lattice, arc_scores(whole.lattice, unpruned.scales))
        assert found == pytest.approx(logsumexp(totals), abs=1e-4)
        ranked = unpruned.nbest(whole, 10_000)
        weights = [has_lm * language_score(each.words) for each in ranked]
        np.testing.assert_allclose([each.language for each in ranked], weights, atol=1e-4)
        listed = {tuple(each.words): each.acoustic + each.language for each in ranked}
        assert listed == pytest.approx({x: y for x, y in best.items() if y > -np.inf}, abs=1e-4)

        for words in list(listed)[:4]:
            states = usual.align(scores, list(words)).states
            assert (tuple(states), words) in paths
            total = scores[np.arange(FRAMES), states].sum() + has_lm * language_score(words)
            assert total == pytest.approx(best[words])


def spikes(labels, width=3, depth=20.0):
    return log_softmax(depth * np.eye(width)[labels], axis=1)


def test_times_phones_and_a_saved_system(arpa, tmp_path):
    System.from_lexicon(LEXICON, arpa, frames_per_second=50).save(tmp_path / "ctc.safetensors")
    system = jaxmmi.load(tmp_path / "ctc.safetensors")
    labels = [0, 1, 1, 0, 2, 0, 0, 2, 1, 1, 0]
    heard = system.transcribe(jnp.asarray(spikes(labels), jnp.bfloat16))
    aligned = system.align(spikes(labels), heard.words)
    assert heard.words == ["AB", "BA"] and (heard.confidences > 0.5).all()
    np.testing.assert_allclose([heard.times, aligned.times], [[[0.02, 0.1], [0.14, 0.2]]] * 2)
    assert aligned.states.tolist() == labels and aligned.phones == ["1", "2", "2", "1"]
    np.testing.assert_allclose(50 * aligned.phone_times, [[1, 3], [4, 5], [7, 8], [8, 10]])


def test_the_commands_take_saved_scores_and_list_hypotheses(arpa, tmp_path, capsys):
    system = System.from_lexicon(LEXICON, arpa, "ctc", 25, 2.0, -0.5, num_labels=4)
    system.save(model := tmp_path / "ctc.safetensors")
    np.save(tmp_path / "u.npy", spikes([0, 1, 2, 0], width=4))
    options = "--nbest", 2, "--format", "json", "--lattices", tmp_path / "lattices"
    assert command("decode", "--model", model, *options, tmp_path / "u.npy") == 0
    (decoded,) = json.loads(capsys.readouterr().out)
    assert command("lattice", "nbest", "-n", 2, "--json", tmp_path / "lattices") == 0
    (from_lattice,) = json.loads(capsys.readouterr().out)
    assert decoded["words"][0]["end"] == 0.12
    for entry in decoded, from_lattice:
        for found, words in zip(entry["nbest"], [["AB"], ["A", "BA"]], strict=True):
            language = language_score(words)
            parts = [found[part] for part in ("score", "acoustic", "language")]
            assert found["words"] == words
            assert parts == pytest.approx([2 * language - len(words) / 2, 0, language], abs=0.01)


def test_a_lexicon_file_of_numbered_units_has_no_probabilities(tmp_path):
    (tmp_path / "more.txt").write_text("ABB 1 2 2\n")
    system = with_more_words(
        System.from_lexicon({"A": [[1]], "B": [[2]]}, None), tmp_path / "more.txt"
    )
    entry = system.lexicon.pronunciations[-1]
    assert [system.lexicon.phones[phone] for phone in entry.phones] == ["1", "2", "2"]


def test_thousands_of_pieces_in_a_recording_of_several_windows():
    random = np.random.default_rng(0)
    lexicon = {f"W{n}": [[n, *random.integers(2000, 2100, n % 3)]] for n in range(2000)}
    words = [f"W{n}" for n in random.integers(2000, size=300).repeat(2)]
    labels = [x for word in words for unit in lexicon[word][0] for x in (unit, 2100, 2100, 2100)]
    system = System.from_lexicon(lexicon, blank=2100)
    scores = np.full((len(labels), 2101), -np.inf, np.float32)
    scores[np.arange(len(labels)), labels] = 0
    assert len(labels) > 4000 and system.transcribe(scores).words == words
    assert system.align(scores, words).states.tolist() == labels


def test_words_that_fit_badly_still_get_their_best_alignment():
    scores = log_softmax(10 * np.random.default_rng(0).normal(size=(150, 3)), axis=1)
    states = System.from_lexicon(LEXICON).align(scores, ["AB", "AA"]).states
    graph = jaxmmi.ctc_graph([1, 2, 1, 1])
    best = np.r_[0, np.full(graph.num_states - 1, -np.inf)]
    for frame in scores:
        arriving, best = best[graph.source] + frame[graph.label], np.full_like(best, -np.inf)
        np.maximum.at(best, graph.target, arriving)
    assert scores[np.arange(150), states].sum() == pytest.approx((best + graph.final).max())


def test_constant_scores_do_not_swamp_the_search():
    lexicon = {f"W{n}": [[n // 900 + 1, n // 30 % 30 + 1, n % 30 + 1]] for n in range(9000)}
    system = System.from_lexicon(lexicon, max_active=50)
    assert len(system.lattice(np.zeros((10, 31))).source) < 10 * 50 * 10


def test_no_frames_only_blanks_and_no_path():
    system = System.from_lexicon({"AA": [[1, 1]]})
    impossible = np.array([[-np.inf, -np.inf, 0], [0, 0, 0], [0, 0, 0]])
    for scores in np.zeros((0, 2)), spikes([0, 0]), impossible:
        heard = system.transcribe(scores)
        assert heard.words == [] and heard.times.shape == (0, 2)
        with pytest.raises(InputError):
            system.align(scores, ["AA"])
    assert system.align(spikes([0, 0]), []).states.tolist() == [0, 0]
    assert system.align(np.zeros((0, 2)), []).words == []


@pytest.mark.parametrize(
    ("scores", "message"),
    [
        (spikes([1, 2])[None], r"as \[frames, 3 or more\], not the shape \(1, 2, 3\)"),
        (np.zeros((4, 2)), r"not the shape \(4, 2\)"),
        (spikes([1, 2, 0, 0]).T, r"are \[labels, frames\]"),
        (np.exp(spikes([1, 2])), "give their logarithms"),
        (np.full((2, 3), np.nan), "NaN"),
        ("a.wav", "no array of real numbers"),
    ],
)
def test_bad_scores_are_named(scores, message):
    with pytest.raises(InputError, match=message):
        System.from_lexicon(LEXICON).transcribe(scores)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"blank": 2}, "unit 2 is the blank"),
        ({"topology": "hmm"}, 'must be "ctc" or "two_label"'),
        ({"labels": [[0, 1]]}, "labels needs topology"),
        ({"topology": "two_label", "labels": [[0, 1]]}, "phone 2, but labels has 1"),
        ({"silence": 3, "boundary": 4}, "not both"),
        ({"num_labels": 2}, "there is a label 2"),
        ({"lm_weight": 0}, "lm_weight must be a number above 0"),
        ({"lexicon": {"A": [1, 2]}}, "a list of pronunciations"),
        ({"lexicon": {}}, "one or more words"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        System.from_lexicon(**{"lexicon": LEXICON, **arguments})
