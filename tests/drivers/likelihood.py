"""A batch whose objective factorises matrices. A test runs it apart, since a deadlock cannot be broken."""

import jax.numpy as jnp
import numpy as np

import jaxga

TIMES = np.linspace(0, 1, 48)


def misfit(x):
    factor = jnp.linalg.cholesky(jnp.exp(-x[0] * (TIMES[:, None] - TIMES) ** 2) + x[1] * jnp.eye(len(TIMES)))
    return jnp.sum(jnp.log(jnp.diag(factor))) + jnp.sum(jnp.linalg.solve(factor, jnp.sin(5 * TIMES)) ** 2)


if __name__ == "__main__":
    options = {"algorithm": jaxga.algorithms.GA(16), "stop": jaxga.stop.Generations(60), "runs": 8}
    print(np.ptp(jaxga.minimize(misfit, [(1, 20), (0.01, 1)], **options).fun))
