"""The programs that `gpu.py` counts. As a script, it compiles one for an H100: gpu_cases.py ROW FOLDER."""

import json
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import topologies

import jaxga
from jaxga import algorithms

RUNS, DIM = 1024, 10

# XLA's description of an H100 SXM with 80 GB, which it otherwise gets from the driver.
H100 = {
    "platform_name": "CUDA",
    "device_description_str": "NVIDIA H100 80GB HBM3",
    "dnn_version_info": {"major": 9, "minor": 12},
    "runtime_version": {"major": 13},
    "gpu_device_info": {
        "cuda_compute_capability": {"major": 9},
        "driver_version": "13.0.0",
        "runtime_version": "13.0.0",
        "core_count": 132,
        "fpus_per_core": 128,
        "clock_rate_ghz": 1.98,
        "device_memory_size": 79 * 2**30,
        "memory_bandwidth": 3_352_320_000_000,
        "l2_cache_size": 50 * 2**20,
        "shared_memory_per_core": 228 * 2**10,
        "shared_memory_per_block": 48 * 2**10,
        "shared_memory_per_block_optin": 227 * 2**10,
        "registers_per_core_limit": 2**16,
        "registers_per_block_limit": 2**16,
        "threads_per_warp": 32,
        "threads_per_block_limit": 1024,
        "threads_per_core_limit": 2048,
        "thread_dim_limit_x": 1024,
        "thread_dim_limit_y": 1024,
        "thread_dim_limit_z": 64,
        "block_dim_limit_x": 2**31 - 1,
        "block_dim_limit_y": 2**16 - 1,
        "block_dim_limit_z": 2**16 - 1,
    },
}

BOX = [(-5.12, 5.12)] * DIM
SHIFT = np.linspace(-2, 2, DIM, dtype=np.float32)
TIMES = np.linspace(0, 1, 40, dtype=np.float32)


def rastrigin(x):
    return jnp.sum((x - SHIFT) ** 2 + 10 - 10 * jnp.cos(2 * np.pi * (x - SHIFT)))


def residuals(x):
    """Five sine waves, with an amplitude and a frequency each, against 40 observations."""
    amplitudes, frequencies = x.reshape(2, -1, 1)
    return jnp.sum(amplitudes * jnp.sin(frequencies * TIMES), axis=0) - TIMES**2


def zdt1(x):
    distance = 1 + 9 * jnp.mean(x[1:])
    return jnp.stack([x[0], distance - jnp.sqrt(x[0] * distance)])


def minimize(key, **options):
    return jaxga.minimize(rastrigin, BOX, key, **options)


def maximize(key):
    return jaxga.maximize(rastrigin, BOX, key)


def least_squares(key):
    return jaxga.least_squares(residuals, BOX, key)


def pareto(key, **options):
    return jaxga.pareto(zdt1, [(0, 1)] * DIM, key, **options)


def own_loop(search, step, key):
    return search.result(lax.while_loop(lambda state: state.running, step, search.init(key)))


def stepped(key):
    search = jaxga.search(rastrigin, BOX)
    return own_loop(search, search.step, key)


def ask_tell(key):
    search = jaxga.ask_tell(BOX)
    return own_loop(search, lambda state: search.tell(state, jax.vmap(rastrigin)(search.ask(state).x)), key)


def evosax(name, population, key):
    import evosax.algorithms

    strategy = getattr(evosax.algorithms, name)(population_size=population, solution=jnp.zeros(DIM))
    params, (low, high) = strategy.default_params, BOX[0]

    def generation(state, key):
        ask_key, tell_key = jax.random.split(key)
        points, state = strategy.ask(ask_key, state, params)
        points = jnp.clip(points, low, high)
        return strategy.tell(tell_key, points, jax.vmap(rastrigin)(points), state, params)[0], None

    sample_key, init_key, loop_key = jax.random.split(key, 3)
    points = jax.random.uniform(sample_key, (population, DIM), minval=low, maxval=high)
    start = (points, jax.vmap(rastrigin)(points)) if name == "SimpleGA" else (points[0],)
    state = strategy.init(init_key, *start, params)
    return lax.scan(generation, state, jax.random.split(loop_key, 200))[0].best_fitness


class Case(NamedTuple):
    solve: Callable  # of a key
    work: tuple[str, ...] = ()  # the functions that its common pass calls, as the ends of "file:function"
    evaluation: str = "Evaluator.measure.<locals>.call"  # gives the objective's values, without derivatives
    mapped: bool = True  # over RUNS keys


def using(algorithm, *work):
    return Case(partial(minimize, algorithm=algorithm), work)


# The plugin then offers its compiler, and looks for no GPU. This must precede the cases, because building
# one of them may start JAX's backend.
jax.config.update("jax_platforms", "cpu")

DE_STEP = (":DE.propose", ":DE.update")
WIDE_DE_STEP = (":GenerationalDE.propose", ":DE.update")
CASES = {
    "Auto": Case(minimize, DE_STEP),
    "least_squares": Case(least_squares, DE_STEP),
    "pareto": Case(pareto, ("._children", ":Explorers.after")),
    "maximize": Case(maximize, DE_STEP),
    "runs": Case(partial(minimize, runs=RUNS), DE_STEP, mapped=False),
    "one-run": Case(minimize, DE_STEP, mapped=False),
    "wide": Case(partial(minimize, algorithm=algorithms.Auto(wide=True)), WIDE_DE_STEP, mapped=False),
    "search": Case(stepped, DE_STEP),
    "ask_tell": Case(ask_tell, DE_STEP, ":rastrigin"),
    "GA": using(algorithms.GA()),
    "CMA": using(algorithms.CMA()),
    "ES": using(algorithms.ES()),
    "Evosax": using(algorithms.Evosax("SNES")),
    "DE": using(algorithms.DE()),
    "Restarts": using(algorithms.Restarts(algorithms.GA())),
    "NSGA2": Case(partial(pareto, algorithm=algorithms.NSGA2())),
    "Tsoulos": using(algorithms.Tsoulos(), ".breed"),
    "GAGLM": using(algorithms.GAGLM()),
    "RankGA": using(algorithms.RankGA()),
    "PreciseGA": using(algorithms.PreciseGA()),
    "StandardGA": using(algorithms.StandardGA()),
    "evosax-SimpleGA": Case(partial(evosax, "SimpleGA", 64), evaluation=":rastrigin"),
    "evosax-CMA_ES": Case(partial(evosax, "CMA_ES", 10), evaluation=":rastrigin"),
}


def text_format(message):
    """A nested dictionary in the text format of protocol buffers."""
    return " ".join(
        f"{name} {{ {text_format(value)} }}" if isinstance(value, dict) else f"{name}: {json.dumps(value)}"
        for name, value in message.items()
    )


def compile_into(case, folder):
    """Store the optimised HLO, XLA's listing of its launches, and the time that compiling took."""
    jax.config.update("jax_traceback_in_locations_limit", -1)  # whole stacks tell the branches apart
    jax.config.update("jax_enable_compilation_cache", False)  # a cached program leaves no listing
    topology = topologies.get_topology_desc(
        platform="cuda", target_config=text_format(H100), topology="1x1x1"
    )
    place = jax.sharding.make_single_device_sharding(topology.devices[0])
    keys = jax.ShapeDtypeStruct((RUNS, 2) if case.mapped else (2,), np.uint32, sharding=place)
    with tempfile.TemporaryDirectory() as dump:
        start = time.perf_counter()
        lowered = jax.jit(jax.vmap(case.solve) if case.mapped else case.solve).lower(keys)
        compiled = lowered.compile({"xla_dump_to": dump})
        facts = {"seconds": time.perf_counter() - start, "jax": jax.__version__}
        folder.mkdir(parents=True, exist_ok=True)
        for name, ending in {"listing": "sequence_after_thunk_passes", "names": "metadata"}.items():
            (path,) = Path(dump).glob(f"*.thunk_{ending}.txt")
            (folder / f"{name}.txt").write_text(path.read_text())
    (folder / "hlo.txt").write_text(compiled.as_text())
    (folder / "facts.json").write_text(json.dumps(facts))


if __name__ == "__main__":
    compile_into(CASES[sys.argv[1]], Path(sys.argv[2]))
