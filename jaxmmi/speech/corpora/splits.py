"""Dividing utterances into splits and subsets, in the same way whatever their order."""

import hashlib
import logging
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence, Set
from dataclasses import replace
from pathlib import PurePath
from typing import NamedTuple

from jaxmmi.errors import InputError
from jaxmmi.speech.utterances import ArchivedSpan, Corpus, KaldiMatrix, Span, Utterance

logger = logging.getLogger(__name__)

FEWEST_SPEAKERS = 10
"""With fewer training speakers than this, recordings are held out and not speakers."""
_FEWEST_GROUPS = 5  # of speakers who share no recording with the others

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
    """Given each part's name and IDs, find the parts that do not repeat another of their split.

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


def hold_out(
    corpus: Corpus, share: float, seed: int, folds: int | None = None, allow_overlap: bool = False
) -> Corpus:
    """Fill a missing test set and a missing development set from the training set.

    A held-out set shares no recording with training, nor a speaker if there are ten or more. The
    test set is the same for every seed. Successive seeds take successive folds of the rest for
    development, and start again when no whole fold is left.

    Args:
        corpus: Its own development and test sets stay as they are.
        share: Of the training speakers or recordings, for each set. With 0 there is no development
            or test set, and every utterance is trained on.
        seed: Chooses the folds.
        folds: Leave out the corpus's own test set, and test on one of this many folds of the
            training set, so that successive seeds test each utterance once.
        allow_overlap: Let a held-out set take segments of recordings that are trained on.
    """
    if not share:
        return with_nothing_held_out(corpus)
    corpus = replace(corpus, test=()) if folds else corpus
    missing = [split for split in ("test", "dev") if not getattr(corpus, split)]
    if not missing:
        return corpus
    kind, groups = _groups_to_hold_out(corpus.train, allow_overlap)
    pool = sorted(set(groups.values()), key=shuffle_key)
    size = max(1, round(share * len(pool)))
    split_of: dict[str | None, str] = {}
    if folds:
        if folds > len(pool):
            raise InputError(f"too few training {kind} ({len(pool)}) for {folds} folds")
        split_of |= dict.fromkeys(pool[seed % folds :: folds], "test")
        del pool[seed % folds :: folds], missing[0]
        logger.info("Testing on fold %d of %d of the training %s", seed % folds + 1, folds, kind)
    if size * len(missing) >= len(pool):
        cause = f"too few training {kind} ({len(pool)}) to hold out {size}"
        cause += f" for {' and '.join(missing)}"
        if kind == "recordings" and len(missing) == 2:
            logger.info("There are %s: training on everything, with no error rate", cause)
            return corpus
        raise InputError(f"{cause}; data.held_out=0 trains on everything, with no error rate")

    for split in missing:
        start = seed % (len(pool) // size) * size if split == "dev" else 0
        split_of |= dict.fromkeys(pool[start : start + size], split)
        del pool[start : start + size]
        logger.info("The corpus has no %s set: holding out %d training %s", split, size, kind)

    def taken(split: str) -> tuple[Utterance, ...]:
        return tuple(u for u in corpus.train if split_of.get(groups.get(u.id), "train") == split)

    return replace(
        corpus,
        train=taken("train"),
        dev=corpus.dev or taken("dev"),
        test=corpus.test or taken("test"),
    )


def with_nothing_held_out(corpus: Corpus) -> Corpus:
    """Move the corpus's own development and test sets into its training set."""
    if corpus.dev or corpus.test:
        logger.info("Nothing is held out: the corpus's dev and test sets are trained on too")
    return replace(corpus, train=corpus.utterances, dev=(), test=())


def _groups_to_hold_out(
    train: Sequence[Utterance], allow_overlap: bool
) -> tuple[str, dict[str, str]]:
    """Divide utterances into groups that are held out whole.

    Returns what the groups are, in words, and the group of each utterance that may be held out.
    """
    sources = {u.id: u.id if allow_overlap else recording_of(u) for u in train}
    first_id: dict[str, str] = {}
    for name in sorted(sources, key=shuffle_key):
        first_id.setdefault(sources[name], name)
    speakers = {u.id: u.speaker if u.has_speaker else first_id[sources[u.id]] for u in train}
    anonymous = "utterances" if len(first_id) == len(train) else "recordings"

    count = len(set(speakers.values()))
    if count >= FEWEST_SPEAKERS:
        group_of = _sharing_recordings((speakers[name], sources[name]) for name in sources)
        # An interviewer in many recordings ties together more speakers than training can spare.
        sizes = Counter(group_of.values())
        small = {group for group, size in sizes.items() if size * _FEWEST_GROUPS <= count}
        if len(small) >= _FEWEST_GROUPS:
            kind = "speakers" if len(sizes) == count else "groups of speakers"
            groups = {name: group_of[speaker] for name, speaker in speakers.items()}
            return (
                kind if any(u.has_speaker for u in train) else anonymous,
                {name: group for name, group in groups.items() if group in small},
            )
    return anonymous, {name: first_id[source] for name, source in sources.items()}


def _sharing_recordings(heard_in: Iterable[tuple[str, str]]) -> dict[str, str]:
    """Join speakers who share a recording, and name each speaker's group after one of them."""
    parent: dict[str, str] = {}
    first_speaker: dict[str, str] = {}

    def root(speaker: str) -> str:
        while parent.setdefault(speaker, speaker) != speaker:
            parent[speaker] = parent[parent[speaker]]
            speaker = parent[speaker]
        return speaker

    for speaker, recording in heard_in:
        pair = root(speaker), root(first_speaker.setdefault(recording, speaker))
        parent |= dict.fromkeys(pair, min(pair, key=shuffle_key))
    return {speaker: root(speaker) for speaker in parent}


def recording_of(utterance: Utterance) -> str:
    """Name the recording that an utterance is cut from, whichever its channel."""
    within = utterance.within
    if isinstance(within, Span) and within.command:
        return within.command
    entry = f":{within.offset}" if isinstance(within, ArchivedSpan | KaldiMatrix) else ""
    return f"{utterance.audio}{entry}"


def speakers_or_recordings(utterances: Sequence[Utterance]) -> tuple[str, dict[str, str]]:
    """Group utterances whose errors are not independent: by speaker, or failing that by recording.

    Returns "speakers", "recordings" or "utterances", and each ID's group unless it is the last.
    """
    first_id: dict[str, str] = {}
    for utterance in sorted(utterances, key=lambda each: each.id):
        first_id.setdefault(recording_of(utterance), utterance.id)
    groups = {u.id: u.speaker if u.has_speaker else first_id[recording_of(u)] for u in utterances}
    if any(utterance.has_speaker for utterance in utterances):
        return "speakers", groups
    return ("recordings", groups) if len(first_id) < len(utterances) else ("utterances", {})


def count_speakers(utterances: Sequence[Utterance]) -> int:
    """Count the speakers. A recording whose speaker is unknown counts as one."""
    return len({u.speaker if u.has_speaker else recording_of(u) for u in utterances})


class Overlap(NamedTuple):
    what: str  # "speakers" or "recordings"
    split: str
    names: list[str]

    def __str__(self) -> str:
        more = f" and {len(self.names) - 5} more" if self.names[5:] else ""
        names = ", ".join(self.names[:5]) + more
        return f"{self.what} in both train and {self.split}, which lowers errors: {names}"


def overlaps(corpus: Corpus) -> list[Overlap]:
    """List the speakers and recordings that the development and test sets share with training."""

    def owners(utterances: Sequence[Utterance]) -> dict[str, set[str]]:
        heard = map(recording_of, utterances)
        return {"speakers": {each.speaker for each in utterances}, "recordings": set(heard)}

    trained = owners(corpus.train)
    return [
        Overlap(what, split, sorted(shared))
        for split in ("dev", "test")
        for what, names in owners(getattr(corpus, split)).items()
        if (shared := names & trained[what])
    ]


def limit_speakers(corpus: Corpus, count: int | None, seed: int) -> Corpus:
    """Keep `count` of the training speakers, or all. A larger count keeps these too."""
    speakers = {each.speaker for each in corpus.train}
    kept = set(sorted(speakers, key=lambda name: shuffle_key(f"{seed} {name}"))[:count])
    if count and count > len(speakers):
        raise InputError(f"data.speakers is {count}, but only {len(speakers)} are left to train on")
    return replace(corpus, train=tuple(each for each in corpus.train if each.speaker in kept))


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
    """Give a random-looking sort key. Adding a name leaves the order of the others alone."""
    return hashlib.sha256(name.encode(errors="surrogateescape")).digest()
