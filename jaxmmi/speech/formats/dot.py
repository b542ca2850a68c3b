"""Drawing lattices in Graphviz's DOT language."""

from collections.abc import Sequence

from jaxmmi.arrays import NONE
from jaxmmi.speech.features.front_end import FRAMES_PER_SECOND
from jaxmmi.speech.lattices.lattice import Lattice, Scales, arc_scores
from jaxmmi.speech.lattices.looped import LoopedLattice
from jaxmmi.speech.lattices.paths import best_path


def _quote(text: str) -> str:
    # Graphviz expands HTML entities even in plain labels.
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;") + '"'


def _arc(source: object, target: object, label: str, bold: bool) -> str:
    style = ", style=bold, color=red" if bold else ""
    return f"  {source} -> {target} [label={_quote(label)}{style}]"


def _graph(name: str, lines: Sequence[str]) -> str:
    return "\n".join([f"digraph {_quote(name)} {{", "  rankdir=LR", *lines, "}", ""])


def to_dot(lattice: Lattice, words: Sequence[str], scales: Scales, name: str) -> str:
    """Nodes show seconds, and arcs their word and score. The best path is bold."""
    best, scores = set(best_path(lattice, scales).tolist()), arc_scores(lattice, scales)
    lines = []
    for node, time in enumerate(lattice.time):
        lines.append(f'  {node} [label="{time / FRAMES_PER_SECOND:.2f}"]')
    for arc, word in enumerate(lattice.word):
        label = ("" if word == NONE else f"{words[word]} ") + f"{scores[arc]:.1f}"
        lines.append(_arc(lattice.source[arc], lattice.target[arc], label, arc in best))
    return _graph(name, lines)


def looped_to_dot(looped: LoopedLattice, words: Sequence[str], name: str) -> str:
    """Nodes show their word, and arcs their loss. The pairs of the best path are bold."""
    lines = [f"  {node} [label={node}, shape=box]" for node in ("start", "end")]
    for word in sorted({*looped.first, *looped.second} - {NONE}):
        lines.append(f"  {word} [label={_quote(words[word])}]")
    for first, second, loss in zip(*looped, strict=True):
        ends = "start" if first == NONE else first, "end" if second == NONE else second
        lines.append(_arc(*ends, f"{loss:.1f}", loss == 0))
    return _graph(name, lines)
