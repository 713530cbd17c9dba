"""The second half of an epoch of `Auto`: reach the bottom of a valley, and make sure that it is one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.algorithms.cma import CMA, CMAState
from jaxga.engine.evaluator import Evaluator, Tally
from jaxga.local import LocalSearch
from jaxga.population import Population
from jaxga.pytree import Module
from jaxga.spaces import Space
from jaxga.stop.converged import confirming_width
from jaxga.stop.observation import rounding

# EXPLORE  an engine chooses a valley.
# DESCEND  the local search follows the gradient.
# FINISH   CMA converges from the best point. This also gets past a kink that stopped the local search.
# RESCUE   CMA converges again, from a better point that it lost sight of.
# PROBE    after a stall, one point is evaluated repeatedly, to tell whether the objective is noisy.
# SCAN     each gene in turn is tried across its range, for a way off a plateau.
EXPLORE, DESCEND, FINISH, RESCUE, PROBE, SCAN, DONE = range(7)

SCANS_PER_GENE = 3
_MOST_ESCAPES = 4
_NEAR = 1e-3  # of the box's width
_DECADES = 6


class Course(Module):
    """Where an epoch stands. `optimum`, `cost` and `resolution` are its outcome so far."""

    phase: Array
    steps: Array  # in this phase
    cma: CMAState
    local: Any
    escapes: Array
    optimum: Array
    cost: Array
    resolution: Array


class Ending(Module):
    """How the last phase ended."""

    members: Population
    by_cma: Array
    stalled: Array
    resolution: Array


def next_phase(
    course: Course, tally: Tally, ending: Ending, cma: CMA, local: LocalSearch | None, evaluator: Evaluator
) -> tuple[Course, Tally]:
    space, best, phase, members = evaluator.space, tally.best, course.phase, ending.members
    real, has_reals = space.levels == 0, "real" in space.kinds
    resolution = jnp.maximum(jnp.nan_to_num(ending.resolution, posinf=0), rounding(best.cost))
    middle = jnp.where(ending.by_cma, cma.centre(course.cma), jnp.mean(members.genomes, axis=0))

    # A probe's values differ only if the objective is noisy. Their mean then stands for the optimum.
    scatter = jnp.std(members.costs - members.costs[0])
    noisy = (phase == PROBE) & (scatter > 0) & jnp.all(evaluator.is_feasible(members.costs))
    lost = jnp.min(members.costs) > best.cost + resolution
    lost &= jnp.max(jnp.abs(middle - best.genome) * real) > 10 * confirming_width(space.dtype)
    escaped = (phase == SCAN) & (best.cost < course.cost - resolution)

    # The successor of each phase, from the last back to the first.
    scanning = has_reals and not evaluator.noisy
    descent = FINISH if local is None else DESCEND
    after_scan = jnp.where(escaped, descent, DONE)
    after_probe = jnp.where(~noisy & scanning & (course.escapes < _MOST_ESCAPES), SCAN, DONE)
    after_rescue = jnp.where(ending.stalled | evaluator.noisy, PROBE, after_probe)
    after_finish = jnp.where(lost & scanning, RESCUE, after_rescue)
    converged = ending.by_cma & (local is None) & space.is_real
    after_explore = jnp.where(converged | (not has_reals), after_finish, descent)
    successors = [after_explore, FINISH, after_finish, after_rescue, after_probe, after_scan, DONE]
    following = jnp.where(best.cost < jnp.inf, jnp.stack(successors)[phase], DONE).astype(np.int32)

    # CMA starts as wide as the population that it takes over from, or else close to the best point.
    spans = jnp.where(phase == EXPLORE, jnp.clip(jnp.std(members.genomes, axis=0), _NEAR / 100, 0.05), _NEAR)
    spans = jnp.where(phase == DESCEND, confirming_width(space.dtype) / 10, spans)
    spans = jnp.where(real & (following != PROBE), spans, 0).astype(space.dtype)
    # Under noise the best point is merely the luckiest.
    centre = jnp.where(real, middle, best.genome) if evaluator.noisy else best.genome
    return Course(
        phase=following,
        steps=jnp.int32(0),
        cma=cma.around(centre, jnp.diag(spans), space),
        local=None if local is None else local.init(best.genome, best.cost),
        escapes=course.escapes + escaped,
        optimum=centre,
        cost=jnp.where(noisy, jnp.mean(members.costs), best.cost),
        resolution=jnp.where(noisy, scatter / 3, resolution),
    ), tally


def scan_block(key: Array, genome: Array, number: Array, count: int, space: Space) -> Array:
    """Copies of a genome with one gene spread evenly, or over the decades next to one of its bounds.

    A rate or a scale that was given a wide range often acts only in a sliver at one end of it.
    """
    gene, kind = jnp.divmod(number, SCANS_PER_GENE)
    even = (jnp.arange(count) + jax.random.uniform(key, (), np.float32)).astype(space.dtype) / count
    near_bound = 10 ** (-_DECADES * even)
    values = jnp.where(kind == 0, even, jnp.where(kind == 1, near_bound, 1 - near_bound))
    return jnp.where(jnp.arange(space.size) == gene, values[:, None], genome)
