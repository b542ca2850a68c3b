"""What characters mean in a transcript: letter case, punctuation, and which letters are one sound.

Case follows rules that keep different words apart. Unicode's default rules give German Maße and
Masse the same capitals, and Turkish kır and kir too.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from enum import Enum, auto
from functools import partial
from itertools import groupby
from typing import NamedTuple

TAG = (
    r"\[(?:[^\[\]]|\[[^\[\]]*\])*\]|\{[^{}]*\}"
    # Not the signs of "a < b and c > d", nor quotation marks written as << and >>.
    r"|(?<!<)<(?!(?:\s[^\s<>]+){3})[^<>]*>"
    r"|【[^【】]*】|〔[^〔〕]*〕|［[^［］]*］|＜[^＜＞]*＞|｛[^｛｝]*｝|⟨[^⟨⟩]*⟩"
)
"""A pattern for a note in brackets, such as [door shuts], which nobody says."""

IDEOGRAPHS = "\u3040-\u30ff\u3400-\u9fff\uf900-\ufaff\U00020000-\U0003ffff"
"""Chinese characters and kana, as the inside of a character class."""
UNSPACED_ALPHABETS = "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff"
"""Thai, Lao, Burmese and Khmer letters, likewise."""

_ZERO_WIDTH_SPACE = "\u200b"
_JOINERS = "\u200c\u200d"  # part of correct spelling in Persian and the Indic scripts
_INVISIBLE_MARKS = re.compile("[\u034f\ufe00-\ufe0f\U000e0100-\U000e01ef]")
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f]")
_PLAIN_FORMS = str.maketrans("’‘ʼ´′＇‐‑－− ", "''''''----_")
_UNSPACED = re.compile(f"[{IDEOGRAPHS}{UNSPACED_ALPHABETS}]")
_INSIDE_WORDS = ("'", "`", "_", "·", "\u05f3", "\u05f4", _ZERO_WIDTH_SPACE)
_SPOKEN_SIGNS = "&@#%*\\"
_MOST_TRIMMED = 4

_DOTTED_SMALL_I = "i\u0307"  # what the default rules make of İ
_DOUBTFUL_LETTER = re.compile("[iIıİsSßẞ]")
_DIFFERENT_LETTERS = [{"i", "ı"}, {"İ", "ı"}, {"s", "ß"}, {"s", "ẞ"}]
_TURKISH_SHARE = 0.1  # of the words that have any kind of i


_IPA_LETTERS = "".join(map(chr, range(0x250, 0x2B0)))
_IPA_CAPITAL = re.compile(f"[{''.join(c.upper() for c in _IPA_LETTERS if c.upper() != c)}]")
_TONE_LETTERS = "˥˦˧˨˩˞"  # with the rhotic hook. Unicode files them as symbols
_MODIFIERS = f"\u02b0-\u02b8ːˑ\u02e0-\u02e4{_TONE_LETTERS}\u1d2c-\u1d6a\u1d9b-\u1dbfⁿ"
_ACCENTS = "\u0300-\u036f\u1ab0-\u1aff\u1dc0-\u1dff"
_TIE_BARS = "\u035c\u0361"
_STRESS_MARKS = "ˈˌ"
_IPA = re.compile(f"[{_IPA_LETTERS}{_MODIFIERS}{_TIE_BARS}{_STRESS_MARKS}]")
_VOWELS = "aeiouyæøœɐɑɒɔɘəɛɜɞɤɨɪɯɵɶʉʊʌʏаеиоуыэюя"
_COLON_AFTER_VOWEL = re.compile(rf"(?i)[{_VOWELS}][{_ACCENTS}]*:")
_INNER_COLON = re.compile(rf"{_COLON_AFTER_VOWEL.pattern}[^\W\d_]")
_INNER_COMMA = re.compile(r"[^\W\d_][,;][^\W\d_]")
# Apostrophes for letters that are left out, in English, French, Italian and Catalan.
_ELISION = re.compile(
    r"(?i)'(s|t|d|m|ll|re|ve)\b|(s|in)'(?!\w)|(\b([ldjnscmtoy]|un)|ll|qu|st)'(?=[aeiouyh]|$)|\bo'"
)
_USUAL_SHARE = 0.05  # of the distinct words, for a sign to be part of how a language is written


def is_turkish(words: Iterable[str]) -> bool:
    """Say whether ı and İ are common in these words, and not just in a name such as İzmir."""
    with_i = [word for word in words if "i" in word or "I" in word or "ı" in word or "İ" in word]
    telling = sum("ı" in word or ("İ" in word and word.isupper()) for word in with_i)
    return telling > _TURKISH_SHARE * len(with_i)


def lower(word: str, turkish: bool) -> str:
    """Return the word in small letters."""
    return (word.replace("I", "ı") if turkish else word).lower().replace(_DOTTED_SMALL_I, "i")


def upper(word: str, turkish: bool) -> str:
    """Return the word in capitals, with SS for ß."""
    word = word.replace(_DOTTED_SMALL_I, "İ").replace("ẞ", "ß")
    return (word.replace("i", "İ") if turkish else word).upper()


class CaseIndex:
    """Finds a word of a vocabulary from its spelling in another case.

    Where several words fit equally well, the first in `words` wins. `text` holds the spellings
    that will be looked up: if it is Turkish and uses İ, its I is never taken for a capital i.
    """

    def __init__(
        self, words: Collection[str], text: Iterable[str] = (), turkish: bool = False
    ) -> None:
        self.turkish = turkish or is_turkish(words)
        self._words_use_dot = self.turkish and any("İ" in word for word in words)
        self._text_uses_dot = self.turkish and any("İ" in word for word in text)
        self._alike: dict[str, list[str]] = defaultdict(list)
        for word in words:
            self._alike[_caseless(word)].append(word)

    def find(self, spelling: str) -> str | None:
        """Return the word that is spelled so, or else one that differs only in case, or None."""
        alike = self._alike.get(_caseless(spelling), ())
        return spelling if spelling in alike else self._closest(spelling, alike)

    def _closest(self, spelling: str, alike: Iterable[str]) -> str | None:
        fitting = [word for word in alike if not self._differ(spelling, word)]
        small = lower(spelling, self.turkish)
        return min(fitting, key=lambda word: lower(word, self.turkish) != small, default=None)

    def _differ(self, spelling: str, word: str) -> bool:
        """Say whether two strings that are equal under `_caseless` must be different words."""
        return any(
            {written, listed} in _DIFFERENT_LETTERS
            or (self._text_uses_dot and written == "I" and listed in "iİ")
            or (self._words_use_dot and listed == "I" and written in "iİ")
            for written, listed in zip(_doubtful(spelling), _doubtful(word), strict=False)
        )


def in_capitals(spellings: Collection[str], turkish: bool = False) -> dict[str, str]:
    """Map each spelling to capitals, which are the same for two only if they are one word.

    Straße becomes STRASSE, but Maße becomes MAẞE if Masse is among the spellings too.
    Turkish rules are used if `turkish` says so or the spellings show it.
    """
    index = CaseIndex(spellings, spellings, turkish)
    capitals: dict[str, str] = {}
    for alike in index._alike.values():
        # Small letters say most about a word, so their spellings come first and name it.
        firsts: dict[str, str] = {}
        words: list[str] = []
        for spelling in sorted(alike, key=lambda each: (sum(map(str.isupper, each)), each)):
            # Whoever writes a capital ẞ means ss by SS.
            rivals = [word for word in words if not _sharp_against_double(spelling, word)]
            firsts[spelling] = index._closest(spelling, rivals) or spelling
            if firsts[spelling] == spelling:
                words.append(spelling)
        names = {word: upper(word, index.turkish) for word in words}
        if len(set(names.values())) < len(words):
            names = {word: _distinct_capitals(word, index.turkish) for word in words}
        capitals |= {spelling: names[first] for spelling, first in firsts.items()}
    return capitals


def _sharp_against_double(one: str, other: str) -> bool:
    """Say whether either spelling has ẞ where the other has SS."""
    return {"ẞ", "S"} in map(set, zip(_doubtful(one), _doubtful(other), strict=False))


def _distinct_capitals(word: str, turkish: bool) -> str:
    """Return capitals that lose nothing: ẞ for ß, and outside Turkish ı stays as it is."""
    kept = {"ß": "ẞ", "ẞ": "ẞ"} | ({} if turkish else {"ı": "ı"})
    return "".join(kept.get(letter) or upper(letter, turkish) for letter in word)


def _caseless(word: str) -> str:
    """Return a key that all spellings of a word share, under any language's rules of case."""
    return word.casefold().replace(_DOTTED_SMALL_I, "i").replace("ı", "i")


def _doubtful(word: str) -> list[str]:
    """List the word's kinds of i and s, with each ß twice so that it lines up with ss."""
    return _DOUBTFUL_LETTER.findall(word.replace("ß", "ßß").replace("ẞ", "ẞẞ"))


class Gap(Enum):
    """What the characters between two runs of letters say about a word boundary there."""

    NONE = auto()  # 3.5, AT&T
    POSSIBLE = auto()  # l'homme, U.S.
    HYPHEN = auto()
    CERTAIN = auto()  # one,two


class Run(NamedTuple):
    """Letters and digits that are never cut apart: `token[start:end]`, and the gap before them."""

    start: int
    end: int
    gap: Gap


def plain(token: str) -> str:
    """Give a token ASCII's apostrophe and hyphen, _ for a space, and no invisible characters."""
    return without_invisible(_CONTROLS.sub("", token), "")


def without_invisible(token: str, kept: str = _ZERO_WIDTH_SPACE + _JOINERS) -> str:
    """Do as `plain` does, but keep control characters and the invisible ones in `kept`."""
    if token.isascii():
        return token.replace(" ", "_")
    letters = _INVISIBLE_MARKS.sub("", token).translate(_PLAIN_FORMS)
    seen = (c for c in letters if c in kept or unicodedata.category(c) != "Cf")
    return unicodedata.normalize("NFC", "".join(seen))


def as_word(letters: str) -> str:
    """Remove the invisible characters that are no part of a word's spelling."""
    bare = without_invisible(letters, "")
    return bare if bare.isascii() else without_invisible(letters, _JOINERS)


def skeleton(text: str) -> str:
    """Return only the letters, in one form for any case and any encoding of accents."""
    letters = unicodedata.normalize("NFD", _caseless(plain(text)))
    return "".join(c for c in letters if _is_letter(c) and c != "\u0307")


def trimmings(token: str, signs: str = "") -> Iterator[str]:
    """Yield the token with ever less punctuation around it, as some may be its own, as in 'EM."""
    letters = [at for at, character in enumerate(token) if _is_letter(character, signs)]
    if letters:
        start, end = letters[0], letters[-1] + 1
        for left in range(max(0, start - _MOST_TRIMMED), start + 1):
            for right in range(min(len(token), end + _MOST_TRIMMED), end - 1, -1):
                yield token[left:right]


def runs(token: str, signs: str = "") -> list[Run]:
    """Split a token at the places where it may be cut. `signs` count as letters."""
    found: list[Run] = []
    end = 0
    for is_letter, characters in groupby(token, partial(_is_letter, signs=signs)):
        start, end = end, end + len(list(characters))
        if not is_letter or not token[start:end].strip(signs):
            continue
        if not found:
            found.append(Run(start, end, Gap.CERTAIN))
            continue
        last = found[-1]
        gap = _gap(token[last.start : last.end], token[last.end : start], token[start:end])
        if gap is Gap.NONE:
            found[-1] = last._replace(end=end)
        else:
            found.append(Run(start, end, gap))
    return found


def _gap(before: str, between: str, after: str) -> Gap:
    if between == _ZERO_WIDTH_SPACE and _UNSPACED.match(before[-1]):
        return Gap.CERTAIN
    if between in (".", ",", ":", "/", "'") and before[-1].isdigit() and after[0].isdigit():
        return Gap.NONE
    if between in _INSIDE_WORDS or (between in (".", ":") and 1 in (len(before), len(after))):
        return Gap.POSSIBLE
    if between == "-":
        return Gap.HYPHEN
    marks = (c for c in between if unicodedata.category(c)[0] == "P" and c not in _SPOKEN_SIGNS)
    return Gap.CERTAIN if any(marks) else Gap.NONE


def _is_letter(character: str, signs: str = "") -> bool:
    """Take digits for letters too, and marks, with which Indic scripts write vowels."""
    return unicodedata.category(character)[0] in "LMN" or character in signs + _TONE_LETTERS


class Orthography(NamedTuple):
    """How a language is written, as far as a collection of its words shows.

    Attributes:
        turkish: Whether I pairs with ı, and İ with i.
        small_ipa: Whether letters such as ʃ and ɛ have no capitals. Some alphabets give them one.
        phonetic: Whether, besides, such letters are common. Words then stay in small letters.
        signs: The colon and the apostrophe, if they mark sounds such as length or a glottal stop.
    """

    turkish: bool
    small_ipa: bool
    phonetic: bool
    signs: str

    def stays_small(self, text: str) -> bool:
        """Say whether capitals would mangle a word or a letter, as Ʃ does ʃ."""
        return self.phonetic or (self.small_ipa and bool(_IPA.search(text)))

    def sounds(self, word: str) -> tuple[str, ...]:
        """Split a word into letters, each with what modifies it: t͡ʃ, pʰ, a:, kʼ or ɛ̀ː.

        The vowel signs of Indic scripts are sounds of their own. Stress marks and hyphens are mute.
        """
        cased = lower(word, self.turkish) if self.phonetic else self._capitals(word)
        signs = self.signs + "'" * ("ʼ" in cased)
        found: list[str] = []
        is_open = False  # the last sound still lacks a letter, as after a tie bar or in ⁿd
        for character in cased.replace("ʼ", "'"):
            if character in _STRESS_MARKS or not _is_letter(character, signs):
                continue
            modifies = self._modifies(character, found[-1] if found else "")
            if found and (modifies or is_open):
                found[-1] += character
                is_open = character in _TIE_BARS or (is_open and modifies)
            else:
                found.append(character)
                is_open = modifies
        return tuple(found)

    def _capitals(self, word: str) -> str:
        if word.isascii() or not self.stays_small(word):
            return upper(word, self.turkish)
        return "".join(c if c in _IPA_LETTERS else upper(c, self.turkish) for c in word)

    def _modifies(self, character: str, last: str) -> bool:
        if character == "'":  # an ejective after a consonant, and otherwise a glottal stop
            return bool(last) and unicodedata.normalize("NFD", last)[0].lower() not in _VOWELS + "'"
        if character.isascii():
            return character == ":"
        is_tone = self.phonetic and character in "⁰¹²³⁴⁵"
        return is_tone or bool(re.match(f"[{_MODIFIERS}{_ACCENTS}]", character))


def orthography(words: Iterable[str]) -> Orthography:
    """Find how a language is written, from a vocabulary or from the tokens of a text."""
    distinct = set(words)
    marked = [
        unicodedata.normalize("NFD", plain(word))
        for word in distinct
        if not (word.isascii() and word.isalnum())
    ]

    def count(pattern: re.Pattern[str]) -> int:
        return sum(bool(pattern.search(word)) for word in marked)

    usual, turkish = _USUAL_SHARE * len(distinct), is_turkish(distinct)
    small_ipa = not count(_IPA_CAPITAL)
    phonetic = small_ipa and count(_IPA) > usual
    # Text that leaves out the space after a comma also does so after a colon.
    colons = count(_COLON_AFTER_VOWEL if phonetic else _INNER_COLON) - count(_INNER_COMMA)
    kept = [re.sub(r"[^\w']", "", _ELISION.sub("", word)) for word in marked if "'" in word]
    inner = sum("'" in word.strip("'") for word in kept)
    # Quotation marks come in pairs.
    unpaired = abs(sum(word.endswith("'") - word.startswith("'") for word in kept))
    # Turkish puts one between a name and its ending.
    signs = ":" * (colons > usual) + "'" * (inner + unpaired > usual and not turkish)
    return Orthography(turkish, small_ipa, phonetic, signs)
