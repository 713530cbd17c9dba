"""One of two processes with two devices each. They share single runs, then a batch with a checkpoint."""

import json
import os
import sys

import jax

import jaxga
from jaxga.drivers.pace import Pace
from tests.drivers.staircase import outcome, solve


def main(address, number):
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2)
    jax.distributed.initialize(
        address, 2, int(number), cluster_detection_method="deactivate", coordinator_bind_address=address
    )
    second, reports = number == "1", {}
    Pace.start = lambda self: 3 if second else 7  # as on machines of different speeds

    def report(name, runs=None, **options):
        try:
            reports[name] = outcome(solve(runs, **{"devices": jax.devices()} | options))
        except (Exception, jaxga.Interrupted) as error:
            partial = getattr(error, "result", getattr(error, "partial_result", None))
            reports[name] = {"error": str(error)} | ({} if partial is None else outcome(partial))

    def interrupt(result):
        if second and result.nit >= 2:
            raise KeyboardInterrupt

    endless = {"target": -1, "max_evaluations": 10**9}
    report("alone", devices=jax.local_devices()[:1], target=-1, max_evaluations=403)
    report("shared", target=-1, max_evaluations=403)
    report("late", **endless, max_seconds=0.1 if second else 1000)
    # Each process has a folder of its own, as on machines without a common disk.
    saved = {"target": -1, "max_evaluations": 403, "checkpoint": "run.npz"}
    report("called off", **saved, callback=(lambda result: result.nit >= 1) if second else None)
    report("interrupted", **saved, callback=interrupt)
    report("resumed", **saved)
    report("stored", **saved)
    report("refused", **saved, history=True)
    report("unequal", target=-1 - second)

    report("batch", 5)
    report("batch stopped", 5, checkpoint="batch", max_seconds=1e-9)
    report("batch resumed", 5, checkpoint="batch")
    if not second:
        report("batch alone", 5, checkpoint="batch", devices=jax.local_devices())
        os.remove("batch")
    report("batch deleted", 5, checkpoint="batch")
    print(json.dumps(reports | {"files": sorted(os.listdir())}))


if __name__ == "__main__":
    main(*sys.argv[1:])
