"""Dividing utterances into splits and subsets, in the same way whatever their order."""

import hashlib
import logging
import re
from collections import defaultdict
from collections.abc import Sequence, Set
from dataclasses import replace
from pathlib import PurePath
from typing import NamedTuple

from jaxmmi.corpus.corpus import ArchivedSpan, Corpus, Span, Utterance
from jaxmmi.errors import InputError

logger = logging.getLogger(__name__)

FEWEST_SPEAKERS = 10
"""With fewer training speakers than this, utterances are held out and not speakers."""

_SPLIT_NAMES = {
    **dict.fromkeys(("train", "training", "trn"), "train"),
    **dict.fromkeys(("dev", "devel", "development", "val", "valid", "validation"), "dev"),
    **dict.fromkeys(("test", "testing", "tst", "eval", "evaluation"), "test"),
}


def split_named(name: str) -> str | None:
    """The split that a name such as dev-clean or an4_train stands for. Its last such word wins."""
    words = [word for word in re.findall(r"[a-z]+", name.lower()) if word in _SPLIT_NAMES]
    return _SPLIT_NAMES[words[-1]] if words else None


def part_name(path: PurePath) -> str:
    """The first name along a path that stands for a split, or else nothing."""
    return next((name for name in path.parts if split_named(name)), "")


def originals(parts: Sequence[tuple[str, Set[str]]], root: PurePath) -> list[int]:
    """Of parts' names and IDs, the indices of those that do not repeat another of their split.

    Recipes keep subsets and copies beside a part, such as train_10k and train_sp beside train.
    """
    kept: list[int] = []
    for index in sorted(range(len(parts)), key=lambda index: len(parts[index][0])):
        name, ids = parts[index]
        for other, theirs in (parts[each] for each in kept):
            is_akin = name.startswith(other) and split_named(name) == (split_named(other) or "")
            if is_akin and 2 * len(ids & theirs) > min(len(ids), len(theirs)):
                logger.warning("%s: ignoring %s, which repeats %s", root, name, other)
                break
        else:
            kept.append(index)
    return sorted(kept)


def hold_out(corpus: Corpus, share: float, seed: int, folds: int | None = None) -> Corpus:
    """Fill a missing test and a missing development set, each with `share` of the training set.

    The test set is the same for every seed. Successive seeds take successive folds of the rest
    for development, and start again when no whole fold is left.

    With `folds`, the corpus's own test set is left out. Successive seeds take successive folds of
    the training set in its place, so that so many seeds test each utterance once.
    """
    corpus = replace(corpus, test=()) if folds else corpus
    missing = [split for split in ("test", "dev") if not getattr(corpus, split)]
    if not missing:
        return corpus
    by_speaker = len({utterance.speaker for utterance in corpus.train}) >= FEWEST_SPEAKERS
    kind = "speakers" if by_speaker else "utterances"
    owners = [utterance.speaker if by_speaker else utterance.id for utterance in corpus.train]
    pool = sorted(set(owners), key=shuffle_key)
    size = max(1, round(share * len(pool)))
    split_of = dict.fromkeys(pool, "train")
    if folds:
        if folds > len(pool):
            raise InputError(f"too few training {kind} ({len(pool)}) for {folds} folds")
        split_of |= dict.fromkeys(pool[seed % folds :: folds], "test")
        del pool[seed % folds :: folds], missing[0]
        logger.info("Testing on fold %d of %d of the training %s", seed % folds + 1, folds, kind)
    if size * len(missing) >= len(pool):
        raise InputError(
            f"too few training {kind} ({len(pool)}) to hold out {size} for {' and '.join(missing)}"
        )

    for split in missing:
        start = seed % (len(pool) // size) * size if split == "dev" else 0
        split_of |= dict.fromkeys(pool[start : start + size], split)
        del pool[start : start + size]
        logger.info("The corpus has no %s set: holding out %d training %s", split, size, kind)

    def taken(split: str) -> tuple[Utterance, ...]:
        pairs = zip(corpus.train, owners, strict=True)
        return tuple(utterance for utterance, owner in pairs if split_of[owner] == split)

    return replace(
        corpus,
        train=taken("train"),
        dev=corpus.dev or taken("dev"),
        test=corpus.test or taken("test"),
    )


class Overlap(NamedTuple):
    what: str  # "speakers" or "recordings"
    split: str
    names: list[str]

    def __str__(self) -> str:
        more = f" and {len(self.names) - 5} more" if self.names[5:] else ""
        names = ", ".join(self.names[:5]) + more
        return f"{self.what} in both train and {self.split}, which lowers errors: {names}"


def overlaps(corpus: Corpus) -> list[Overlap]:
    """What the development and test sets share with the training set."""

    def recording(file: PurePath, span: Span) -> str:
        entry = f":{span.offset}" if isinstance(span, ArchivedSpan) else ""
        return span.command or f"{file}{entry}"

    def owners(utterances: Sequence[Utterance]) -> dict[str, set[str]]:
        heard = (recording(u.audio, u.within) for u in utterances if isinstance(u.within, Span))
        return {"speakers": {each.speaker for each in utterances}, "recordings": set(heard)}

    trained = owners(corpus.train)
    return [
        Overlap(what, split, sorted(shared))
        for split in ("dev", "test")
        for what, names in owners(getattr(corpus, split)).items()
        if (shared := names & trained[what])
    ]


def limit_hours(
    utterances: Sequence[Utterance], seconds: Sequence[float], hours: float
) -> tuple[Utterance, ...]:
    """At most `hours` of speech, with equal time for each speaker, and at least one utterance.

    A smaller limit gives a subset of what a larger one gives.
    """
    spoken: dict[str, float] = defaultdict(float)
    turns = []
    for index in sorted(range(len(utterances)), key=lambda at: shuffle_key(utterances[at].id)):
        speaker = utterances[index].speaker
        turns.append((spoken[speaker], shuffle_key(speaker), index))
        spoken[speaker] += seconds[index]

    chosen: list[int] = []
    total = 0.0
    for *_, index in sorted(turns):
        total += seconds[index]
        if chosen and total > hours * 3600:
            break
        chosen.append(index)
    return tuple(utterances[index] for index in sorted(chosen))


def shuffle_key(name: str) -> bytes:
    """Unlike a permutation, a hash leaves the order of the others alone when a name is added."""
    return hashlib.sha256(name.encode(errors="surrogateescape")).digest()
