"""The contexts in which a lexicon uses its phones, and HTK's names for them.

HTK's names have no place for a phone's position in its word. Where the tying depends on that, the
dictionary marks each phone with a suffix.
"""

from collections.abc import Iterator
from itertools import product

from jaxmmi.language.lexicon import SILENCE, Lexicon
from jaxmmi.models.hmms import WORD_END, WORD_START

SIL, SHORT_PAUSE = "sil", "sp"

MARKS = {0: "_I", WORD_START: "_B", WORD_END: "_E", WORD_START + WORD_END: "_S"}

Placed = tuple[int, int]
"""A phone, and its position in a word."""

PAUSE: Placed = (SILENCE, 0)


def placed(phones: tuple[int, ...]) -> list[Placed]:
    """Pair each phone of a pronunciation with its position in the word."""
    last = len(phones) - 1
    return [(p, WORD_START * (n == 0) + WORD_END * (n == last)) for n, p in enumerate(phones)]


def contexts(lexicon: Lexicon) -> Iterator[tuple[Placed, Placed, Placed]]:
    """Yield once each (left, centre, right) that the lexicon's words and silences can make."""
    words = [placed(phones) for phones in {entry.phones for entry in lexicon.pronunciations}]
    lefts = sorted({PAUSE, *(word[-1] for word in words)})
    rights = sorted({PAUSE, *(word[0] for word in words)})
    # An empty side lies outside the word, where any neighbour can stand.
    inside = {
        (tuple(word[:n][-1:]), centre, tuple(word[n + 1 : n + 2]))
        for word in words
        for n, centre in enumerate(word)
    }
    for left, centre, right in sorted(inside | {((), PAUSE, ())}):
        yield from product(left or lefts, [centre], right or rights)


def triphone(left: str | None, centre: str, right: str | None) -> str:
    return (f"{left}-" if left else "") + centre + (f"+{right}" if right else "")
