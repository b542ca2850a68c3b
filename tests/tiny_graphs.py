"""A tiny recogniser, and sums over its paths worked out the slow way in double precision."""

from functools import cache
from itertools import product

import numpy as np
from tiny_models import random_model, state_scores, state_sequences

from jaxmmi.models.hmms import tie
from jaxmmi.speech.language.grammar import to_grammar
from jaxmmi.speech.language.lexicon import Lexicon, Pronunciation
from jaxmmi.speech.language.ngram import estimate, perplexity
from jaxmmi.speech.lattices.lattice import Scales
from jaxmmi.speech.search.network import build_network
from jaxmmi.speech.search.unfold import Unfolder

# A and B sound alike, and C has two pronunciations, one of which starts as they do.
ENTRIES = [(0, (1,), 0.0), (1, (1,), 0.0), (2, (1, 2), -0.4), (2, (2,), -1.1)]
LEXICON = Lexicon(tuple("ABC"), ("SIL", "a", "b"), tuple(Pronunciation(*e) for e in ENTRIES))
LM = estimate([list(text) for text in ("AB", "CA", "ABC", "B", "CAA", "AC")], 3, LEXICON.words)
GRAMMAR = to_grammar(LM, LEXICON.words)
SCALES = Scales(language=0.8, word_penalty=0.3, pronunciation=1.2)

STATES = 18
_VARIANTS = np.random.default_rng(0).integers(2, size=(3, 3, 3, 1, 3))
TYING = tie(2 * np.arange(9).reshape(1, 3, 1, 1, 3) + _VARIANTS)
MODEL = random_model(0, STATES, phones=3)
# As in HTK's systems, silence has two ways in, and the short pause may be passed over.
MODEL.transitions[0, 0, 1:3] = 0.7, 0.3
MODEL.transitions[-1, 0, [1, 4]] = 0.6, 0.4


def network(lexicon=LEXICON):
    return build_network(lexicon, TYING, range(len(lexicon.words)), short_pause=True)


@cache
def unfolder(scale, lexicon=LEXICON):
    """The graph's own weights come out the same at any acoustic scale."""
    scales, size = Scales(*np.divide(SCALES, scale)), len(lexicon.words)
    return Unfolder(network(lexicon), size, scales, TYING.hmms, MODEL.transitions, scale)


def _hmms(phones):
    """None is the short pause, which is no phone's context."""
    for place, phone in enumerate(phones):
        left, right = (
            next((other for other in side if other is not None), 0)
            for side in (phones[:place][::-1], phones[place + 1 :])
        )
        yield TYING.short_pause if phone is None else TYING.table[left, phone, phone and right, 0]


@cache
def _sentences(most_words):
    """(pronunciations, words, weight, HMMs) for each way to say each sentence."""
    found, outer, inner = [], [(), (0,)], [(), (0,), (None,)]
    for count in range(most_words + 1):
        for labels in product(range(len(ENTRIES)), repeat=count):
            words = tuple(ENTRIES[label][0] for label in labels)
            language = perplexity(LM, [[LEXICON.words[word] for word in words]]).perplexity
            weight = count * SCALES.word_penalty - SCALES.language * (count + 1) * np.log(language)
            weight += SCALES.pronunciation * sum(ENTRIES[label][2] for label in labels)
            for gaps in product(outer, *[inner] * (count - 1), *[outer] * (count > 0)):
                said = (
                    ENTRIES[label][1] + gap for label, gap in zip(labels, gaps[1:], strict=True)
                )
                found.append((labels, words, weight, tuple(_hmms(sum(said, gaps[0])))))
    return found


class Listed:
    """Every path of an utterance. A path's accuracy counts its frames in the `aligned` state."""

    def __init__(self, model, frames, scale, aligned, boost=0.0):
        self.model, self.scores = model, state_scores(model, frames)
        self.scale, self.aligned, self.boost = scale, aligned, boost
        self.segment, self.rest = cache(self.segment), cache(self.rest)

    def segment(self, hmm, start, end):
        """Σ p and Σ p · accuracy, over an HMM's state sequences."""
        sums = np.zeros(2)
        for score, rows in state_sequences(self.model, TYING.hmms, hmm, self.scores[start:end]):
            states = TYING.hmms.states[hmm, np.array(rows[1:-1]) - 1]
            right = (states == self.aligned[start:end]).sum()
            sums += np.exp(self.scale * score - self.boost * right) * np.array([1, right])
        return sums

    def rest(self, hmms, start):
        if not hmms:
            return np.array([start == len(self.scores), 0.0])
        sums = np.zeros(2)
        for end in range(start + 1, len(self.scores) + 1):
            if (after := self.rest(hmms[1:], end))[0]:
                here = self.segment(hmms[0], start, end)
                sums += here[0] * after[0], here @ after[::-1]
        return sums

    def sums(self, wanted=lambda labels, words: True):
        """The log total and the mean accuracy of the sentences that are wanted."""
        total, accuracy = sum(
            np.exp(weight) * self.rest(hmms, 0)
            for labels, words, weight, hmms in _sentences(len(self.scores) // 3)
            if wanted(labels, words)
        )
        return np.log(total), accuracy / total


def dense_total(graph, model, frames, scale):
    """The textbook forward algorithm, for utterances with too many paths to list."""
    with np.errstate(divide="ignore"):
        moves = np.r_[0, scale * np.log(np.asarray(model.transitions, float)).ravel()[1:]]
    matrix = np.diag(np.where(graph.state >= 0, np.exp(moves[graph.self_loop]), 0))
    np.add.at(matrix, (graph.source, graph.target), np.exp(graph.weight + moves[graph.transition]))
    alpha, total = np.eye(len(matrix))[0], 0.0
    for scores in scale * state_scores(model, frames):
        with np.errstate(divide="ignore"):
            terms = np.log(alpha @ matrix) + np.where(graph.state < 0, -np.inf, scores[graph.state])
        total += (gain := terms.max())
        alpha = np.exp(terms - gain)
    return total + np.log(alpha @ matrix[:, 1])
