"""Stop evosax's CMA-ES with a jaxga rule. Under vmap, each run ends when its own rule fires."""

import jax
import jax.numpy as jnp
from evosax.algorithms import CMA_ES

from jaxga import stop

strategy = CMA_ES(population_size=16, solution=jnp.zeros(4))
params = strategy.default_params


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def generation(carry):
    key, state, watch = carry
    key, ask_key, tell_key = jax.random.split(key, 3)
    points, state = strategy.ask(ask_key, state, params)
    values = jax.vmap(rosenbrock)(points)
    state, _ = strategy.tell(tell_key, points, values, state, params)
    return key, state, watch.update(points, values)


def run(key):
    key, init_key = jax.random.split(key)
    state = strategy.init(init_key, jnp.zeros(4), params)
    watch = stop.watch(stop.Spread(1e-7) | stop.Generations(1000), [(-5, 5)] * 4, population=16)
    _, state, watch = jax.lax.while_loop(lambda carry: carry[2].running, generation, (key, state, watch))
    return state.best_solution, watch


solutions, watches = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 6))
for value, spent, reason in zip(watches.fun, watches.nfev, watches.reason, strict=True):
    print(f"{value:.1e} after {spent} evaluations ({reason})")
