"""Networks and many variables without gradients: the untuned default beside evosax at its best step size.

Each figure is the median score over the seeds, where lower is better. With --keep, the peers' scores are
stored in a folder and not measured again. With --cost, it measures time and memory instead.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from network_tasks import TASKS

import jaxga

PEERS, POPULATION = ("Open_ES", "SNES", "Sep_CMA_ES"), 64
ALGORITHMS = {"Auto": jaxga.algorithms.Auto(), "ES": jaxga.algorithms.ES()}


def peer_search(name, loss, shared, start, step, key, generations, population=POPULATION):
    """The strategy's final mean. Open_ES uses Adam, with a fifth of the step size as its learning rate."""
    import evosax.algorithms

    options = {"optimizer": optax.adam(step / 5), "std_schedule": lambda _: step} if name == "Open_ES" else {}
    strategy = getattr(evosax.algorithms, name)(population_size=population, solution=start, **options)
    params = strategy.default_params if options else strategy.default_params.replace(std_init=step)

    def generation(state, key):
        ask_key, loss_key, tell_key = jax.random.split(key, 3)
        points, state = strategy.ask(ask_key, state, params)
        keys = loss_key if shared else jax.random.split(loss_key, population)
        losses = jax.vmap(loss, (0, None if shared else 0))(points, keys)
        return strategy.tell(tell_key, points, losses, state, params)[0], None

    state = jax.lax.scan(generation, strategy.init(key, start, params), jax.random.split(key, generations))[0]
    return strategy.get_mean(state)


def peer_scores(task, name, seeds):
    """At the step size with the best median."""

    @jax.jit
    def run(start, step, seed):
        generations, shared = task.evaluations // POPULATION, task.noise == "shared"
        return task.score(
            peer_search(name, task.loss, shared, start, step, jax.random.key(seed), generations)
        )

    grid = [[float(run(task.start(seed), jnp.float32(step), seed)) for seed in seeds] for step in task.steps]
    return min(np.nan_to_num(grid, nan=np.inf).tolist(), key=np.median)


def our_scores(task, algorithm, seeds):
    fun = (
        jaxga.noisy(task.loss, shared=task.noise == "shared") if task.noise else lambda x: task.loss(x, None)
    )
    results = [
        jaxga.minimize(
            fun, x0=task.start(seed), key=seed, algorithm=algorithm, max_evaluations=task.evaluations
        )
        for seed in seeds
    ]
    return [float(task.score(result.x)) for result in results]


def kept(folder, name, measure):
    if folder is None:
        return measure()
    if not (path := folder / f"{name}.json").exists():
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(measure()))
    return json.loads(path.read_text())


def sphere(x, key=None):
    return jnp.sum((x - 1) ** 2)


def seconds_per_generation(size=100_000, population=256, generations=20):
    """Of ours and of Open_ES, with an objective that costs next to nothing. They take turns."""
    start, stop = jnp.zeros(size), jaxga.stop.Generations(generations - 1)
    peer = jax.jit(lambda key: peer_search("Open_ES", sphere, True, start, 0.1, key, generations, population))
    searches = [
        lambda: jaxga.minimize(sphere, x0=start, algorithm=jaxga.algorithms.ES(population), stop=stop).x,
        lambda: peer(jax.random.key(0)),
    ]

    def timed(search):
        began = time.perf_counter()
        jax.block_until_ready(search())
        return (time.perf_counter() - began) / generations

    return np.median([[timed(search) for search in searches] for _ in range(4)][1:], axis=0)


def megabytes(size=1_000_000, population=256):
    stop = jaxga.stop.Generations(3)
    jaxga.minimize(sphere, x0=jnp.zeros(size), algorithm=jaxga.algorithms.ES(population), stop=stop)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def print_cost():
    code = "import networks; print(networks.megabytes())"
    peak = subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parent, text=True)
    print(f"1,000,000 weights and 256 members: a peak of {float(peak):,.0f} MB")
    ours, peer = seconds_per_generation()
    print(
        f"100,000 weights and 256 members: {1e3 * ours:.0f} ms a generation, {ours / peer:.2f} of Open_ES's"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TASKS, default=list(TASKS), metavar="TASK")
    parser.add_argument("--ours", nargs="*", choices=ALGORITHMS, default=["Auto"])
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=PEERS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--keep", type=Path)
    parser.add_argument("--cost", action="store_true")
    options = parser.parse_args()
    if options.cost:
        return print_cost()
    columns, seeds = [*options.ours, *options.peers], options.seeds
    print(f"| Task | Evaluations | {' | '.join(columns)} |\n|---|--:|{'--:|' * len(columns)}")
    for name in options.only:
        task, label = TASKS[name](), "-".join(map(str, [name, *seeds]))
        scores = [our_scores(task, ALGORITHMS[each], seeds) for each in options.ours]
        for peer in options.peers:
            scores.append(
                kept(options.keep, f"{label}-{peer}", lambda t=task, p=peer: peer_scores(t, p, seeds))
            )
        cells = " | ".join(f"{np.median(each):.3g}" for each in scores)
        print(f"| {name} | {task.evaluations:,} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
