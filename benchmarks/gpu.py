"""What a pass of each search launches on an H100, by XLA's CUDA compiler. It needs no GPU and runs nothing.

It needs the `gpu-compiler` extra. docs/gpu-counts.md defines the columns.
"""

import argparse
import functools
import importlib.util
import json
import subprocess
import sys
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

import gpu_cases
from gpu_cases import CASES
from gpu_listing import Counts, MainLoop, cost, everything, executed, idle_side, parse, total, whole

COLUMNS = ["Launches", "Kernels", "Copies", "Syncs", "Inner loops", "MB"]
# These serve every part of a search, so their callers say more about where a launch comes from.
PLUMBING = {
    "lockstep.py",
    "packing.py",
    "pytree.py",
    "fusion.py",
    "random.py",
    "merging.py",
    "nonblocking.py",
}
PLUMBING |= {"formula.py", "sharding.py"}


def compiled(name, folder):
    """The thunks of a row's program, and facts about compiling it. A program in `folder` is reused."""
    # In a process of its own, because a function that JAX has traced before keeps its first stack.
    command = [sys.executable, gpu_cases.__file__, name, folder]
    if not (folder / "facts.json").exists() and subprocess.run(command).returncode:
        sys.exit(f"{name} did not compile")
    texts = [(folder / f"{part}.txt").read_text() for part in ("listing", "names", "hlo")]
    return parse(*texts), json.loads((folder / "facts.json").read_text())


def cells(counts):
    numbers = (counts.launches, counts.kernels, counts.copies, counts.syncs, counts.loops)
    return [*(f"{number:,}" for number in numbers), f"{counts.size / 1e6:,.1f}"]


def print_row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def print_header(first, *others):
    print_row(first, *others)
    print("|---" + "|--:" * len(others) + "|")


@functools.cache
def telling(stack):
    """The functions on a stack that are worth naming, as "file:function" without the folders."""
    names = (Path(function).name.split(".<locals>")[0] for function in stack)
    return list(dict.fromkeys(name for name in names if name.split(":")[0] not in PLUMBING))


def source(thunk):
    """The function that most of its operations come from."""
    innermost = Counter(names[-1] for names in map(telling, thunk.stacks) if names)
    return max(innermost, key=innermost.get, default="unknown")


def contents(thunk, side):
    """The functions that a side of a conditional calls most directly, the busiest first."""
    known = set(telling(thunk.stack))
    stacks = (stack for each in everything(side) for stack in each.stacks)
    stacks = ([name for name in telling(stack) if name not in known] for stack in stacks)
    called = Counter(" > ".join(name.split(":")[1] for name in stack[:2]) for stack in stacks if stack)
    return ", ".join(name for name, _ in called.most_common(2))


def places(thunks, label, loop, common=True, depth=0):
    """Each straight stretch of the loop: its depth, label and thunks, and whether the common pass has it."""
    yield depth, label, thunks, common
    for thunk in thunks:
        if thunk.kind == "While":
            length = "unknown length" if thunk.trips is None else f"{thunk.trips} iterations"
            inner = [each for side in thunk.sides[thunk.trips is not None :] for each in side]
            yield from places(inner, f"loop of {length} in {source(thunk)}", loop, common, depth + 1)
        elif thunk.kind == "Conditional":
            where = f"{thunk.name} in {source(thunk)}" + ("" if thunk.in_graph else " (syncs)")
            for side in thunk.sides:
                taken = common and side is loop.common_side(thunk)
                what = "skipped" if side is idle_side(thunk) else contents(thunk, side)
                yield from places(side, f"{where}: {what}", loop, taken, depth + 1)


def print_breakdown(name, loop):
    stretches = list(places(loop.thunks, "outside any branch", loop))
    print(
        f"\n{name}, by branch. A line leaves out the lines nested in it, and has one iteration of a loop.\n"
    )
    print_header("Branch", "Common", *COLUMNS, "Shapes copied most")
    print_row("the main loop's test", "yes", *cells(loop.own_sync), "")
    for depth, label, thunks, common in stretches:
        shapes = Counter(thunk.shape for thunk in thunks if cost(thunk).copies)
        copied = ", ".join(f"{count}× {shape}" for shape, count in shapes.most_common(3))
        counts = total((thunk, 1) for thunk in thunks)
        print_row("· " * depth + label, "yes" if common else "", *cells(counts), copied)

    # XLA inserts most copies itself, so they have no stack.
    place_of = {thunk: label for _, label, thunks, _ in stretches for thunk in thunks}
    by_source = defaultdict(Counts, {"the main loop's test": loop.own_sync})
    for thunk, times in executed(loop.thunks, loop.common_side):
        origin = source(thunk) if thunk.stacks else f"no source; {place_of[thunk]}"
        by_source[origin] += cost(thunk) * times
    print(f"\n{name}, its common pass by source function. A fused kernel counts for its main source.\n")
    print_header("Function", *COLUMNS)
    for origin, counts in sorted(by_source.items(), key=lambda pair: -pair[1].launches):
        if counts != Counts():
            print_row(origin, *cells(counts))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, metavar="ROW", help=f"of {', '.join(CASES)}")
    parser.add_argument("--breakdown", action="store_true", help="by branch and by source function too")
    parser.add_argument(
        "--keep",
        type=Path,
        metavar="FOLDER",
        help="keep the compiled programs here, and reuse any that are here, even if the code has changed",
    )
    options = parser.parse_args()
    if not importlib.util.find_spec("jax_cuda13_plugin"):
        parser.error("XLA's CUDA compiler is missing; install it with: pip install -e '.[gpu-compiler]'")

    print("Counts for the common pass, except where named. Nothing is run. Compile times are this CPU's.\n")
    print_header(
        "Program", *COLUMNS, "Fullest: launches", "Fullest: syncs", "Copies in program", "Compile, s", "JAX"
    )
    loops = {}
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.only or CASES:
            if name.startswith("evosax") and not importlib.util.find_spec("evosax"):
                print_row(name, "not installed")
                continue
            program, facts = compiled(name, (options.keep or Path(scratch)) / name)
            loop = loops[name] = MainLoop(program, CASES[name].work, CASES[name].evaluation)
            others = (
                loop.fullest.launches,
                loop.fullest.syncs,
                whole(program).copies,
                round(facts["seconds"]),
            )
            print_row(name, *cells(loop.common), *(f"{number:,}" for number in others), facts["jax"])
    if options.breakdown:
        for name, loop in loops.items():
            print_breakdown(name, loop)


if __name__ == "__main__":
    main()
