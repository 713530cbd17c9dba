"""The second half of an epoch of `Auto`: reach the bottom of a valley, and make sure that it is one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.algorithms.auto.sliver import draw_sliver, has_run_off
from jaxga.algorithms.cma import CMA, CMAState, strongest_correlation
from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.observation import rounding
from jaxga.core.population import Population, take
from jaxga.local import LocalSearch
from jaxga.pytree import Module, select
from jaxga.stop.converged import confirming_width, width

# EXPLORE  an engine chooses a valley.
# DESCEND  the local search follows the gradient.
# FINISH   CMA converges from the best point. This also gets past a kink that stopped the local search.
# RESCUE   CMA converges again, from a better point that it lost sight of.
# PROBE    after a stall, one point is evaluated repeatedly, to tell whether the objective is noisy.
# SCAN     each gene in turn is tried across its range, for a way off a plateau.
# ZOOM     if a gene has run off, CMA searches a sliver of the box; with a gradient, for one step only.
# RETRY    the local search descends from the best point of that step.
EXPLORE, DESCEND, FINISH, RESCUE, PROBE, SCAN, ZOOM, RETRY, DONE = range(9)

_MOST_ESCAPES = 4
_FEW_ZOOMS, _MOST_ZOOMS = 3, 8
_TANGLED = 0.99
_NEAR = 1e-3  # of the box's width
_DECADES = 6


class Course(Module):
    """Where an epoch stands. `optimum`, `cost` and `resolution` are its outcome so far."""

    phase: Array
    steps: Array  # in this phase
    cma: CMAState
    local: Any
    scans: Array  # the steps of a scan
    escapes: Array
    zooms: Array
    rugged: Array  # a scan has crossed into another valley
    tangled: Array  # CMA has converged with strongly correlated genes
    idle: Array  # a scan has found a gene that does nothing over much of its range
    optimum: Array
    cost: Array
    resolution: Array


class Ending(Module):
    """How the last phase ended."""

    members: Population
    by_cma: Array
    stalled: Array
    record: Array
    resolution: Array


def next_phase(
    course: Course,
    tally: Tally,
    ending: Ending,
    key: Array,
    cma: CMA,
    local: LocalSearch | None,
    evaluator: Evaluator,
) -> tuple[Course, Tally]:
    space, best, phase, members = evaluator.space, tally.best, course.phase, ending.members
    real = space.levels == 0
    resolution = jnp.maximum(jnp.nan_to_num(ending.resolution, posinf=0), rounding(best.cost))
    middle = jnp.where(ending.by_cma, cma.centre(course.cma), jnp.mean(members.genomes, axis=0))

    # A probe's values differ only if the objective is noisy. Their mean then stands for the optimum.
    scatter = jnp.std(members.costs - members.costs[0])
    noisy = (phase == PROBE) & (scatter > 0) & jnp.all(evaluator.is_feasible(members.costs))
    lost = jnp.min(members.costs) > best.cost + resolution
    lost &= jnp.max(jnp.abs(middle - best.genome) * real) > 10 * confirming_width(space.dtype)
    escaped = (phase >= SCAN) & (best.cost < course.cost - resolution)

    # Without a gradient an escape is costly. Only a new record is then scanned, and only what may be a
    # plateau, since the population did not shrink, is scanned near the bounds too.
    thorough = (width(members.genomes * real) > _NEAR / 10) | (local is not None)
    scan_due = (thorough | (best.cost < ending.record - resolution)) & (course.escapes < _MOST_ESCAPES)
    zooms_allowed, tangled = _zooms_allowed(course, best.cost, resolution, ending, local)
    run_off = has_run_off(best.genome, space) | (course.idle & (local is not None))
    zoom_due = run_off & (course.zooms < zooms_allowed)
    successors = _successors(ending, lost, escaped, scan_due & ~noisy, zoom_due & ~noisy, local, evaluator)
    following = jnp.where(best.cost < jnp.inf, take(successors, phase), DONE).astype(np.int32)

    # CMA starts as wide as the population that it takes over from, or else close to the best point.
    spans = jnp.where(phase == EXPLORE, jnp.clip(jnp.std(members.genomes, axis=0), _NEAR / 100, 0.05), _NEAR)
    spans = jnp.where(phase == DESCEND, confirming_width(space.dtype) / 30, spans)
    # Under noise the best point is merely the luckiest.
    optimum = jnp.where(real, middle, best.genome) if evaluator.noisy else best.genome
    sliver = draw_sliver(jax.random.fold_in(key, 0), best.genome, space)
    centre, spans = select(following == ZOOM, sliver, (optimum, spans))
    spans = jnp.where(real & (following != PROBE), spans, 0).astype(space.dtype)
    leader = members.take(jnp.argmin(members.costs))
    start = select(following == RETRY, (leader.genomes, leader.costs), (best.genome, best.cost))
    return Course(
        phase=following,
        steps=jnp.int32(0),
        cma=cma.around(centre, jnp.diag(spans), space),
        local=None if local is None else local.init(*start),
        scans=jnp.where(thorough, 4, 2).astype(np.int32) * space.size,
        escapes=course.escapes + escaped,
        zooms=course.zooms + (following == ZOOM),
        rugged=course.rugged,
        tangled=tangled,
        idle=course.idle,
        optimum=optimum,
        cost=jnp.where(noisy, jnp.mean(members.costs), best.cost),
        resolution=jnp.where(noisy, scatter / 3, resolution),
    ), tally


def _zooms_allowed(
    course: Course, cost: Array, resolution: Array, ending: Ending, local: LocalSearch | None
) -> tuple[Any, Array]:
    """How many slivers an optimum that has run off is worth, and the new `tangled`."""
    if local is not None:
        return _MOST_ZOOMS, course.tangled
    # Without a gradient each costs as much as an epoch, so a plain valley that a bound cuts is believed.
    tangled = course.tangled | (strongest_correlation(course.cma) > _TANGLED)
    differs = (ending.record < jnp.inf) & (jnp.abs(cost - ending.record) > resolution)
    return jnp.where(course.rugged | differs, _MOST_ZOOMS, _FEW_ZOOMS * tangled), tangled


def _successors(
    ending: Ending,
    lost: Array,
    escaped: Array,
    scan_due: Array,
    zoom_due: Array,
    local: LocalSearch | None,
    evaluator: Evaluator,
) -> Array:
    """The phase that would follow each phase. They are worked out from the last back to the first."""
    space = evaluator.space
    has_reals = "real" in space.kinds
    scanning = has_reals and not evaluator.noisy
    zooming = scanning and space.is_real and evaluator.constraints is None
    descent = FINISH if local is None else DESCEND
    leave = jnp.where(zoom_due & zooming, ZOOM, DONE)
    after_trial = jnp.where(escaped, descent, leave)
    after_probe = jnp.where(scan_due & scanning, SCAN, leave)
    after_rescue = jnp.where(ending.stalled | evaluator.noisy, PROBE, after_probe)
    after_finish = jnp.where(lost & scanning, RESCUE, after_rescue)
    converged = ending.by_cma & (local is None) & space.is_real
    successors: dict[int, Any] = {
        EXPLORE: jnp.where(converged | (not has_reals), after_finish, descent),
        DESCEND: FINISH,
        FINISH: after_finish,
        RESCUE: after_rescue,
        PROBE: after_probe,
        SCAN: after_trial,
        ZOOM: after_trial if local is None else RETRY,
        RETRY: after_trial,
        DONE: DONE,
    }
    return jnp.stack(list(successors.values()))


def scan(course: Course, tally: Tally, key: Array, count: int, evaluator: Evaluator) -> tuple[Course, Tally]:
    """Vary one gene of the best point: over its range, near its value, or over the decades at a bound.

    A rate or a scale that was given a wide range often acts only in a sliver at one end of it.
    """
    space = evaluator.space
    kind, gene = jnp.divmod(course.steps, space.size)
    even = (jnp.arange(count) + jax.random.uniform(key, (), np.float32)).astype(space.dtype) / count
    nearby = jnp.clip(tally.best.genome[gene] + 0.3 * (even - 0.5), 0, 1)
    near_bound = 10 ** (-_DECADES * even)
    values = jnp.stack([even, nearby, near_bound, 1 - near_bound])[kind]
    costs, tally = evaluator(
        tally, jnp.where(jnp.arange(space.size) == gene, values[:, None], tally.best.genome)
    )
    ridged = jnp.any(costs[1:-1] > jnp.maximum(costs[:-2], costs[2:]) + course.resolution)
    unmoved = jnp.sum(jnp.abs(costs - course.cost) <= course.resolution) >= count // 4
    return course.replace(
        rugged=course.rugged | ((kind < 2) & ridged),
        idle=course.idle | ((kind == 0) & take(space.free, gene) & unmoved),
    ), tally
