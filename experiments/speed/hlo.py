"""What a compiled program asks of a GPU, read from the text of its optimised HLO.

Each instruction that computes or copies is one launch. It moves the bytes that it reads and writes,
as if there were no cache. A conditional costs what its dearest branch does.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import PurePath
from typing import NamedTuple

_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \(.*\{\n((?:  .*\n)+)\}", re.MULTILINE)
_INSTRUCTION = re.compile(r"  (?:ROOT )?%(\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(,.*)?$")
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+)\w*)\[([\d,]*)\]")
_NAME = re.compile(r"%([\w.-]+)")
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
_READS_PART = {"slice", "dynamic-slice", "gather"}
_WRITES_PART = {"dynamic-update-slice", "scatter"}


class Loop(NamedTuple):
    source: str  # the file and line that made it
    turns: int | None  # None if the data decide
    turn: "Cost"


class Cost(NamedTuple):
    """Of a program, or of one turn of a loop. A loop whose length the data decide counts once."""

    launches: int = 0
    bytes: float = 0
    scatters: int = 0  # instructions, however often each runs
    loops: tuple[Loop, ...] = ()

    @property
    def scatters_in_loops(self) -> int:
        return sum(loop.turn.scatters for loop in self.loops)

    def outline(self, indent: str = "") -> str:
        """List the loops, with those inside each beneath it."""
        return "".join(
            f"{indent}{source}: {turns or '?'} turns of {turn.launches:,} launches, "
            f"{turn.bytes / 1e6:,.2f} MB, {turn.scatters} scatters\n{turn.outline(indent + '  ')}"
            for source, turns, turn in self.loops
        )


def _total(costs: Iterable[Cost]) -> Cost:
    launches, moved, scatters, loops = zip(Cost(), *costs, strict=True)
    return Cost(sum(launches), sum(moved), sum(scatters), sum(loops, ()))


class _Instruction(NamedTuple):
    name: str
    bytes: int  # of its result
    opcode: str
    operands: list[str]
    attributes: str

    def called(self, key: str) -> list[str]:
        named = re.findall(rf"\b(?:{key})=(%[\w.-]+|\{{.*?\}})", self.attributes)
        return _NAME.findall(" ".join(named))


def _instruction(line: str) -> _Instruction:
    found = _INSTRUCTION.match(line)
    if not found:
        raise ValueError(f"not an instruction of HLO: {line[:200]}")
    name, shape, opcode, operands, attributes = found.groups("")
    sizes = (
        math.prod(map(int, re.findall(r"\d+", lengths))) * int(bits or 8) // 8
        for bits, lengths in _ARRAY.findall(shape)
    )
    return _Instruction(name, sum(sizes), opcode, _NAME.findall(operands), attributes)


def _bytes_moved(kernel: list[_Instruction], inputs: dict[str, int]) -> float:
    """Count what a kernel writes, and follow that back to the part of each input that it needs."""
    sizes = inputs | {each.name: each.bytes for each in kernel}
    needed: dict[str, float] = defaultdict(float)  # as a fraction of each array
    results, written = {kernel[-1].name}, 0.0
    for name, size, opcode, operands, _ in reversed(kernel):
        part = 1 if name in results else min(needed[name], 1)
        if name in results and opcode in ("tuple", "bitcast"):
            results.update(operands)
            continue
        if name in results and opcode in _WRITES_PART:  # in place; a scatter reads what it adds to
            written += 2 * sizes[operands[-1]] if opcode == "scatter" else sizes[operands[1]]
            operands = operands[1:]
        elif name in results:
            written += size
        if opcode in _READS_PART:
            needed[operands[0]] += part * size / max(sizes[operands[0]], 1)
            operands = operands[1:]
        for operand in operands:
            needed[operand] = max(needed[operand], part)
    parameters = [*inputs, *(each.name for each in kernel if each.opcode == "parameter")]
    return written + sum(min(needed[name], 1) * sizes[name] for name in parameters)


def _sources(text: str) -> dict[str, str]:
    """Give the file and line of each stack frame, from the tables at the top of a module."""
    files = dict(re.findall(r'^(\d+) "(.*\.py)"$', text, re.MULTILINE))
    places = re.findall(r"^(\d+) \{file_name_id=(\d+) .*?\bline=(\d+)", text, re.MULTILINE)
    named = {place: f"{PurePath(files.get(file, '')).name}:{line}" for place, file, line in places}
    frames = re.findall(r"^(\d+) \{file_location_id=(\d+)", text, re.MULTILINE)
    return {frame: named[place] for frame, place in frames}


def read_cost(text: str) -> Cost:
    """Read the cost of a program from `Compiled.as_text()`."""
    found, sources = _COMPUTATION.findall(text), _sources(text)
    computations = {name: [*map(_instruction, body.splitlines())] for _, name, body in found}

    def of_computation(name: str) -> Cost:
        sizes = {each.name: each.bytes for each in computations[name]}
        working = (each for each in computations[name] if each.opcode not in _FREE)
        return _total(of_instruction(each, sizes) for each in working)

    def of_instruction(it: _Instruction, sizes: dict[str, int]) -> Cost:
        if it.opcode == "while":
            turn = _total(map(of_computation, it.called("body")))
            known = re.search(r'"known_trip_count":\{"n":"(\d+)"', it.attributes)
            if not known:  # a counted loop never runs its condition
                turn = _total([turn, *map(of_computation, it.called("condition"))])
            frame = re.search(r"stack_frame_id=(\d+)", it.attributes)
            loop = Loop(sources[frame[1]] if frame else "XLA", known and int(known[1]), turn)
            turns = loop.turns or 1
            return Cost(turns * turn.launches, turns * turn.bytes, turn.scatters, (loop,))
        if it.opcode == "conditional":
            branches = it.called("true_computation|false_computation|branch_computations")
            return max(map(of_computation, branches), key=lambda cost: cost.bytes)
        if it.opcode == "call":
            return _total(map(of_computation, it.called("to_apply")))
        if it.opcode.endswith("-done"):  # its start has been counted
            return Cost()
        if it.opcode == "fusion":
            kernel, inputs = computations[it.called("calls")[0]], {}
        else:
            kernel, inputs = [it], {name: sizes[name] for name in it.operands}
        scatters = sum(each.opcode == "scatter" for each in kernel)
        return Cost(1, _bytes_moved(kernel, inputs), scatters)

    return of_computation(next(name for is_entry, name, _ in found if is_entry))
