"""The Jacobian at a fit's optimum by finite differences, with steps that suit the model.

No fixed step serves all models: one that computes in float32, or prints six digits, needs a long step, and a
narrow peak in a wide box needs a short one. So each parameter tries several. Four probes give a slope and an
estimate of its error. The model's curvature raises that if the step is too long, and its noise if too short.

Only lengths of differences within one block are used, since a host function's residuals come in a basis of
their block's own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.function import ResidualSums
from jaxga.core.request import Outcome, Request
from jaxga.engine.follow_up import FollowUp
from jaxga.spaces import Space

_FIRST_SHARE = 0.03  # of the parameter's own size, for the first step
_SHORTEST_FIRST, _LONGEST = 1e-8, 0.03  # of the box's width
_GROWTH, _SHRINKAGE = 30, 8
_ROUNDINGS = 30  # of the gene and of the parameter, in the shortest step
_GOOD_ENOUGH = 1e-8  # the relative error at which a parameter needs no more trials
_MEANINGFUL = 1e-2  # below this error, one that rises as the step shrinks is due to noise
_MOST_ROUNDS = 20
# Where the probes lie, in steps: on both sides, or away from a bound that is too near.
_CENTRAL, _ONE_SIDED = np.array([1, -1, 2, -2]), np.array([1, 2, 3, 4])


class Slopes(NamedTuple):
    jacobian: Array  # a column for each gene; zeros for one that cannot move
    errors: Array  # of each column, relative to its length
    sums: ResidualSums
    known: Array


class _Trials(NamedTuple):
    """Of each gene."""

    step: Array
    best_step: Array
    best_error: Array
    growing: Array  # no step has yet changed the residuals by as much as their size
    done: Array


class Differences(FollowUp):
    """The probes count as evaluations. The slopes are not known if the cap leaves too few."""

    genome: Array
    trials: _Trials
    slopes: Slopes
    left: Array  # rounds

    @classmethod
    def start(cls, genome: Array, evaluator: Evaluator) -> "Differences":
        space, size = evaluator.space, len(genome)
        shortest = _SHRINKAGE * _shortest_steps(space, genome) + _SHORTEST_FIRST
        first, movable = (
            jnp.minimum(jnp.maximum(_FIRST_SHARE * space.sizes(genome), shortest), _LONGEST),
            space.levels == 0,
        )
        trials = _Trials(first, first, jnp.full_like(first, jnp.inf), movable, ~movable)
        rows = evaluator.objective.term_count(space) if evaluator.objective.on_device else 4 * size + 1
        sums = ResidualSums(*jnp.zeros(len(ResidualSums._fields), space.dtype))
        blank = Slopes(jnp.zeros((rows, size), space.dtype), jnp.zeros_like(genome), sums, jnp.bool_(False))
        return cls(genome, trials, blank, jnp.int32(_MOST_ROUNDS))

    @property
    def going(self) -> Array:
        return self.left > 0

    def propose(self, tally: Tally, evaluator: Evaluator) -> Request:
        genome, trials, count = self.genome, self.trials, len(self.genome)
        # The last round takes every gene's best step, so that all the columns lie in one block.
        last = jnp.all(trials.done) | (self.left == 1) | (evaluator.remaining(tally) < 2 * (4 * count + 1))
        steps = jnp.where(last, trials.best_step, trials.step)
        wanted = jnp.where(last, evaluator.space.levels == 0, ~trials.done)
        one_sided = jnp.where(genome < 0.5, 1, -1) * _ONE_SIDED[:, None]
        offsets = (
            jnp.where(jnp.minimum(genome, 1 - genome) >= 2 * steps, _CENTRAL[:, None], one_sided) * steps
        )
        probes = (genome + jax.vmap(jnp.diag)(offsets.astype(genome.dtype) * wanted)).reshape(-1, count)
        genomes, valid = jnp.concatenate([genome[None], probes]), jnp.append(True, jnp.tile(wanted, 4))
        return Request(genomes, valid, notes=(steps, wanted, last), terms=True, examines=True, recalls=True)

    def update(self, request: Request, outcome: Outcome, evaluator: Evaluator) -> "Differences":
        space, (steps, wanted, last) = evaluator.space, request.notes
        slopes, changes = _slopes_from(outcome, request.genomes, steps, wanted, evaluator)
        enough = max(_GOOD_ENOUGH, _ROUNDINGS * float(jnp.finfo(space.dtype).eps))
        trials = _next_trials(
            self.trials, slopes.errors, changes, _shortest_steps(space, self.genome), enough
        )
        slopes = slopes._replace(known=slopes.known & last)
        return Differences(self.genome, trials, slopes, jnp.where(last, 0, self.left - 1))


def _shortest_steps(space: Space, genome: Array) -> Array:
    return _ROUNDINGS * float(jnp.finfo(space.dtype).eps) * (genome + space.sizes(genome))


def _slopes_from(
    found: Outcome, genomes: Array, steps: Array, wanted: Array, evaluator: Evaluator
) -> tuple[Slopes, Array]:
    """The slopes at these steps, and by what share each gene's probes change the residuals at most."""
    space, genome, count = evaluator.space, genomes[0], len(steps)
    assert found.terms is not None
    assert found.sums is not None

    # A parameter far from 0, such as a date, is rounded, so the steps that count are those really taken.
    points = jax.vmap(space.flat)(evaluator.decode(genomes))
    moves = jnp.diagonal((points[1:] - points[0]).reshape(4, count, count), axis1=1, axis2=2)
    changes = (found.terms[1:] - found.terms[0]).reshape(4, count, -1)
    slopes, doubts = _slopes_at_zero((moves / space.units(genome) / steps)[..., None], changes)

    lengths, evaluated = jnp.linalg.norm(slopes, axis=1), found.costs < jnp.inf
    usable = wanted & evaluated[0] & jnp.all(evaluated[1:].reshape(4, count), axis=0) & jnp.isfinite(lengths)
    errors = jnp.where(usable & (lengths > 0), doubts / lengths, jnp.inf)
    largest = jnp.max(jnp.linalg.norm(changes, axis=2), axis=0)
    shares = jnp.where(largest == 0, 0, largest / jnp.linalg.norm(found.terms[0]))
    jacobian, known = jnp.where(usable, slopes.T / steps, 0), evaluated[0] & jnp.all(usable | ~wanted)
    return Slopes(jacobian, errors, ResidualSums(*found.sums), known), jnp.where(usable, shares, jnp.inf)


def _slopes_at_zero(places: Array, changes: Array) -> tuple[Array, Array]:
    """Of Newton's polynomial through 0 and the four probes; and the length of its last two terms."""
    quotients, factor, terms = changes / places, jnp.ones_like(places[0]), []
    for order in range(4):
        terms.append(factor * quotients[0])
        factor = -factor * places[order]
        quotients = (quotients[1:] - quotients[:-1]) / (places[order + 1 :] - places[: 3 - order])
    return sum(terms[1:], terms[0]), jnp.linalg.norm(terms[2], axis=1) + jnp.linalg.norm(terms[3], axis=1)


def _next_trials(trials: _Trials, errors: Array, changes: Array, shortest: Array, enough: float) -> _Trials:
    """A step first grows until it shows against the residuals, and then shrinks while its error falls."""
    better = ~trials.done & (errors < trials.best_error)
    growing = trials.growing & (changes < 1) & (trials.step < _LONGEST)
    step = jnp.where(growing, jnp.minimum(_GROWTH * trials.step, _LONGEST), trials.step / _SHRINKAGE)
    noisy = (trials.best_error < _MEANINGFUL) & (trials.step < trials.best_step) & ~better
    done = trials.done | (errors < enough) | noisy | (~growing & ((changes == 0) | (step < shortest)))
    return _Trials(
        jnp.where(done, trials.step, step),
        jnp.where(better, trials.step, trials.best_step),
        jnp.where(better, errors, trials.best_error),
        growing,
        done,
    )
