"""The state-tying trees that HHEd saves."""

import re
from collections.abc import Iterator
from fnmatch import translate
from pathlib import Path
from typing import NamedTuple

from jaxmmi.errors import InputError
from jaxmmi.speech.formats.htk.names import unquote
from jaxmmi.speech.formats.text import read_lines

_TOKEN = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|[{}]|[^\s{},]+""")
_TITLE = re.compile(r"(.+)\[(\d{1,4})\]")
_NODE = re.compile(r"-?\d{1,9}", re.ASCII)

_Branch = int | str
"""A node's number, or the name of a state."""


class _Node(NamedTuple):
    question: re.Pattern[str]
    no: _Branch
    yes: _Branch


class Tree(NamedTuple):
    root: _Branch
    nodes: dict[int, _Node]

    def state(self, name: str) -> str:
        """Find the name of the state for a logical HMM."""
        branch = self.root
        while isinstance(branch, int):
            question, no, yes = self.nodes[branch]
            branch = yes if question.fullmatch(name) else no
        return branch


class _Tokens:
    def __init__(self, path: Path) -> None:
        self._path, self._line = path, 1
        self.rest: Iterator[str] = self._read()

    def _read(self) -> Iterator[str]:
        for number, line in read_lines(self._path):
            self._line = number
            yield from _TOKEN.findall(line)

    def error(self, cause: str) -> InputError:
        return InputError(cause, self._path, self._line)

    def take(self) -> str:
        if (token := next(self.rest, None)) is None:
            raise self.error("the file is cut short")
        return token


def read_trees(path: Path) -> dict[tuple[str, int], Tree]:
    """Read the trees, by phone and state. As in HTK, the first emitting state is 2."""
    tokens, questions, trees = _Tokens(path), {}, {}
    for token in tokens.rest:
        if token == "QS":
            name = _name(tokens.take())
            questions[name] = _question(tokens)
        elif title := _TITLE.fullmatch(_name(token)):
            trees[title[1], int(title[2])] = _tree(tokens, questions)
        else:
            cause = "trees of whole HMMs, or of streams, are not supported"
            raise tokens.error(f"expected QS or PHONE[STATE] but found {token[:40]}; {cause}")
    if not trees:
        raise InputError("holds no trees", path)
    return trees


def _name(token: str) -> str:
    return unquote(token.encode())


def _question(tokens: _Tokens) -> re.Pattern[str]:
    if tokens.take() != "{":
        raise tokens.error("expected a question's patterns, in { }")
    return re.compile(
        "|".join(translate(_name(t).replace("[", "[[]")) for t in iter(tokens.take, "}"))
    )


def _tree(tokens: _Tokens, questions: dict[str, re.Pattern[str]]) -> Tree:
    if (token := tokens.take()) != "{":
        return Tree(_name(token), {})
    nodes: dict[int, _Node] = {}
    for number in iter(tokens.take, "}"):
        if not _NODE.fullmatch(number) or int(number) in nodes:
            raise tokens.error(f"expected the number of a new node but found {number[:40]}")
        if (question := _name(tokens.take())) not in questions:
            raise tokens.error(f"the question {question[:40]} is not defined")
        no, yes = (
            int(t) if _NODE.fullmatch(t) else _name(t) for t in (tokens.take(), tokens.take())
        )
        nodes[int(number)] = _Node(questions[question], no, yes)
    # With one way into each node, a walk from the root cannot go round.
    reached = [0, *(b for node in nodes.values() for b in node[1:] if isinstance(b, int))]
    if sorted(reached) != sorted(nodes):
        raise tokens.error("the nodes do not form a tree whose root is 0")
    return Tree(0, nodes)
