"""`jaxmmi lattice`: inspect, prune, rescore, loop and draw SLF lattices."""

from __future__ import annotations

import argparse
import json
import logging
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from jaxmmi.cli.corpus_options import add_encoding
from jaxmmi.errors import InputError

if TYPE_CHECKING:
    from jaxmmi.speech.formats.htk.slf import SlfLattice

logger = logging.getLogger(__name__)


def _finite(text: str) -> float:
    try:
        if abs(number := float(text)) < 1e6:
            return number
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number between -1e6 and 1e6")


def _count(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) < 10**9:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number between 1 and 1e9")
    return int(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(required=True, metavar="ACTION")

    def action(name: str, summary: str, scaled: bool = True) -> argparse.ArgumentParser:
        sub = actions.add_parser(name, help=summary, description=summary)
        sub.set_defaults(
            action=_ACTIONS[name], lm_weight=None, word_penalty=None, out=None, lm=None
        )
        sub.add_argument("lattices", nargs="+", type=Path, metavar="LATTICE", help="file or folder")
        add_encoding(sub)
        if scaled:
            for option in "--lm-weight", "--word-penalty":
                sub.add_argument(option, type=_finite, metavar="X", help="default: the header's")
        return sub

    action("info", "print the size of each lattice", scaled=False)

    sub = action("prune", "keep the arcs on paths near the best")
    sub.add_argument("--beam", type=_finite, help="in acoustic log-likelihood")
    sub.add_argument("--max-arcs", type=_count, metavar="N", help="the most arcs to keep")
    sub.add_argument("--out", type=Path, required=True, metavar="DIR", help="for the results")

    action("best", "print the words of the best path")

    sub = action("nbest", "print the best distinct word sequences")
    sub.add_argument("-n", "--nbest", type=_count, default=10, metavar="N", help="default: 10")
    sub.add_argument("--scores", action="store_true", help="print each score after the ID")
    sub.add_argument("--json", action="store_true", help="with acoustic and LM scores apart")

    sub = action("oracle", "measure density and the least possible error", scaled=False)
    sub.add_argument(
        "--ref", "--reference", type=Path, required=True, metavar="FILE", help="ID WORD ... lines"
    )
    sub.add_argument("--words", action="store_true", help="print the closest paths instead")

    sub = action("rescore", "apply another language model, and print the new best paths")
    sub.add_argument("--lm", type=Path, required=True, metavar="ARPA", help="the new model")
    sub.add_argument("--out", type=Path, metavar="DIR", help="also write the rescored lattices")

    sub = action("loop", "print the looped lattice: the word pairs on paths near the best")
    sub.add_argument("--beam", type=_finite, help="in acoustic log-likelihood; default: all pairs")

    sub = action("draw", "print Graphviz DOT, with the best path in bold")
    sub.add_argument("--out", type=Path, metavar="DIR", help="write ID.dot files instead")
    sub.add_argument("--looped", action="store_true", help="draw the looped lattice")
    sub.add_argument("--beam", type=_finite, help="with --looped, as for the action loop")


def run(arguments: argparse.Namespace) -> None:
    from jaxmmi.speech.files import guarded
    from jaxmmi.speech.formats.htk.slf import find_lattices

    found = find_lattices(arguments.lattices) if arguments.out else {}
    outputs = [_output(arguments, name, path) for name, path in found.items()]
    with guarded(outputs, [*found.values(), arguments.lm]):
        arguments.action(arguments)


def _output(arguments: argparse.Namespace, name: str, source: Path) -> Path:
    """Return the file that --out gets for one lattice."""
    from jaxmmi.speech.formats.htk.slf import lattice_path

    suffix = ".lat.gz" if source.suffix == ".gz" else ".lat"
    return lattice_path(arguments.out, name, ".dot" if arguments.action is _draw else suffix)


def _read(arguments: argparse.Namespace) -> Iterator[tuple[str, SlfLattice]]:
    """Yield each lattice with its ID, as words only, and with the scales that were asked for."""
    from jaxmmi.speech.formats.htk.slf import find_lattices, read_slf

    options = {"language": arguments.lm_weight, "word_penalty": arguments.word_penalty}
    given = {name: value for name, value in options.items() if value is not None}
    for name, path in find_lattices(arguments.lattices).items():
        slf = read_slf(path, phones=False)
        if not len(slf.lattice.source):
            logger.warning("%s has no path", path)
        yield name, slf._replace(scales=slf.scales._replace(**given))


def _write(arguments: argparse.Namespace, name: str, slf: SlfLattice) -> None:
    from jaxmmi.speech.formats.htk.slf import write_slf

    path = _output(arguments, name, slf.path)
    write_slf(path, slf.lattice, slf.words, slf.scales, slf.utterance)


def _print_words(head: str, slf: SlfLattice, labels: Iterable[int]) -> None:
    print(head, *(slf.words[label] for label in labels))


def _beam(arguments: argparse.Namespace) -> float:
    beam = math.inf if arguments.beam is None else arguments.beam
    if beam < 0:
        raise InputError("--beam cannot be negative")
    return beam


def _info(arguments: argparse.Namespace) -> None:
    from jaxmmi.speech.features.front_end import FRAMES_PER_SECOND
    from jaxmmi.speech.lattices.accuracy import count_word_arcs

    for position, (name, slf) in enumerate(_read(arguments)):
        lattice = slf.lattice
        row = {
            "id": name,
            "seconds": f"{lattice.time[-1] / FRAMES_PER_SECOND:.2f}",
            "nodes": len(lattice.time),
            "arcs": len(lattice.source),
            "hypotheses": count_word_arcs(lattice),
            "vocabulary": len(slf.words),
            "lm_weight": slf.scales.language,
            "word_penalty": slf.scales.word_penalty,
        }
        if position == 0:
            print(*row, sep="\t")
        print(*row.values(), sep="\t")


def _prune(arguments: argparse.Namespace) -> None:
    from jaxmmi.speech.lattices.paths import prune

    if arguments.beam is None and arguments.max_arcs is None:
        raise InputError("prune needs --beam, --max-arcs or both")
    beam, before, after = _beam(arguments), 0, 0
    for name, slf in _read(arguments):
        pruned = prune(slf.lattice, slf.scales, beam, arguments.max_arcs)
        _write(arguments, name, slf._replace(lattice=pruned))
        before, after = before + len(slf.lattice.source), after + len(pruned.source)
    logger.info("kept %d of %d arcs, in %s", after, before, arguments.out)


def _best(arguments: argparse.Namespace) -> None:
    from jaxmmi.speech.lattices.paths import best_words

    for name, slf in _read(arguments):
        _print_words(name, slf, best_words(slf.lattice, slf.scales))


def _nbest(arguments: argparse.Namespace) -> None:
    from jaxmmi.speech.lattices.paths import scored_nbest

    entries = []
    for name, slf in _read(arguments):
        ranked = scored_nbest(slf.lattice, slf.words, slf.scales, arguments.nbest)
        if arguments.json:
            entries.append({"id": name, "nbest": [each._asdict() for each in ranked]})
            continue
        for each in ranked:
            print(f"{name} {each.score:.2f}" if arguments.scores else name, *each.words)
    if arguments.json:
        print(json.dumps(entries, ensure_ascii=False))


def _oracle(arguments: argparse.Namespace) -> None:
    import numpy as np

    from jaxmmi.speech.formats.htk.slf import relabel
    from jaxmmi.speech.formats.transcripts import read_transcripts
    from jaxmmi.speech.language.letters import in_capitals
    from jaxmmi.speech.language.spelling import Spelling, spell
    from jaxmmi.speech.lattices.accuracy import count_word_arcs, oracle_errors, oracle_words

    references = read_transcripts(arguments.ref)
    errors, spoken, hypotheses = [], 0, 0
    for name, slf in _read(arguments):
        if name not in references:
            raise InputError(f"has no line for {name!r}, the ID of {slf.path}", arguments.ref)
        # Words that differ only in case share a label.
        said = spell(references[name], Spelling(slf.words))
        capitals = in_capitals({*slf.words, *said})
        index = {capitals[word]: label for label, word in enumerate(slf.words)}
        lattice = relabel(slf, {word: index[capitals[word]] for word in slf.words})
        words = np.array([index.get(capitals[word], -2) for word in said])
        if arguments.words:
            _print_words(name, slf, oracle_words(lattice, words))
        errors.append(oracle_errors(lattice, words))
        spoken, hypotheses = spoken + len(words), hypotheses + count_word_arcs(lattice)
    if len(errors) < len(references):
        logger.warning("%d references have no lattice", len(references) - len(errors))
    if not arguments.words:
        wrong, per_word = np.count_nonzero(errors), 1 / max(spoken, 1)
        print(f"lattices               {len(errors)}")
        print(f"density                {hypotheses * per_word:.1f} hypotheses per spoken word")
        print(f"oracle word error      {sum(errors) * per_word:.2%} ({sum(errors)} / {spoken})")
        print(f"oracle sentence error  {wrong / len(errors):.2%} ({wrong} / {len(errors)})")


def _rescore(arguments: argparse.Namespace) -> None:
    from jaxmmi.speech.formats.arpa import read_arpa
    from jaxmmi.speech.formats.htk.slf import find_lattices, read_slf, relabel
    from jaxmmi.speech.language.grammar import to_grammar
    from jaxmmi.speech.language.ngram import match
    from jaxmmi.speech.lattices.compose import rescore
    from jaxmmi.speech.lattices.paths import best_words

    # A first pass finds the vocabulary, so that only one lattice is in memory at a time.
    paths = find_lattices(arguments.lattices).values()
    words = tuple(sorted({word for path in paths for word in read_slf(path, phones=False).words}))
    model = read_arpa(arguments.lm)
    found = zip(words, match(words, model.words), strict=True)
    if unknown := [word for word, label in found if label < 0]:
        message = "%s lacks %d of the lattices' words, such as %s: their paths are dropped"
        logger.warning(message, arguments.lm, len(unknown), " ".join(unknown[:5]))
    grammar, index = to_grammar(model, words), {word: label for label, word in enumerate(words)}
    for name, slf in _read(arguments):
        rescored = slf._replace(lattice=rescore(relabel(slf, index), grammar), words=words)
        if len(slf.lattice.source) and not len(rescored.lattice.source):
            logger.warning("%s has no path that the language model allows", slf.path)
        if arguments.out:
            _write(arguments, name, rescored)
        _print_words(name, rescored, best_words(rescored.lattice, slf.scales))


def _loop(arguments: argparse.Namespace) -> None:
    from jaxmmi.speech.lattices.looped import loop

    beam = _beam(arguments)
    for position, (name, slf) in enumerate(_read(arguments)):
        if position == 0:
            print("id", "first", "second", "loss", sep="\t")
        # NONE is -1, so it takes the marker at the end.
        firsts, seconds = (*slf.words, "<s>"), (*slf.words, "</s>")
        for first, second, loss in zip(*loop(slf.lattice, slf.scales, beam), strict=True):
            print(name, firsts[first], seconds[second], f"{loss:.2f}", sep="\t")


def _draw(arguments: argparse.Namespace) -> None:
    from jaxmmi.speech.files import write_text
    from jaxmmi.speech.formats.dot import looped_to_dot, to_dot
    from jaxmmi.speech.lattices.looped import loop

    if arguments.beam is not None and not arguments.looped:
        raise InputError("--beam needs --looped; to draw fewer arcs, prune first")
    beam = _beam(arguments)
    for name, slf in _read(arguments):
        if arguments.looped:
            text = looped_to_dot(loop(slf.lattice, slf.scales, beam), slf.words, name)
        else:
            text = to_dot(slf.lattice, slf.words, slf.scales, name)
        if arguments.out:
            write_text(_output(arguments, name, slf.path), text)
        else:
            print(text, end="")


_ACTIONS = {
    "info": _info,
    "prune": _prune,
    "best": _best,
    "nbest": _nbest,
    "oracle": _oracle,
    "rescore": _rescore,
    "loop": _loop,
    "draw": _draw,
}
