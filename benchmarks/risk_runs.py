"""Runs of `Auto` on the calibration's landscapes, with the evidence at the end of each restart.

A run goes on beyond any rule's stop, so that every rule can be judged on it afterwards.
"""

import itertools
import zlib
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import risk_landscapes as landscapes
from risk_landscapes import BOX, PLAIN

import jaxga
from jaxga.algorithms import Algorithm, Auto
from jaxga.core.evaluator import Evaluator
from jaxga.experiments.config.functions import without_gradient

_MOST_RESTARTS, _MOST_AGREEING = 60, 12
_CLEARLY_BETTER, _CLEARLY_BETTER_IN_NOISE = 1e-3, 15 * landscapes.NOISE
_CALLS_PER_VARIABLE, _MOST_CALLS = 15_000, 150_000
_BOXES = 4  # for each model of a fit
_RUNS = {1: 24, 2: 24, 3: 24, 4: 24, 5: 24, 6: 24, 10: 12, 20: 6, 50: 3, 130: 2}  # by variables
_BASES = (landscapes.bowls, landscapes.funnels, landscapes.wells)  # under constraints, noise or a grid


class Record(jaxga.stop.Rule):
    """Keeps a row for each finished restart."""

    def _row(self, seen):
        own = {"best": jnp.where(seen.feasible, seen.best, jnp.inf), "evaluations": seen.evaluations}
        return {name: jnp.asarray(value, float) for name, value in (seen.signals | own).items()}

    def init(self, seen):
        return jnp.int32(0), {name: jnp.full(_MOST_RESTARTS, jnp.nan) for name in self._row(seen)}

    def update(self, state, seen):
        (count, rows), finished = state, seen.signals["restarts"]
        is_new = np.arange(_MOST_RESTARTS) == jnp.where(finished > count, count, -1)
        rows = {name: jnp.where(is_new, value, rows[name]) for name, value in self._row(seen).items()}
        return (finished, rows), (finished >= _MOST_RESTARTS) | (seen.signals["agreeing"] >= _MOST_AGREEING)

    def report(self, state):
        return {"rows": state[1]}


class AsOnHost(Algorithm):
    """The stages that a host objective gets, on a JAX function. A batch of those is much faster."""

    algorithm: Algorithm

    def specialize(self, evaluator):
        with mock.patch.object(Evaluator, "is_costly", True):
            return self.algorithm.specialize(evaluator)


class Job(NamedTuple):
    """Families that share a program. The mode is how the objective is given: "JAX", "values" or "host"."""

    kind: str
    dim: int
    mode: str


def _batches(job, count, seed):
    """For each: the family, the objective, the bounds, the args and further options."""
    dim, box = job.dim, [BOX] * job.dim

    def cases(*names, count=count):
        return landscapes.instances(dim, count, [seed, zlib.crc32(repr((job, names)).encode())])

    bases = [(cases(base.__name__), PLAIN.index(base)) for base in _BASES]
    if job.kind in ("plain", "rounding"):
        for number, family in enumerate(PLAIN):
            yield family.__name__, getattr(landscapes, job.kind), box, (cases(number), number), {}
    elif job.kind == "constraints":
        for args in bases:
            yield job.kind, landscapes.pressed, box, args, {"constraints": landscapes.limits}
    elif job.kind == "noise":
        for args in bases:
            yield job.kind, jaxga.noisy(landscapes.noisy), box, args, {}
    elif job.kind in ("integers", "both"):
        space = jaxga.Integer(*BOX, shape=dim // 2), jaxga.Real(*BOX, shape=dim - dim // 2)
        fun, options = landscapes.joined(landscapes.plain), {}
        if job.kind == "both":
            fun, options = (
                landscapes.joined(landscapes.pressed),
                {"constraints": landscapes.joined(landscapes.limits)},
            )
        for case, number in bases:
            yield "discrete", fun, space, (landscapes.on_grid(case, dim // 2), number), options
    elif job.kind in ("bits", "orders"):
        space = jaxga.Binary(dim) if job.kind == "bits" else jaxga.Permutation(dim)
        yield "discrete", getattr(landscapes, job.kind), space, (cases(count=4 * count),), {}
    else:
        for model, number in itertools.product(range(landscapes.MODELS), range(_BOXES)):
            box = landscapes.wide_box(dim, [seed, dim, model, number])
            case = cases(model, number, count=max(count // 8, 1))
            yield "fits", getattr(landscapes, job.kind), box, (case, model), {}


def searches(job, scale, seed, algorithm, **settings):
    """For each batch: its family, its result, and the value above which a clearly better optimum exists."""
    jax.config.update("jax_enable_x64", True)
    entry = jaxga.least_squares if job.kind == "residuals" else jaxga.minimize
    for family, fun, bounds, args, options in _batches(job, max(round(scale * _RUNS[job.dim]), 1), seed):
        result = entry(
            fun if job.mode == "JAX" else without_gradient(fun),
            bounds,
            seed,
            args,
            in_axes=(0, None)[: len(args)],
            algorithm=AsOnHost(algorithm) if job.mode == "host" else algorithm,
            **{"max_evaluations": min(_CALLS_PER_VARIABLE * max(job.dim, 2), _MOST_CALLS)}
            | options
            | settings,
        )
        yield (
            family,
            jax.device_get(result),
            _CLEARLY_BETTER_IN_NOISE if family == "noise" else _CLEARLY_BETTER,
        )


def record(job, scale=1, seed=0):
    """Tables with a row for each run. `wrong` and the signals have a column for each restart."""
    tables = []
    for family, result, margin in searches(job, scale, seed, Auto(), stop=Record()):
        rows, labels = result.details["rows"], job._asdict() | {"family": family}
        ends = {
            "nfev": result.nfev,
            "ends_wrong": ~(result.fun <= margin),
            "wrong": ~(rows["best"] <= margin),
        }
        tables.append(rows | ends | {name: np.full(len(result.fun), label) for name, label in labels.items()})
    return tables


def jobs():
    """The longest come first, so that the processes end together."""
    plans = [
        ("plain", (50,), ("JAX",)),
        ("plain", (20, 10, 5, 2, 1), ("host", "JAX")),
        ("plain", (10, 3), ("values",)),
        ("squares", (6, 4, 2), ("host", "JAX")),
        ("residuals", (6, 4), ("JAX",)),
        ("constraints", (10, 5, 2), ("JAX",)),
        ("integers", (10, 4), ("JAX",)),
        ("noise", (10, 5, 2), ("JAX",)),
        ("bits", (50, 20), ("JAX",)),
        ("orders", (10,), ("JAX",)),
    ]
    return [Job(kind, *pair) for kind, dims, modes in plans for pair in itertools.product(dims, modes)]


def joined(tables):
    """One table, in which a signal that a search does not give is 0."""
    names = {name: None for table in tables for name in table}
    return {name: np.concatenate([each.get(name, 0 * each["agreeing"]) for each in tables]) for name in names}
