"""`jaxmmi lm`: estimate n-gram models and measure their perplexity."""

import argparse
import json
import logging
import math
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path

from jaxmmi.cli.corpus_options import add_encoding
from jaxmmi.errors import InputError

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(required=True)

    estimate = actions.add_parser("estimate", help="estimate a Kneser-Ney model from text")
    estimate.set_defaults(action=_estimate)
    estimate.add_argument("texts", metavar="TEXT", nargs="+", type=Path, help="a sentence a line")
    estimate.add_argument("--order", metavar="N", type=int, required=True, help="1 to 4")
    estimate.add_argument(
        "--out", metavar="FILE", type=Path, required=True, help="ARPA; .gz compresses it"
    )
    estimate.add_argument(
        "--cutoffs",
        metavar="COUNT",
        nargs="+",
        type=int,
        default=(),
        help="drop the bigrams, trigrams and 4-grams seen no more often than these",
    )
    words = estimate.add_mutually_exclusive_group()
    words.add_argument(
        "--vocabulary", metavar="FILE", type=Path, help="a word list, lexicon or ARPA file"
    )
    words.add_argument("--size", metavar="N", type=int, help="keep the N commonest words")

    perplexity = actions.add_parser("perplexity", help="measure a model on text")
    perplexity.set_defaults(action=_perplexity)
    perplexity.add_argument("lm", metavar="LM", type=Path, help="an ARPA file")
    perplexity.add_argument("text", metavar="TEXT", type=Path, help="a sentence a line")
    perplexity.add_argument("--ids", action="store_true", help="each line has an utterance ID")
    perplexity.add_argument("--json", action="store_true", help="print JSON")
    add_encoding(estimate)
    add_encoding(perplexity)


def run(arguments: argparse.Namespace) -> None:
    arguments.action(arguments)


def _estimate(arguments: argparse.Namespace) -> None:
    from jaxmmi.speech.files import guarded
    from jaxmmi.speech.formats.arpa import write_arpa
    from jaxmmi.speech.formats.vocabulary import Vocabulary, read_vocabulary
    from jaxmmi.speech.language.ngram import check_settings, estimate_text, number_words

    check_settings(arguments.order, arguments.cutoffs)
    if arguments.size is not None and arguments.size < 1:
        raise InputError("--size must be at least 1")
    with guarded([arguments.out], [*arguments.texts, arguments.vocabulary]):
        given = read_vocabulary(arguments.vocabulary) if arguments.vocabulary else Vocabulary()
        text = number_words(_sentences(arguments.texts, given.words, given.silent))
        vocabulary = text.commonest(arguments.size) if arguments.size else given.words or None
        model = estimate_text(text, arguments.order, vocabulary, arguments.cutoffs)
        write_arpa(arguments.out, model)
    sizes = (f"{len(ngrams.key):,} {n}-grams" for n, ngrams in enumerate(model.ngrams, 1))
    logger.info("wrote %s: %s", arguments.out, ", ".join(sizes))


def _perplexity(arguments: argparse.Namespace) -> None:
    from jaxmmi.speech.formats.arpa import read_arpa
    from jaxmmi.speech.language.ngram import perplexity

    model = read_arpa(arguments.lm)
    value, words, unknown = perplexity(
        model, _sentences([arguments.text], model.words, ids=arguments.ids)
    )
    rate = 100 * unknown / words
    if arguments.json:
        finite = value if math.isfinite(value) else None  # JSON has no infinity
        counts = {"words": words, "unknown": unknown, "unknown_rate": rate}
        print(json.dumps({"perplexity": finite, **counts}))
    else:
        print(f"perplexity {value:.1f}; {unknown:,} of {words:,} words unknown ({rate:.2f}%)")


def _sentences(
    paths: Sequence[Path], words: Sequence[str], silent: Sequence[str] = (), ids: bool = False
) -> Iterator[Sequence[str]]:
    """Yield the files' sentences, spelled as in `words` and without the `silent` ones."""
    from jaxmmi.speech.formats.text import read_lines
    from jaxmmi.speech.formats.transcripts import read_transcripts
    from jaxmmi.speech.language.spelling import Spelling

    texts = [
        list(map(" ".join, read_transcripts(path).values()))
        if ids
        else [line for _, line in read_lines(path)]
        for path in paths
    ]
    spelling = Spelling(words, silent, chain.from_iterable(texts))
    spelling.warn_of_unspaced(", ".join(map(str, paths)))
    for path, lines in zip(paths, texts, strict=True):
        sentences = filter(None, map(spelling, lines))
        if (first := next(sentences, None)) is None:
            raise InputError("holds no words", path)
        yield from chain([first], sentences)
