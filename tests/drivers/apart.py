"""Programs that a test runs in a process of their own, since they could hang or they change JAX's state."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

TIMES = np.linspace(0, 1, 48)


def search(fun, generations=60, **options):
    import jaxga

    options = {"algorithm": jaxga.algorithms.GA(16), "stop": jaxga.stop.Generations(generations)} | options
    return jaxga.minimize(fun, [(1, 20), (0.01, 1)], **options)


def misfit(x, times):
    factor = jnp.linalg.cholesky(jnp.exp(-x[0] * (times[:, None] - times) ** 2) + x[1] * jnp.eye(len(times)))
    return jnp.sum(jnp.log(jnp.diag(factor))) + jnp.sum(jnp.linalg.solve(factor, jnp.sin(5 * times)) ** 2)


def factorisations():
    def several(x):
        return sum(misfit(x, scale * TIMES) for scale in (1, 2, 3))

    jnp.zeros(1).block_until_ready()  # XLA's pool exists before jaxga is imported
    with ThreadPoolExecutor(2) as pool:
        batches = list(pool.map(lambda key: search(several, runs=8, key=key).fun, range(4)))
    mapped = jax.jit(jax.vmap(lambda key: search(several, key=key).fun))(jnp.arange(8))
    assert np.ptp([*batches, mapped]) < 0.3


def forks():
    """Before JAX has started a child may search. After, it is refused, whenever it imports jaxga."""

    def child_searches():
        if (pid := os.fork()) == 0:
            try:
                search(jnp.sum, 1)
            except RuntimeError as error:
                os._exit(3 if "spawn" in str(error) else 1)
            os._exit(0)
        return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])

    assert child_searches() == 0
    jnp.zeros(1).block_until_ready()
    assert sys.platform != "linux" or child_searches() == 3
    search(jnp.sum, 1)
    assert child_searches() == 3


def no_cpu_backend():
    """As under JAX_PLATFORMS=cuda."""
    from jax._src.xla_bridge import make_cpu_client
    from jax.extend.backend import register_backend_factory

    import jaxga

    register_backend_factory("other", make_cpu_client)
    jax.config.update("jax_platforms", "other")
    jax.config.update("jax_compilation_cache_dir", "cache")
    hosted = jaxga.host(lambda x: x.sum())
    results = [search(fun, runs=runs) for fun in (jnp.sum, hosted) for runs in (None, 2)]
    results.append(jax.jit(lambda: search(hosted, progress=True))())
    assert all(np.all(result.fun < 1.1) for result in results)


if __name__ == "__main__":
    globals()[sys.argv[1]]()
