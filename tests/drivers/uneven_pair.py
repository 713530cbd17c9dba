"""One of two processes that share three batches. The second is a minute slower, then raises, then dies."""

import json
import os
import sys
import time

import jax

import jaxga

RUNS, DELAY = 5, 60


def main(address, number):
    jax.config.update("jax_platforms", "cpu")
    jax.distributed.initialize(
        address, 2, int(number), cluster_detection_method="deactivate", coordinator_bind_address=address
    )

    def batch(mishap=None, **options):
        waiting = [mishap] if mishap and number == "1" else []

        def bowl(x):
            while waiting:
                waiting.pop()()
            return (x[0] - 1) ** 2

        options |= {"algorithm": jaxga.algorithms.GA(4), "stop": jaxga.stop.Generations(3), "runs": RUNS}
        try:
            report = {"fun": jaxga.minimize(jaxga.host(bowl), [(-5, 5)], **options).fun.tolist()}
        except Exception as error:
            report = {"fun": error.partial_result.fun.tolist(), "error": str(error)}
        print(json.dumps(report), flush=True)

    batch(devices=jax.local_devices())
    batch(lambda: time.sleep(DELAY))
    batch(lambda: 1 / 0)
    batch(lambda: os._exit(0))
    os._exit(0)  # an orderly exit would wait for the dead process


if __name__ == "__main__":
    main(*sys.argv[1:])
