"""The measurements of speed.py. Each runs in a process of its own, so that peak memory is its own too."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

import jaxga
from jaxga import algorithms, stop


def timed(call, repeats=3):
    """The first call's time, the best later call's time, and the output."""
    seconds = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        output = jax.block_until_ready(call())
        seconds.append(time.perf_counter() - start)
    return {"first": seconds[0], "seconds": min(seconds[1:] or seconds)}, output


def rastrigin(dim):
    return jaxga.problems.get("rastrigin", dim=dim, shift=1)


def numpy_rastrigin(dim):
    centre = rastrigin(dim).solution
    return lambda x: np.sum((x - centre) ** 2 + 20 * np.sin(np.pi * (x - centre)) ** 2, axis=-1)


def summary(times, result):
    return times | {
        "evaluations": int(np.asarray(result.nfev).sum(dtype=np.int64)),
        "median": np.median(result.fun),
    }


def ours(runs=1024, population=64, generations=200, dim=10, algorithm="GA", repeats=3):
    problem, rule = rastrigin(dim), stop.Generations(generations)
    chosen = algorithms.GA(population) if algorithm == "GA" else getattr(algorithms, algorithm)()
    call = lambda: jaxga.minimize(problem, problem.bounds, algorithm=chosen, stop=rule, runs=runs)  # noqa: E731
    return summary(*timed(call, repeats))


def evosax(runs=1024, population=64, generations=200, dim=10, repeats=1):
    from evosax.algorithms import SimpleGA

    problem, strategy = rastrigin(dim), SimpleGA(population_size=population, solution=jnp.zeros(dim))
    params, (low, high) = strategy.default_params, problem.bounds.T.astype(np.float32)

    def generation(state, key):
        ask_key, tell_key = jax.random.split(key)
        points, state = strategy.ask(ask_key, state, params)
        points = jnp.clip(points, low, high)
        return strategy.tell(tell_key, points, jax.vmap(problem)(points), state, params)[0], None

    def run(key):
        sample_key, init_key, loop_key = jax.random.split(key, 3)
        points = jax.random.uniform(sample_key, (population, dim), minval=low, maxval=high)
        state = strategy.init(init_key, points, jax.vmap(problem)(points), params)
        return jax.lax.scan(generation, state, jax.random.split(loop_key, generations))[0].best_fitness

    program = jax.jit(run if runs is None else jax.vmap(run))
    keys = jax.random.key(0) if runs is None else jax.random.split(jax.random.key(0), runs)
    times, best = timed(lambda: program(keys), repeats)
    return times | {"evaluations": (runs or 1) * population * (generations + 1), "median": np.median(best)}


def objective_alone(runs=1024, population=64, generations=200, dim=10):
    """The faster of one large batch, and small batches on a thread for each core."""
    problem = rastrigin(dim)
    points = jax.random.uniform(jax.random.key(0), (runs, population, dim), minval=-5, maxval=5)

    @jax.jit
    def evaluate(points):
        def once(step, lowest):
            return jnp.minimum(lowest, jax.vmap(jax.vmap(problem))(points + 1e-3 * step))

        return jax.lax.fori_loop(0, generations, once, jnp.full(points.shape[:2], jnp.inf))

    chunks = jnp.split(points, runs // 32)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        threaded, _ = timed(lambda: list(pool.map(lambda chunk: evaluate(chunk).block_until_ready(), chunks)))
    times = min(threaded, timed(lambda: evaluate(points))[0], key=lambda times: times["seconds"])
    return times | {"evaluations": runs * population * generations}


def pygmo():
    import pygmo

    fun = numpy_rastrigin(10)
    shifted = pygmo.problem(pygmo.translate(pygmo.rastrigin(10), rastrigin(10).solution))

    def run():
        return pygmo.algorithm(pygmo.sga(gen=200, seed=0)).evolve(pygmo.population(shifted, 64, seed=0))

    times, final = timed(run)
    return times | {"evaluations": final.problem.get_fevals(), "median": fun(final.champion_x)}


def pymoo():
    from pymoo.algorithms.soo.nonconvex.ga import GA
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    fun = numpy_rastrigin(10)

    class Rastrigin(Problem):
        def _evaluate(self, points, out, *args, **kwargs):
            out["F"] = fun(points)

    problem = Rastrigin(n_var=10, n_obj=1, xl=-5.12, xu=5.12)
    times, result = timed(lambda: minimize(problem, GA(pop_size=64), ("n_gen", 200), seed=0), 1)
    return times | {"evaluations": result.algorithm.evaluator.n_eval, "median": result.F[0]}


def pygad():
    import pygad

    fun, values = numpy_rastrigin(10), []

    def fitness(ga, x, index):
        values.append(fun(x))
        return -values[-1]

    def run():
        values.clear()
        box = {"init_range_low": -5.12, "init_range_high": 5.12, "random_seed": 0, "suppress_warnings": True}
        pygad.GA(200, 32, fitness, sol_per_pop=64, num_genes=10, **box).run()

    return timed(run, 1)[0] | {"evaluations": len(values), "median": min(values)}


def zdt1_front(values):
    """The median hypervolume up to (1.1, 1.1), which is 0.8767 for the true front."""
    import moocore

    return {"median": np.median([moocore.hypervolume(each, ref=[1.1, 1.1]) for each in values])}


def nsga2(runs=256, generations=250):
    problem, options = jaxga.problems.get("zdt1"), {"runs": runs, "stop": stop.Generations(generations - 1)}
    times, result = timed(
        lambda: jaxga.pareto(problem, problem.bounds, algorithm=algorithms.NSGA2(), **options), 1
    )
    return summary(times, result) | zdt1_front(np.asarray(result.fun))


def pymoo_nsga2(runs=3, generations=250):
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.optimize import minimize
    from pymoo.problems import get_problem

    def run(seed):
        return minimize(get_problem("zdt1"), NSGA2(100), ("n_gen", generations), seed=seed).F

    times, fronts = timed(lambda: list(map(run, range(runs))), 0)
    return times | {"evaluations": runs * 100 * generations} | zdt1_front(fronts)


def pygmo_nsga2(runs=16, generations=250):
    import pygmo

    def run(seed):
        members = pygmo.population(pygmo.zdt(1, 30), 100, seed=seed)
        return pygmo.algorithm(pygmo.nsga2(gen=generations - 1, seed=seed)).evolve(members).get_f()

    times, fronts = timed(lambda: list(map(run, range(runs))), 0)
    return times | {"evaluations": runs * 100 * generations} | zdt1_front(fronts)


class Uneven(stop.Rule):
    """One run in twenty, chosen by a gene of its first population, goes on for 2,000 generations."""

    def init(self, seen):
        return 0

    def update(self, limit, seen):
        limit = jnp.where(seen.generation == 0, jnp.where(seen.genomes[0, 0] < 0.05, 2000, 50), limit)
        return limit, seen.generation >= limit


def uneven(plain=False):
    problem = rastrigin(10)

    def call():
        return jaxga.minimize(problem, problem.bounds, algorithm=algorithms.GA(), stop=Uneven(), runs=1024)

    if not plain:
        return summary(*timed(call))
    start = time.perf_counter()
    compiled = jax.jit(call).lower().compile()
    compiling = time.perf_counter() - start
    times, result = timed(compiled, 0)
    return summary(times | {"first": compiling + times["seconds"]}, result)


def smooth_5d(name, xp):
    centre = np.array([1.3, -0.7, 2.1, -1.9, 0.4])
    if name == "rosenbrock":
        return lambda x: xp.sum(
            100 * ((x - centre)[1:] - (x - centre)[:-1] ** 2) ** 2 + (x - centre - 1)[:-1] ** 2
        )
    if name == "rastrigin":
        return lambda x: xp.sum((x - centre) ** 2 + 20 * xp.sin(np.pi * (x - centre)) ** 2)
    return lambda x: xp.sum((x - centre) ** 2)


def mean_over_seeds(solve):
    first, _ = timed(lambda: solve(0), 0)
    times, results = timed(lambda: [solve(seed) for seed in range(8)], 1)
    evaluations = int(np.mean([int(result.nfev) for result in results]))
    median = np.median([float(result.fun) for result in results])
    return {
        "first": first["first"],
        "seconds": times["seconds"] / 8,
        "evaluations": evaluations,
        "median": median,
    }


def auto_batch(runs=256):
    problem = rastrigin(10)
    return summary(*timed(lambda: jaxga.minimize(problem, problem.bounds, runs=runs)))


def auto(name):
    jax.config.update("jax_enable_x64", True)
    fun = smooth_5d(name, jnp)
    return mean_over_seeds(lambda seed: jaxga.minimize(fun, [(-5, 5)] * 5, seed))


def auto_on_host(name):
    fun = jaxga.host(smooth_5d(name, np))
    return mean_over_seeds(lambda seed: jaxga.minimize(fun, [(-5, 5)] * 5, seed))


def scipy(name):
    from scipy.optimize import differential_evolution

    fun = smooth_5d(name, np)
    return mean_over_seeds(lambda seed: differential_evolution(fun, [(-5, 5)] * 5, rng=seed))


def first_call(name):
    """In 5-D. Run it with PYTHONPATH set to another checkout to time that."""
    box, bowl = [(-5, 5)] * 5, smooth_5d("sphere", jnp)
    layers = np.random.default_rng(0).normal(size=(60, 5, 5)) / 3

    def network(x):
        for weights in layers:
            x = x + jnp.tanh(weights @ x) / 10
        return bowl(x)

    mixed = {"x": jaxga.Real(-5, 5, 3), "count": jaxga.Integer(0, 9), "kind": jaxga.Categorical([1, 0, 2])}
    calls = {
        "NumPy": lambda: jaxga.minimize(jaxga.host(smooth_5d("rastrigin", np)), box),
        "JAX": lambda: jaxga.minimize(smooth_5d("rastrigin", jnp), box),
        "heavy JAX": lambda: jaxga.minimize(network, box),
        "mixed and constrained": lambda: jaxga.minimize(
            jaxga.host(lambda p: np.sum((p["x"] - 1.3) ** 2) + (p["count"] - 3) ** 2 + p["kind"]),
            mixed,
            constraints=lambda p: p["x"].sum() + p["count"] - 4,
        ),
        "pareto": lambda: jaxga.pareto(lambda x: jnp.stack([bowl(x), bowl(-x)]), box),
    }
    jax.devices()
    return summary(*timed(calls[name], 0))


def second_process():
    """The time of the call, once an earlier process has filled the cache, and that of starting JAX."""
    script = (
        "import time; start = time.perf_counter(); import jax; jax.devices();"
        "own = time.perf_counter() - start;"
        "import speed_cases; print(speed_cases.first_call('NumPy')['first'], own)"
    )
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"JAXGA_CACHE": cache, "PYTHONPYCACHEPREFIX": cache}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)
        options = {"env": environment, "cwd": os.path.dirname(os.path.abspath(__file__))}
        runs = [subprocess.check_output([sys.executable, "-c", script], **options).split() for _ in range(4)]
    seconds, own = np.median(np.array(runs[1:], float), axis=0)
    return {"first": float(runs[0][0]), "seconds": seconds, "jax": own}


def host_overhead():
    from scipy.optimize import differential_evolution

    fun, box = numpy_rastrigin(10), [(-5, 5)] * 10
    ours = summary(*timed(lambda: jaxga.minimize(jaxga.host(fun), box)))
    times, peer = timed(lambda: differential_evolution(fun, box, maxiter=60, rng=0))
    return ours | {"ratio": ours["seconds"] / ours["evaluations"] / (times["seconds"] / peer.nfev)}


TIMES, FIT_BOX = np.linspace(0, 4, 40), np.array([(0.1, 5), (0, 2), (0.5, 15), (-np.pi, np.pi)])


def oscillation(p, xp=np):
    return p[0] * xp.exp(-p[1] * TIMES) * xp.cos(p[2] * TIMES + p[3])


def recordings(count):
    """The true parameters, and noisy data."""
    rng = np.random.default_rng(1)
    truths = rng.uniform([1, 0.1, 1, -3], [3, 1, 12, 3], (count, 4))
    return truths, oscillation(truths.T[..., None]) + rng.normal(0, 0.05, (count, len(TIMES)))


def local_fit(start, y):
    from scipy.optimize import least_squares

    return 2 * least_squares(lambda p: oscillation(p) - y, start, bounds=FIT_BOX.T).cost


def share_solved(values, truths, data):
    """Of the first thousand, those that are as good as a descent from the true parameters."""
    return np.mean(
        [
            value <= local_fit(truth, y) * (1 + 1e-6)
            for value, truth, y in zip(values[:1000], truths, data, strict=False)
        ]
    )


def fits(entry, count):
    jax.config.update("jax_enable_x64", True)
    truths, data = recordings(count)

    def residuals(p, y):
        return oscillation(p, jnp) - y

    def solve(data):
        fun = residuals if entry == "least_squares" else lambda p, y: jnp.sum(residuals(p, y) ** 2)
        return getattr(jaxga, entry)(fun, FIT_BOX, args=(data,), in_axes=0)

    warming, _ = timed(lambda: solve(data[:256]), 0)
    times, result = timed(lambda: solve(data), 0)
    times["first"] += warming["first"]
    return summary(times, result) | {"solved": share_solved(np.asarray(result.fun), truths, data)}


def scipy_fits(count):
    (truths, data), rng = recordings(count), np.random.default_rng(0)
    times, values = timed(
        lambda: [min(local_fit(start, y) for start in rng.uniform(*FIT_BOX.T, (10, 4))) for y in data], 0
    )
    return times | {"solved": share_solved(values, truths, data)}


def objectives(count=300):
    """Data of another length each time, so that no two share a program."""
    peaks, options = [], {"algorithm": algorithms.GA(8), "stop": stop.Generations(3)}

    def solve_all():
        for rows in range(1, count + 1):
            jaxga.minimize(lambda x, rows=rows: jnp.sum((x[0] - np.ones(rows)) ** 2), [(-5, 5)], **options)
            peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)

    return timed(solve_all, 0)[0] | {"growth": peaks[-1] / peaks[count // 3 - 1] - 1}


def command(bare=False):
    """With Python's bytecode kept, as it is in an installed package."""
    with tempfile.TemporaryDirectory() as cache:
        line = ["-c", "import jax; jax.devices()"] if bare else ["-m", "jaxga", "run", "branin"]
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache, "PYTHONPYCACHEPREFIX": cache}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)
        options = {"env": environment, "check": True, "capture_output": True}
        return timed(lambda: subprocess.run([sys.executable, *line], **options))[0]


if __name__ == "__main__":
    figures = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    peak = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    figures["megabytes"] = peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    print(json.dumps(figures, default=float))
