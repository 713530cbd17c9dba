"""Reads what XLA's CUDA compiler has made of a program, and counts its launches.

Three texts describe a program. The listing is the tree of its thunks, which are the steps of XLA's runtime.
The names give each thunk's HLO instruction. The HLO gives each instruction's shapes and Python stack.
"""

import dataclasses
import functools
import math
import re
from collections import Counter
from typing import NamedTuple

_THUNK = re.compile(r"( *)(\d+): k(\w+)")
_SIDE = re.compile(r" *(condition|body|\w*branch\w*):")
_INSTRUCTION = re.compile(r" +(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(?:, (.*))?")
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+)\w*)\[([\d,]*)\]")
_CONTAINERS = ("CommandBuffer", "Sequential")
_LEAST_SHARE = 0.5  # of a function's operations in its main place, for another place to count as a call


class Instruction(NamedTuple):
    shape: str
    operands: tuple[str, ...]
    stack: tuple[str, ...]  # "file:function", outermost first
    fused: str | None  # the computation of a fusion
    trips: int | None  # of a loop whose length is known


@dataclasses.dataclass(eq=False)
class Thunk:
    kind: str
    name: str = ""
    shape: str = ""
    stack: tuple[str, ...] = ()
    stacks: tuple[tuple[str, ...], ...] = ()  # its own, and those of the operations fused into it
    size: int = 0  # of its operands and results, in bytes
    trips: int | None = None
    in_graph: bool = False
    sides: list[list["Thunk"]] = dataclasses.field(default_factory=list)  # branches, or condition and body


@dataclasses.dataclass(frozen=True)
class Counts:
    kernels: int = 0
    copies: int = 0
    syncs: int = 0
    loops: int = 0  # of unknown length, each counted as one iteration
    size: int = 0

    @property
    def launches(self):
        return self.kernels + self.copies

    def __add__(self, other):
        return Counts(*(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))

    def __mul__(self, times):
        return Counts(*(count * times for count in vars(self).values()))


def size_of(shape):
    """The bytes of an array's shape, or of a tuple's."""
    return sum(
        math.ceil(int(bits or 8) / 8) * math.prod(int(length) for length in lengths.split(",") if length)
        for bits, lengths in _ARRAY.findall(shape)
    )


def _stacks(hlo):
    """A function from the number of a stack frame to its stack."""

    def table(title):
        found = re.search(rf"^{title}\n((?:\d+ .*\n)*)", hlo, re.M)
        return dict(line.split(" ", 1) for line in found[1].splitlines()) if found else {}

    files, functions, places, frames = map(
        table, ["FileNames", "FunctionNames", "FileLocations", "StackFrames"]
    )

    @functools.cache
    def stack(number):
        if number == 0:
            return ()
        place, parent = re.findall(r"\d+", frames[str(number)])
        file, function = re.findall(r"\d+", places[place])[:2]
        name = ":".join(text.strip('"') for text in (files[file], functions[function]))
        return (*stack(int(parent) - 1), name)  # XLA prints a parent's number one too high

    return stack


def _read_hlo(hlo):
    """The instructions by name, and the instructions of each computation."""
    stack, instructions, computations, computation = _stacks(hlo), {}, {}, None
    for line in hlo.splitlines():
        if header := re.match(r"(?:ENTRY )?%(\S+) \(", line):
            computation = header[1]
        elif found := _INSTRUCTION.fullmatch(line):
            name, shape, _, operands, attributes = found.groups("")
            frame = re.search(r"stack_frame_id=(\d+)", attributes)
            fused = re.search(r"calls=%([\w.-]+)", attributes)
            trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', attributes)
            instructions[name] = Instruction(
                shape,
                tuple(re.findall(r"%([\w.-]+)", operands)),
                stack(int(frame[1])) if frame else (),
                fused and fused[1],
                trips and int(trips[1]),
            )
            computations.setdefault(computation, []).append(instructions[name])
    return instructions, computations


def parse(listing, names, hlo):
    """The program's thunks in order. A CUDA graph is replaced by its members, which are marked."""
    instructions, computations = _read_hlo(hlo)
    numbered = re.findall(r'profile_annotation: "([^"]*)"\s+thunk_id: (\d+)', names)
    name_of = {int(number): name for name, number in numbered}

    def described(kind, number, in_graph):
        name = name_of.get(number)
        if name not in instructions:
            raise ValueError(
                f"thunk {number} (k{kind}) has no HLO instruction; XLA's format may have changed"
            )
        own = instructions[name]
        stacks = tuple(part.stack for part in [own, *computations.get(own.fused, [])] if part.stack)
        shape, read = own.shape, [instructions[each].shape for each in set(own.operands)]
        if kind == "Copy":  # of one array, also where a sort copies its input under the sort's own name
            shape = _ARRAY.search(shape)[0]
            read = [shape]
        size = sum(map(size_of, [shape, *read]))
        return Thunk(kind, name, shape, own.stack, stacks, size, own.trips, in_graph)

    program = []
    # Each level is the indentation of an open thunk, that thunk, and whether its members are in a graph.
    levels = [(-1, Thunk("Program", sides=[program]), False)]
    # No line break follows the mark of an empty side.
    for line in filter(str.strip, listing.replace("No thunks.", "\n").splitlines()):
        indent = len(line) - len(line.lstrip())
        if side := _SIDE.fullmatch(line.rstrip()):
            # XLA does not indent "condition:", but that always follows its loop's own line.
            while side[1] != "condition" and levels[-1][0] >= indent:
                levels.pop()
            levels[-1][1].sides.append([])
            continue
        if not (found := _THUNK.match(line)):
            raise ValueError(f"cannot read this line of XLA's listing: {line!r}")
        while levels[-1][0] >= indent:
            levels.pop()
        (_, parent, in_graph), kind = levels[-1], found[3]
        if kind in _CONTAINERS:
            levels.append((indent, parent, in_graph or kind == "CommandBuffer"))
            continue
        thunk = described(kind, int(found[2]), in_graph)
        parent.sides[-1].append(thunk)
        levels.append((indent, thunk, in_graph))
    if not program:
        raise ValueError("XLA's listing is empty")
    return program


def everything(thunks):
    """Each thunk once, with those in every branch and loop."""
    for thunk in thunks:
        yield thunk
        for side in thunk.sides:
            yield from everything(side)


def cost(thunk):
    """Of the thunk itself, without those that it contains."""
    if thunk.kind == "Conditional":
        return Counts(syncs=int(not thunk.in_graph))
    if thunk.kind == "While":
        unknown = int(thunk.trips is None)
        return Counts(syncs=0 if thunk.in_graph else 2 * unknown, loops=unknown)
    is_copy = "Copy" in thunk.kind or "Memcpy" in thunk.kind
    return Counts(kernels=int(not is_copy), copies=int(is_copy), size=thunk.size)


def total(steps):
    """Of pairs of a thunk and the number of times that it runs."""
    return sum((cost(thunk) * times for thunk, times in steps), Counts())


def whole(thunks):
    return total((thunk, 1) for thunk in everything(thunks))


def executed(thunks, choose, times=1):
    """Each thunk that runs and how often, if each conditional takes the side `choose(conditional)`."""
    for thunk in thunks:
        yield thunk, times
        if thunk.kind == "Conditional":
            yield from executed(choose(thunk), choose, times)
        elif thunk.kind == "While" and thunk.trips is None:
            yield from executed(thunk.sides[0], choose, 2 * times)
            yield from executed(thunk.sides[1], choose, times)
        elif thunk.kind == "While":
            yield from executed(thunk.sides[1], choose, thunk.trips * times)


def _has(stack, function):
    return any(name.endswith(function) for name in stack)


def _operations(thunks, function, path=()):
    """For each operation from the function, the conditionals and sides that lead to the function's call."""
    for thunk in thunks:
        if not thunk.sides:
            yield from (path for stack in thunk.stacks if _has(stack, function))
        decides = thunk.kind == "Conditional" and not _has(thunk.stack, function)
        for index, side in enumerate(thunk.sides):
            yield from _operations(side, function, (*path, (thunk, index)) if decides else path)


def call_sites(thunks, function):
    """The paths to the places that call a function whose "file:function" ends so, in the program's order.

    A few operations elsewhere can bear its name, because JAX reuses what it has traced, stacks included.
    """
    counts = Counter(_operations(thunks, function))
    if not counts:
        raise ValueError(f"the main loop does not call {function!r}; has it been renamed?")
    return [path for path, count in counts.items() if count >= _LEAST_SHARE * max(counts.values())]


def idle_side(conditional):
    """The side with the fewest operations from Python code. It may launch more than the other, to copy."""

    def operations(side):
        return sum(len(thunk.stacks) for thunk in everything(side) if cost(thunk).kernels)

    return min(conditional.sides, key=operations)


def fullest_side(conditional):
    return max(conditional.sides, key=lambda side: total(executed(side, fullest_side)).launches)


class MainLoop:
    """The outermost loop with the most thunks.

    Its common pass takes the sides that lead to every call of the functions in `work`, and to the first call
    of `evaluation` unless it makes one already. Every other conditional takes its idle side.
    """

    def __init__(self, program, work, evaluation):
        loops = [thunk for thunk in program if thunk.kind == "While"]
        if not loops:
            raise ValueError("the program has no loop")
        self.loop = max(loops, key=lambda loop: len(list(everything([loop]))))
        condition, body = self.loop.sides
        self.thunks = body if self.loop.trips is not None else condition + body
        self.own_sync = Counts(syncs=int(self.loop.trips is None and not self.loop.in_graph))
        self._taken = {}
        for function in work:
            for path in call_sites(self.thunks, function):
                self._take(path)
        paths = call_sites(self.thunks, evaluation)
        if not any(all(self.common_side(at) is at.sides[index] for at, index in path) for path in paths):
            self._take(paths[0])

    def _take(self, path):
        for conditional, index in path:
            if self._taken.setdefault(conditional, index) != index:
                raise ValueError(f"the common pass would need two sides of {conditional.name}")

    def common_side(self, conditional):
        index = self._taken.get(conditional)
        return idle_side(conditional) if index is None else conditional.sides[index]

    @property
    def common(self):
        return self.own_sync + total(executed(self.thunks, self.common_side))

    @property
    def fullest(self):
        return self.own_sync + total(executed(self.thunks, fullest_side))
