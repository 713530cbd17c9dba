"""A search whose arithmetic is exact. As a script, it is one of two processes that share the batch."""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxga
from jaxga import operators, stop
from jaxga.drivers import lanes

RUNS = 37


class Redraw(operators.Mutation):
    def __call__(self, key, genomes, context):
        chance, fresh = jax.random.uniform(key, (2, *genomes.shape))
        return jnp.where(chance < 0.125, fresh, genomes)


def staircase(x):
    return jnp.sum(jnp.abs(jnp.floor(16 * x) - jnp.array([3, 11, 6])))


def solve(runs=RUNS, target=0, **options):
    algorithm = jaxga.algorithms.GA(8, crossover=operators.Uniform(), mutation=Redraw())
    return jaxga.minimize(
        staircase, [(0, 1)] * 3, key=4, algorithm=algorithm, stop=stop.Target(target), runs=runs, **options
    )


def outcome(result):
    return {
        name: np.asarray(getattr(result, name)).tolist() for name in ("x", "fun", "status", "nfev", "nit")
    }


def main(address, number):
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2)
    jax.distributed.initialize(
        address, 2, int(number), cluster_detection_method="deactivate", coordinator_bind_address=address
    )
    shares, work = {}, lanes.Lanes.work

    def recording(self, *args):
        shares[self.device] = len(self.waiting)
        work(self, *args)

    lanes.Lanes.work = recording
    print(json.dumps({"outcome": outcome(solve()), "devices": len(shares), "runs": sum(shares.values())}))


if __name__ == "__main__":
    main(*sys.argv[1:])
