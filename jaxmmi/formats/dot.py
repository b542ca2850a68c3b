"""Drawing a word lattice in Graphviz's DOT language."""

from collections.abc import Sequence

from jaxmmi.arrays import NONE
from jaxmmi.formats.slf import FRAMES_PER_SECOND
from jaxmmi.lattice.lattice import Lattice, Scales, arc_scores
from jaxmmi.lattice.paths import best_path


def _quote(text: str) -> str:
    # Graphviz expands HTML entities even in plain labels.
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;") + '"'


def to_dot(lattice: Lattice, words: Sequence[str], scales: Scales, name: str) -> str:
    """Nodes show seconds, and arcs their word and score. The best path is bold."""
    best, scores = set(best_path(lattice, scales).tolist()), arc_scores(lattice, scales)
    lines = [f"digraph {_quote(name)} {{", "  rankdir=LR"]
    for node, time in enumerate(lattice.time):
        lines.append(f'  {node} [label="{time / FRAMES_PER_SECOND:.2f}"]')
    for arc, word in enumerate(lattice.word):
        label = _quote(("" if word == NONE else f"{words[word]} ") + f"{scores[arc]:.1f}")
        style = ", style=bold, color=red" if arc in best else ""
        lines.append(f"  {lattice.source[arc]} -> {lattice.target[arc]} [label={label}{style}]")
    return "\n".join([*lines, "}", ""])
