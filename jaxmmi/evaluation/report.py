"""A run as one self-contained HTML page. The same run always gives the same bytes."""

from collections.abc import Mapping
from html import escape
from importlib import resources
from pathlib import Path

from jaxmmi.evaluation.curves import Metrics, training_curves
from jaxmmi.evaluation.summary import Results, criterion_name, verdict
from jaxmmi.evaluation.tables import (
    Table,
    lattice_table,
    models,
    rescoring_table,
    result_table,
    speaker_table,
)
from jaxmmi.formats.atomic import write_text

_LONG_TABLE = 25  # rows; a longer table starts folded away

_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>
{style}</style>
</head>
<body>
<main>
<h1>{title}</h1>
{body}
</main>
</body>
</html>
"""


def write_report(
    path: Path, results: Results, metrics: Metrics, settings: Mapping[str, object]
) -> None:
    sections = {
        "Training": _curves(results, metrics),
        "Errors per speaker": _speakers(results),
        "Models": _models(results),
        "Lattice quality": _lattices(results),
        "Language model": _language_model(results),
        "Rescoring": _table(rescoring_table(results)) if results.get("rescored") else "",
        "Skipped utterances": _skipped(results),
        "Time per stage": _stages(results),
        "Settings": _settings(settings),
    }
    body = [_corpus(results), _result(results)]
    body += [f"<h2>{heading}</h2>\n{html}" for heading, html in sections.items() if html]
    page = _PAGE.format(
        title=escape(f"{criterion_name(results)} training on {results['corpus']['name']}"),
        style=resources.files("jaxmmi.evaluation").joinpath("report.css").read_text("utf-8"),
        body="\n".join(body),
    )
    write_text(path, page)


def _corpus(results: Results) -> str:
    corpus = results["corpus"]
    return _note(
        f"{corpus['hours']:,.2f} hours of {'synthetic ' if corpus['synthetic'] else ''}speech · "
        f"{corpus['utterances']:,} utterances · {corpus['speakers']:,} speakers"
    )


def _result(results: Results) -> str:
    figures = "".join(
        f"<div><dt>Test WER, {escape(name)}</dt><dd>{model['test']['wer']:.2f}%</dd></div>"
        for name, model in models(results).items()
    )
    low, high = results["comparison"]["test"]["interval"]
    return (
        f'<div class="result"><dl>{figures}</dl><p>{escape(verdict(results))}</p></div>\n'
        + _table(result_table(results))
        + _note(
            "WER and SER are word and sentence error rates. Intervals come from resampling "
            f"utterances; that of the change in test WER is {low:+.2f} to {high:+.2f} points. "
            "The development set guided the choice of model, so its figures are optimistic."
        )
    )


def _curves(results: Results, metrics: Metrics) -> str:
    figures = "".join(
        f"<figure><figcaption>{escape(title)}</figcaption>{svg}</figure>\n"
        for title, svg in training_curves(results, metrics).items()
    )
    note = _note(
        "An objective is that of the model an iteration starts from, and higher is better. "
        "An error rate is that of the model it ends with."
    )
    return f'<div class="curves">\n{figures}</div>\n{note}' if figures else ""


def _speakers(results: Results) -> str:
    html = ""
    for split in ("test", "dev"):
        table = speaker_table({name: model[split] for name, model in models(results).items()})
        if table.rows:
            headings = [f"{split.capitalize()} speaker", *table.headings[1:]]
            html += _table(Table(headings, table.rows), noun=f"{split} speakers")
    return html


def _models(results: Results) -> str:
    rows = [
        [
            f"{name}, iteration {model['iteration']}" if "iteration" in model else name,
            f"{model['states']:,}",
            f"{model['gaussians']:,}",
            f"{model['lm_weight']:g}",
            f"{model['word_penalty']:g}",
        ]
        for name, model in models(results).items()
    ]
    return _table(Table(["Model", "States", "Gaussians", "LM weight", "Word penalty"], rows))


def _lattices(results: Results) -> str:
    if not results.get("lattices"):
        return ""
    note = _note(
        "Density is the number of word hypotheses per spoken word. "
        "Oracle errors are those of the path closest to the transcript."
    )
    return _table(lattice_table(results)) + note


def _language_model(results: Results) -> str:
    model = results["language_model"]
    rows = [
        [
            split.capitalize(),
            f"{model[split]['perplexity']:,.1f}",
            f"{model[split]['unknown_rate']:.2f}",
        ]
        for split in ("dev", "test")
    ]
    table = Table([f"{model['order']}-gram", "Perplexity", "Unknown words %"], rows)
    unknown = results["corpus"]["unknown_words"]
    counts = [[word, f"{count:,}"] for word, count in unknown.items()]
    listed = Table(["Training words outside the lexicon", "Count"], counts)
    return _table(table) + (_table(listed, noun="words outside the lexicon") if unknown else "")


def _skipped(results: Results) -> str:
    rows = [[skip["id"], skip["reason"]] for skip in results["skipped"]]
    if not rows:
        return "<p>None.</p>"
    return _table(Table(["Utterance", "Reason"], rows), noun="utterances", prose=True)


def _stages(results: Results) -> str:
    stages = results["stages"]
    total = {key: sum(times[key] for times in stages.values()) for key in ("cpu_s", "wall_s")}
    rows = [
        [name, f"{times['cpu_s']:,.1f}", f"{times['wall_s']:,.1f}"]
        for name, times in [*stages.items(), ("Total", total)]
    ]
    return _table(Table(["Stage", "CPU seconds", "Wall seconds"], rows))


def _settings(settings: Mapping[str, object]) -> str:
    rows = [[key, _setting(value)] for key, value in settings.items()]
    return _table(Table(["Key", "Value"], rows), noun="settings", prose=True)


def _setting(value: object) -> str:
    """A value as it is written on the command line."""
    if isinstance(value, tuple | list):
        return ",".join(map(_setting, value))
    if isinstance(value, bool):
        return str(value).lower()
    return "auto" if value is None else str(value)


def _note(text: str) -> str:
    return f'<p class="note">{escape(text)}</p>\n'


def _table(table: Table, noun: str = "rows", prose: bool = False) -> str:
    """Figures align to the right and scroll in a narrow window; `prose` wraps instead."""
    head = "".join(f"<th>{escape(heading)}</th>" for heading in table.headings)
    body = "".join(
        "<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in row) + "</tr>\n"
        for row in table.rows
    )
    html = (
        f'<div class="{"prose" if prose else "scroll"}"><table>\n'
        f"<thead><tr>{head}</tr></thead>\n<tbody>\n{body}</tbody></table></div>\n"
    )
    if len(table.rows) > _LONG_TABLE:
        return f"<details><summary>{len(table.rows):,} {noun}</summary>\n{html}</details>\n"
    return html
