"""The tables that the terminal and the report share, as plain text."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxmmi.evaluation.scoring import Score
from jaxmmi.evaluation.summary import Results, criterion_name


class Table(NamedTuple):
    """The first column names each row."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]


def error_table(scores: Mapping[str, Score]) -> Table:
    counts = ("substitutions", "insertions", "deletions", "words")
    return Table(
        ["", "WER %", "95% interval", "Sub", "Ins", "Del", "Words", "SER %"],
        [
            [
                name,
                f"{score['wer']:.2f}",
                "{:.2f} to {:.2f}".format(*score["interval"]),
                *(f"{dict(score)[count]:,}" for count in counts),
                f"{score['ser']:.1f}",
            ]
            for name, score in scores.items()
        ],
    )


def result_table(results: Results) -> Table:
    """Errors before and after discriminative training."""
    return error_table(
        {
            f"{split.capitalize()}, {name}": model[split]
            for split in ("dev", "test")
            for name, model in models(results).items()
        }
    )


def speaker_table(scores: Mapping[str, Score]) -> Table:
    """Errors per speaker, of systems scored on the same utterances."""
    headings = ["Speaker", "Words"]
    for name in scores:
        headings += [f"{name} errors", f"{name} WER %"]
    rows = []
    for speaker, first in next(iter(scores.values()))["speakers"].items():
        row = [speaker, f"{first['words']:,}"]
        for score in scores.values():
            rate = score["speakers"][speaker]
            row += [f"{rate['errors']:,}", f"{rate['wer']:.2f}"]
        rows.append(row)
    return Table(headings, rows)


def lattice_table(results: Results) -> Table:
    return Table(
        ["Training lattices", "Density", "Oracle WER %", "Oracle SER %"],
        [
            [
                name.capitalize(),
                f"{quality['density']:,.1f}",
                f"{quality['oracle_wer']:.2f}",
                f"{quality['oracle_ser']:.1f}",
            ]
            for name, quality in results.get("lattices", {}).items()
        ],
    )


def rescoring_table(results: Results) -> Table:
    """WER with the decoding language model, and with each that rescored its lattices."""
    columns = [(split, name) for split in ("dev", "test") for name in models(results)]
    rows = []
    for each in (results, *results["rescored"]):
        lm, scores = each["language_model"], models({**results, **each})
        rates = (f"{scores[name][split]['wer']:.2f}" for split, name in columns)
        rows.append([lm["name"], f"{lm['dev']['perplexity']:,.0f}", *rates])
    headings = (f"{split.capitalize()}, {name}" for split, name in columns)
    return Table(["WER %", "Dev perplexity", *headings], rows)


def models(results: Results) -> dict[str, Results]:
    """The ML and final models' results, under the names that tables give them."""
    return {"ML": results["ml"], criterion_name(results): results["final"]}


def setting_text(value: object) -> str:
    """A value as it is written on the command line."""
    if isinstance(value, tuple | list):
        return f"[{','.join(map(setting_text, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    return "auto" if value is None else str(value)


def printable(text: str) -> str:
    """Spell out control characters, which a terminal would obey."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
