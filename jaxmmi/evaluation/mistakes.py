"""What recognisers get wrong: the commonest confusions, and examples aligned word by word."""

from collections import Counter
from collections.abc import Mapping, Sequence
from html import escape

import kaldialign

from jaxmmi.evaluation import page
from jaxmmi.evaluation.scoring import Transcripts, count_errors
from jaxmmi.evaluation.tables import Table

_NOTHING = ""
_CONFUSIONS, _EXAMPLES = 15, 3


def confusion_table(references: Transcripts, systems: Mapping[str, Transcripts]) -> Table:
    """The errors that the systems make most often between them, and how often each does."""
    counts = [
        Counter(
            (said, heard)
            for name, words in references.items()
            for said, heard in kaldialign.align(words, hypotheses.get(name, ()), _NOTHING)
            if said != heard
        )
        for hypotheses in systems.values()
    ]
    total = sum(counts, Counter())
    rows = []
    for said, heard in sorted(total, key=lambda pair: (-total[pair], pair))[:_CONFUSIONS]:
        error = f"{said or '(nothing)'} → {heard or '(nothing)'}"
        rows.append([error, *(f"{each[said, heard]:,}" for each in counts)])
    return Table(["Said → recognised", *systems], rows)


def aligned(reference: Sequence[str], hypotheses: Sequence[Sequence[str]]) -> list[list[str]]:
    """Columns of a spoken word and each hypothesis's word for it. A gap is an empty string."""
    columns: dict[tuple[int, int], list[str]] = {}
    for row, hypothesis in enumerate(hypotheses, 1):
        spoken = inserted = 0
        for said, heard in kaldialign.align(reference, hypothesis, _NOTHING):
            spoken, inserted = (spoken + 1, 0) if said else (spoken, inserted + 1)
            empty = [said] + [_NOTHING] * len(hypotheses)
            columns.setdefault((spoken, inserted), empty)[row] = heard
    return [columns[place] for place in sorted(columns)]


def examples(references: Transcripts, systems: Mapping[str, Transcripts]) -> str:
    """Where the other systems gain most on the first, where they lose most, and where all fail."""
    heard = {name: [each.get(name, ()) for each in systems.values()] for name in references}
    errors = {name: [count_errors(references[name], h) for h in heard[name]] for name in heard}
    first = next(iter(systems))
    kinds = {
        f"Better than {first}": {name: each[0] - min(each) for name, each in errors.items()},
        f"Worse than {first}": {name: max(each) - each[0] for name, each in errors.items()},
        "Hardest": {name: min(each) for name, each in errors.items()},
    }
    html, shown = "", set()
    for heading, sizes in kinds.items():
        fitting = [name for name, size in sizes.items() if size and name not in shown]
        chosen = sorted(fitting, key=sizes.__getitem__, reverse=True)[:_EXAMPLES]
        shown.update(chosen)
        html += page.subheading(heading) if chosen else ""
        for name in chosen:
            html += _example(name, list(systems), aligned(references[name], heard[name]))
    return html


def _example(name: str, systems: Sequence[str], columns: Sequence[Sequence[str]]) -> str:
    """Each column is a block, so that a long utterance wraps and stays aligned."""
    labels = "".join(f"<span>{escape(label)}</span>" for label in ("Said", *systems))
    html = f'<div class="labels">{labels}</div>'
    for column in columns:
        cells = (
            f"<span>{escape(word)}</span>"
            if word == column[0]
            else f"<mark>{escape(word) or '–'}</mark>"
            for word in column
        )
        html += f"<div>{''.join(cells)}</div>"
    return f'{page.note(name)}<div class="aligned">{html}</div>\n'
