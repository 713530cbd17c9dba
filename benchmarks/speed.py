"""Speed and memory beside the peers, in one run on whatever device JAX finds. Keep the machine idle."""

import argparse
import contextlib
import functools
import importlib.metadata
import importlib.util
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

CASES = Path(__file__).with_name("speed_cases.py")
RELEASE = "260e5da"
PAPERS = ["Tsoulos", "GAGLM", "RankGA", "PreciseGA", "StandardGA"]


@functools.cache
def measure(case, checkout=None, **settings):
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"JAXGA_CACHE": "off"}
    environment |= {"PYTHONPATH": checkout} if checkout else {}
    line = [sys.executable, CASES, case, json.dumps(settings)]
    output = subprocess.run(line, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout
    row = json.loads(output.splitlines()[-1])
    row["ns"] = 1e9 * row["seconds"] / row.get("evaluations", float("nan"))
    name = " ".join(
        [case, *(f"{key}={value}" for key, value in settings.items()), *[RELEASE] * bool(checkout)]
    )
    compiling = f"{max(row['first'] - row['seconds'], 0):.1f}" if settings.get("repeats") != 0 else "included"
    print(
        f"{name:<58}{row['seconds']:>9.4f}{row['ns']:>10,.0f}{compiling:>10}{row['megabytes']:>8,.0f}"
        f"{row.get('median', float('nan')):>10.3g}",
        flush=True,
    )
    return row


def faster(ours, peer, measure_by="ns"):
    return f"{peer[measure_by] / ours[measure_by]:,.1f}× faster"


def main_case():
    ours, peer = measure("ours"), measure("evosax")
    yield (
        "GA against evosax",
        f"{faster(ours, peer)}; median {ours['median']:.2g} against {peer['median']:.2g}",
    )
    yield "GA against the objective alone", f"{ours['ns'] / measure('objective_alone')['ns']:.1f}× its time"


def peers():
    for name in ("pygmo", "pymoo", "pygad"):
        found = importlib.util.find_spec(name)
        yield f"GA against {name}", faster(measure("ours"), measure(name)) if found else "not installed"


def shapes():
    for name, settings in {
        "100-D, 128 runs": {"dim": 100, "runs": 128},
        "One run of 10,000": {"runs": None, "population": 10_000},
        "One run of 64": {"runs": None, "repeats": 20},
    }.items():
        yield f"{name}, against evosax", faster(measure("ours", **settings), measure("evosax", **settings))


def papers():
    for name in PAPERS:
        row = measure("ours", algorithm=name, runs=256, generations=100, repeats=1)
        yield f"{name}, for each evaluation", f"{row['ns'] / measure('ours')['ns']:.1f}× GA's time"


def nsga2():
    ours = measure("nsga2")
    for name in filter(importlib.util.find_spec, ("pymoo", "pygmo")):
        peer = measure(f"{name}_nsga2")
        yield (
            f"NSGA2 on ZDT1 against {name}",
            f"{faster(ours, peer)}; hypervolume {ours['median']:.4f} against {peer['median']:.4f}",
        )


def uneven():
    yield (
        "Uneven stops, against plain vmap",
        faster(measure("uneven"), measure("uneven", plain=True), "seconds"),
    )


def scaling():
    base = measure("ours", runs=128)
    for name, value in {"runs": 1280, "generations": 2000, "population": 640}.items():
        larger = measure("ours", **{"runs": 128, name: value})
        yield f"Ten times the {name}", f"{larger['seconds'] / base['seconds']:.1f}× the time"


def memory():
    yield "100,000 runs", f"{measure('ours', runs=100_000, repeats=0)['megabytes'] / 1000:.2f} GB"
    row = measure("objectives")
    yield "300 different objectives", f"{row['megabytes'] / 1000:.2f} GB, {row['growth']:.1%} more than 100"


def auto_batch():
    ours, plain = measure("auto_batch"), measure("ours", runs=256)
    yield "Auto in a batch of 256, for each evaluation", f"{ours['ns'] / plain['ns']:.1f}× GA's time"


def auto():
    for name in ("sphere", "rosenbrock", "rastrigin"):
        for case, form in [("auto", "JAX"), ("auto_on_host", "NumPy")]:
            ours, peer = measure(case, name=name), measure("scipy", name=name)
            yield (
                f"Auto against SciPy's DE, 5-D {name}, {form}",
                f"{faster(ours, peer, 'seconds')}; first call {ours['first']:.1f} s",
            )


@contextlib.contextmanager
def release():
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxga"], cwd=CASES.parents[1])
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        yield folder


def in_turns(case, released, by, **settings):
    """The medians of now and of the release. They alternate, since the machine's speed drifts."""
    pairs = [
        [measure.__wrapped__(case, place, **settings)[by] for place in (None, released)] for _ in range(3)
    ]
    return map(statistics.median, zip(*pairs, strict=True))


def first_calls():
    with release() as released:
        for name in ("NumPy", "JAX", "heavy JAX", "mixed and constrained", "pareto"):
            now, then = in_turns("first_call", released, "first", name=name)
            yield f"First call, {name}", f"{now:.1f} s, {now / then:.2f} of the time of {RELEASE}"


def second_process():
    row = measure("second_process")
    yield (
        "A host search in a second process",
        f"{row['seconds']:.2f} s; JAX's import and start take {row['jax']:.2f} s",
    )


def host_overhead():
    with release() as released:
        now, then = in_turns("host_overhead", released, "ratio")
    yield "10-D NumPy search, for each evaluation", f"{now:.1f}× SciPy's DE's time; {then:.1f}× in {RELEASE}"


def fits():
    peer = measure("scipy_fits", count=200)
    yield (
        "Ten starts of SciPy's least_squares",
        f"{peer['seconds'] / 200:.3f} s a fit; {peer['solved']:.1%} solved",
    )
    for entry in ("minimize", "least_squares"):
        ours = measure("fits", entry=entry, count=1000)
        yield (
            f"1,000 fits by {entry}",
            f"{5 * peer['seconds'] / ours['seconds']:.1f}× faster; {ours['solved']:.1%} solved",
        )


def many_fits():
    some, many = (measure("fits", entry="least_squares", count=count) for count in (10_000, 100_000))
    yield (
        "100,000 fits",
        f"{many['megabytes'] / 1000:.2f} GB; {many['seconds'] / some['seconds']:.1f}× the time of 10,000",
    )


def command():
    ours, bare = measure("command")["seconds"], measure("command", bare=True)["seconds"]
    yield "jaxga run branin, a second time", f"{ours:.1f} s, {ours / bare:.1f}× the time of starting JAX"


GROUPS = {
    group.__name__: group
    for group in (
        main_case,
        peers,
        shapes,
        papers,
        nsga2,
        uneven,
        scaling,
        memory,
        auto_batch,
        auto,
        first_calls,
        second_process,
        host_overhead,
        fits,
        many_fits,
        command,
    )
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=list(GROUPS))
    chosen = parser.parse_args().only
    # This process leaves JAX alone, or it would hold a GPU's memory against the cases.
    device = [sys.executable, "-c", "import jax; print(jax.devices()[0].device_kind)"]
    kind = subprocess.check_output(device, text=True).strip()
    print(f"JAX {importlib.metadata.version('jax')} on {kind}, {os.cpu_count()} cores\n")
    print(f"{'':<58}{'seconds':>9}{'ns/eval':>10}{'compile s':>10}{'peak MB':>8}{'median f':>10}")
    ratios = [row for name in chosen for row in GROUPS[name]()]
    print("\n" + "\n".join(f"{name:<48}{figure}" for name, figure in ratios))


if __name__ == "__main__":
    main()
