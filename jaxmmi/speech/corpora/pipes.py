"""The commands that Kaldi and Lhotse list in place of audio files.

The usual ones only convert a file, so the file is read here and nothing is run.
"""

import math
import re
import shlex
from collections.abc import Callable, Iterator
from dataclasses import replace
from os.path import expandvars
from pathlib import Path, PurePath
from shutil import which

from jaxmmi.errors import InputError
from jaxmmi.speech.corpora.recordings import Locator
from jaxmmi.speech.formats.audio import SUFFIXES
from jaxmmi.speech.formats.audio_files import TRUNCATED, open_recording
from jaxmmi.speech.formats.problems import Unsupported
from jaxmmi.speech.utterances import WHOLE, Place, Span

_SILENCED = re.compile(r"\s2> ?/dev/null\b")
_QUOTED = re.compile(r"'[^']*'|\"[^\"$`]*\"|\\.")
_NEEDS_SHELL = re.compile(r"[;&<>`*?()]")
_STANDARD = ("-", "/dev/stdin", "/dev/stdout", "pipe:", "pipe:0", "pipe:1")

_Stage = tuple[list[str], Span]  # the files that a program names, and what it has made of the audio


def understand(command: str) -> tuple[str, Span] | None:
    """Find the file that a pipeline reads and the span that it prints; None if it does more."""
    command = _SILENCED.sub("", command)
    if _NEEDS_SHELL.search(_QUOTED.sub("", command)):
        return None
    files, span = [], WHOLE
    try:
        for position, (program, *arguments) in enumerate(_programs(command)):
            named, span = _PROGRAMS[PurePath(program).name](iter(arguments), span)
            named = [name for name in named if name not in _STANDARD]
            if len(named) != (0 if position else 1):
                return None
            files += named
    except (KeyError, ValueError, OverflowError, StopIteration):
        return None
    return None if "$" in files[0] or "://" in files[0] else (files[0], span)


def piped_audio(command: str, locate: Locator, place: Place, may_run: bool) -> tuple[Path, Span]:
    """Decide what to read for a command. It is run only if it must be, and that is allowed."""
    remedy = "if you trust the corpus, run it with --run-commands"
    if not (understood := understand(command)):
        if not may_run:
            raise Unsupported(f"`{command}` is not a plain conversion of one file", remedy, *place)
        # A change to the file that it reads must show, so that no stale features are used.
        named = (locate(word.strip("'\"")) for word in command.split()[1:] if "." in word)
        return next(filter(locate.exists, named), place.path), Span(command=command)
    written, span = understood
    file = locate(written)
    is_usual = file.suffix.lower() in SUFFIXES
    if (is_usual and not may_run) or not (fault := _fault(file)):
        return file, span
    # A file in a usual format is probably damaged, and is skipped if no program can say otherwise.
    is_installed = all(which(expandvars(program)) for program, *_ in _programs(command))
    if is_usual and not (is_installed or isinstance(fault, Unsupported)):
        return file, span
    if not may_run:
        cause = f"`{command}` converts a file that jaxmmi cannot read itself ({fault.cause})"
        raise Unsupported(cause, remedy, *place)
    if not locate.exists(written) and str(file).endswith(f"/{written}"):
        command = f"cd {shlex.quote(str(file).removesuffix(written))} && {command}"
    return file, Span(command=command)


def _fault(file: Path) -> InputError | None:
    """Say why a file cannot be opened, unless it is missing or cut, which no command mends."""
    if not (Locator.exists(file) and file.stat().st_size):
        return None
    try:
        with open_recording(file):
            return None
    except InputError as error:
        return None if error.cause == TRUNCATED else error


def _programs(command: str) -> list[list[str]]:
    words = shlex.shlex(command, posix=True, punctuation_chars="|")
    words.whitespace_split, words.commenters = True, ""
    programs: list[list[str]] = [[]]
    for word in words:
        if word == "|":
            programs.append([])
        else:
            programs[-1].append(word)
    return programs


def _operand(word: str) -> str:
    if word.startswith("-") and word != "-":
        raise ValueError(word)
    return word


def _with_rate(span: Span, text: str) -> Span:
    """Lower a span's rate. A band that one program has cut off does not come back."""
    rate = round(float(text.removesuffix("k")) * (1000 if text.endswith("k") else 1))
    if rate < 1:
        raise ValueError(text)
    return replace(span, rate=min(rate, span.rate or rate))


def _with_channel(span: Span, channel: int) -> Span:
    return replace(span, channel=channel) if span.channel is None else span


def _cut(span: Span, start: float, end: float) -> Span:
    if not 0 <= start < end:
        raise ValueError(start)
    return span.cut(start, end)


def _cat(words: Iterator[str], span: Span) -> _Stage:
    return list(map(_operand, words)), span


def _flac(words: Iterator[str], span: Span) -> _Stage:
    plain = re.compile(r"-[cdsfF]+|--(stdout|decode|silent|totally-silent|force)")
    return [_operand(word) for word in words if not plain.fullmatch(word)], span


def _sph2pipe(words: Iterator[str], span: Span) -> _Stage:
    files = []
    for word in words:
        if word == "-f":
            next(words)
        elif word == "-c":
            span = _with_channel(span, int(next(words)) - 1)
        elif word == "-t":
            start, end = next(words).split(":")
            span = _cut(span, float(start or 0), float(end or math.inf))
        elif word != "-p":
            files.append(_operand(word))
    return files, span


def _sox(words: Iterator[str], span: Span) -> _Stage:
    """`sox [options] input [options] output [effects]`."""
    files: list[str] = []
    while len(files) < 2:
        word = next(words)
        if valued := re.fullmatch(r"(-[tbcer]|--(?:type|bits|channels|encoding|rate))=?(.*)", word):
            option, value = valued[1].lstrip("-")[0], valued[2] or next(words)
            if option == "r" and files:
                span = _with_rate(span, value)
        elif not re.fullmatch(r"-[qDRGsLB2]|-V\d?|--no-dither", word):
            files.append(_operand(word))
    effects = " ".join(words)
    while effects:
        if not (effect := _SOX_EFFECT.match(effects)):
            raise ValueError(effects)
        effects = effects[effect.end() :]
        if effect["rate"]:
            span = _with_rate(span, effect["rate"])
        elif effect["channel"]:
            span = _with_channel(span, int(effect["channel"]) - 1)
        elif effect["start"]:
            start, length = float(effect["start"]), float(effect["length"] or math.inf)
            span = _cut(span, start, length if effect["until"] else start + length)
    return files, span


_SOX_EFFECT = re.compile(
    r"(?:rate (?:-[a-zA-Z] )*(?P<rate>[\d.]+k?)|remix (?:(?P<channel>\d+)|-|1,2|1-2)|channels 1"
    r"|dither|trim (?P<start>[\d.]+)(?: (?P<until>=)?(?P<length>[\d.]+))?)(?: |$)"
)


def _ffmpeg(words: Iterator[str], span: Span) -> _Stage:
    files = []
    for word in words:
        if word == "-ar":
            span = _with_rate(span, next(words))
        elif word == "-map_channel":
            span = _with_channel(span, int(next(words).removeprefix("0.0.")))
        elif word in ("-f", "-ac", "-ab", "-acodec", "-c:a", "-v", "-loglevel", "-threads"):
            next(words)
        elif word not in ("-i", "-y", "-vn", "-nostdin", "-hide_banner"):
            files.append(_operand(word))
    return files, span


_PROGRAMS: dict[str, Callable[[Iterator[str], Span], _Stage]] = {
    "cat": _cat,
    "ffmpeg": _ffmpeg,
    "flac": _flac,
    "sox": _sox,
    "sph2pipe": _sph2pipe,
}
