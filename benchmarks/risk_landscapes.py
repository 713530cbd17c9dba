"""Generators of landscapes whose minimum is 0, on which the risk of a false claim is calibrated.

An instance is data, so that each family runs as one batch. Every optimum lies at a random place, and some lie
on a bound. Where a family sets the heights of other minima, they are at least `_LEAST_GAP`. None hides a
needle.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from rugged import rotation

from jaxga.spaces.space import hashes

BOX = (-5, 5)
_WELLS, _LEAST_GAP = 24, 0.05


class Instance(NamedTuple):
    optimum: np.ndarray
    turn: np.ndarray  # the identity in a third of the instances
    others: np.ndarray  # further random points of the box
    normals: np.ndarray
    dials: np.ndarray  # uniform numbers, which a family turns into its parameters
    draws: np.ndarray  # uniform numbers for each of `others`


def instances(dim, count, seed):
    rng = np.random.default_rng(seed)
    optimum = rng.uniform(-4.5, 4.5, (count, dim))
    is_on_bound = (rng.random((count, 1)) < 0.15) & (rng.random((count, dim)) < 0.3)
    return Instance(
        np.where(is_on_bound, np.where(optimum < 0, *BOX), optimum),
        np.stack([rotation(rng, dim) if number % 3 else np.eye(dim) for number in range(count)]),
        rng.uniform(-4.5, 4.5, (count, _WELLS, dim)),
        rng.normal(size=(count, 2 * dim + 2, dim)),
        rng.random((count, 5)),
        rng.random((count, 2, _WELLS)),
    )


def _between(low, high, dial):
    """On a logarithmic scale."""
    return low * (high / low) ** dial


def _stretched(z, condition):
    return z * condition ** np.linspace(0, 0.5, len(z))


def _length(z):
    return jnp.sqrt(jnp.sum(z**2) + 1e-300)


# Each family takes z, the turned offset from the optimum, and the instance.
def bowls(z, case):
    """One minimum, which may be ill-conditioned, lopsided or the tip of a cone."""
    z = _stretched(z * jnp.where((z > 0) & (case.dials[0] < 0.3), 10, 1), _between(1, 1e6, case.dials[1]))
    return jnp.where(case.dials[2] < 0.25, _length(z), jnp.sum(z**2))


def valleys(z, case):
    """A long, curved valley."""
    bend = jnp.where(case.dials[0] < 0.5, z[:-1] * (2 + z[:-1]), 2 * jnp.sin(z[:-1]))
    return _between(3, 300, case.dials[1]) * jnp.sum((z[1:] - bend) ** 2) + jnp.mean(z**2)


def degenerate(z, case):
    """A very flat minimum, variables without effect, or minima all along a sphere."""
    flat = jnp.sum((z**2) ** (1 + 4 * case.dials[1] * np.linspace(1, 0, len(z))))
    idle = jnp.sum(z**2 * (np.arange(len(z)) <= case.dials[1] * (len(z) - 1)))
    centre = case.turn @ (case.others[0] - case.optimum) / 3
    ring = (jnp.sum((z - centre) ** 2) - jnp.sum(centre**2)) ** 2
    return jnp.stack([flat, idle, ring])[(3 * case.dials[0]).astype(int)]


def terraces(z, case):
    """A bowl with rounded inputs, or one that levels off towards a plateau."""
    step, z = _between(0.02, 0.5, case.dials[1]), _stretched(z, _between(1, 100, case.dials[2]))
    plateau = 1 - jnp.exp(-jnp.mean(z**2) / _between(1, 30, case.dials[1]))
    return jnp.where(case.dials[0] < 0.5, jnp.sum(jnp.round(z / step) ** 2), 10 * plateau)


def funnels(z, case):
    """A bowl with regular ripples."""
    z = _stretched(z, _between(1, 10, case.dials[2])) * _between(0.3, 2, case.dials[0])
    return jnp.sum(z**2 + _between(0.5, 30, case.dials[1]) * jnp.sin(np.pi * z) ** 2)


def rough(z, case):
    """A cone with ripples on three scales."""
    scales = _between(0.5, 3, case.dials[0]) * 3.0 ** np.arange(3)[:, None]
    ripples = jnp.sum(jnp.sin(scales * z) ** 2 / 2.0 ** np.arange(3)[:, None]) / len(z) ** 0.5
    return _length(z) + _between(0.3, 5, case.dials[1]) * ripples


def wells(z, case):
    """From 3 to 24 scattered wells, whose depths have nothing to do with their widths."""
    centres = ((case.others - case.optimum) @ case.turn.T).at[0].set(0)
    floors = (_LEAST_GAP + 3 * case.draws[0]).at[0].set(0)
    # In many variables, a slightly steeper well has a far smaller basin.
    steepness = _between(1, 1 + 8 / len(z), case.draws[1]) * _between(0.2, 3, case.dials[1])
    values = floors + steepness * jnp.mean((z - centres) ** 2, axis=1)
    return jnp.min(jnp.where(np.arange(_WELLS) < _between(3, _WELLS, case.dials[0]), values, jnp.inf))


def pairs(z, case):
    """Two funnels, smooth or rippled. The one with the optimum is the narrower."""
    ripples = jnp.where(case.dials[2] < 0.4, 0, 2 * case.dials[2])

    def funnel(offset, slope):
        return jnp.mean(slope * offset**2 + ripples * jnp.sin(_between(1, 4, case.dials[3]) * offset) ** 2)

    lure = funnel(z - case.turn @ (case.others[0] - case.optimum), 1)
    own = funnel(z, _between(1, 1.5 + 10 / len(z), case.dials[0]))
    return jnp.minimum(own, _between(_LEAST_GAP, 2, case.dials[1]) + lure)


def equations(z, case):
    """The squared residuals of random nonlinear equations, which have a solution."""
    inputs, phases = (
        case.normals @ z * _between(0.2, 1.2, case.dials[0]) / len(z) ** 0.5,
        3 * case.normals[:, 0],
    )
    waves, steps = jnp.sin(inputs + phases) - jnp.sin(phases), jnp.tanh(inputs + phases) - jnp.tanh(phases)
    return jnp.sum(jnp.where(case.dials[1] < 0.6, waves, steps + jnp.roll(waves, 1) / 3) ** 2)


def pits(z, case):
    """A smooth bowl with a pit on its slope. The pit is deeper, and covers 0.5 to 10% of the box."""
    bowl = jnp.mean((z - case.turn @ (case.others[0] - case.optimum)) ** 2)
    samples = jnp.sort(jnp.mean((case.others - case.optimum) ** 2, axis=1))
    # The squared radius of a ball that holds about that share, from the nearest tenth of the random points.
    reach = samples[2] * _between(0.05, 1, case.dials[0]) ** (2 / len(z))
    floor = _between(_LEAST_GAP, 2, case.dials[1])
    rim = floor + jnp.mean((case.others[0] - case.optimum) ** 2)
    return jnp.minimum(floor + bowl, rim * jnp.mean(z**2) / reach)


def irregular(z, case):
    """Uneven waves with hardly any trend towards the optimum."""
    phases = _between(0.6, 3, case.dials[0]) * z * (1 + 0.3 * jnp.sin(z + case.normals[0]))
    heights = 1 + 0.8 * jnp.sin(0.7 * z + 3 * case.normals[1])
    return jnp.sum(
        heights * jnp.sin(phases) ** 2 + _between(0.1, 1, case.dials[1]) * jnp.tanh(z**2) * heights
    )


def symmetric(z, case):
    """Many local minima in a pattern that repeats, so that the optimum has copies."""
    period = _between(2, 10, case.dials[3])
    repeats = (np.arange(len(z)) == 0) | (np.arange(len(z)) < 2 * case.dials[4] * len(z))
    z = jnp.where(repeats, period / np.pi * jnp.sin(np.pi * z / period), z)
    return jax.lax.switch((3 * case.dials[2]).astype(int), (rough, equations, irregular), z, case)


PLAIN = (
    *(bowls, valleys, degenerate, terraces, funnels, rough),
    *(wells, pairs, equations, pits, irregular, symmetric),
)


def plain(x, case, family):
    """`family` is a place in `PLAIN`. It is data too, so that all share a program."""
    # An optimum on a bound is pressed against it.
    outwards = jnp.sum(jnp.abs(x - case.optimum) * (jnp.abs(case.optimum) == BOX[1])) / len(x)
    return jax.lax.switch(family, PLAIN, case.turn @ (x - case.optimum), case) + outwards


def limits(x, case, family):
    """Two curved constraints, which are 0 at the optimum. Some are wavy, and cut the box into islands."""
    offset = x - case.optimum
    along = case.normals[:2] @ offset / len(x) ** 0.5
    return jnp.where(case.dials[4] < 0.5, along + jnp.mean(offset**2) / 10, jnp.sin(along))


def pressed(x, case, family):
    """With a slope towards the constraints. The lowest feasible value is still 0."""
    return plain(x, case, family) - jnp.sum(limits(x, case, family))


def on_grid(case, integers):
    """With whole numbers for the optimum's first variables."""
    return case._replace(optimum=np.c_[case.optimum[:, :integers].round(), case.optimum[:, integers:]])


def joined(function):
    """For a point that has its integers and its reals apart."""
    return lambda parts, case, family: function(jnp.concatenate(parts), case, family)


def rounding(x, case, family):
    """With an undeclared error of up to 1e-4, as from a solver's tolerance."""
    return plain(x, case, family) + 1e-4 * (hashes(x) / 2**32)


def bits(x, case):
    """A planted solution of linear equations. The fewer they are, the more local minima there are."""
    used = np.arange(len(case.normals)) < _between(0.5, 2, case.dials[0]) * len(x)
    return jnp.sum(used * (case.normals @ (x - (case.optimum > 0))) ** 2)


def orders(order, case):
    """Graph matching, with a planted solution."""
    weights = case.normals[: len(order)] * (jnp.abs(case.normals[: len(order)]) > 1.5 * case.dials[0])
    planted = jnp.argsort(case.optimum)
    return jnp.sum((weights[order][:, order] - weights[planted][:, planted]) ** 2)


NOISE = 0.002


def noisy(x, key, case, family):
    return plain(x, case, family) + NOISE * jax.random.normal(key)


_TIMES = np.linspace(0.05, 3, 24)[:, None]
# Each term of a model has an amplitude and one nonlinear parameter.
_TERMS = (
    lambda rate: jnp.exp(-rate * _TIMES),
    lambda centre: jnp.exp(-4 * (_TIMES - centre / 2) ** 2),
    lambda half: _TIMES**2 / (half**2 / 9 + _TIMES**2),
    lambda frequency: jnp.sin(frequency * _TIMES) * jnp.exp(-_TIMES / 2),
)
MODELS = len(_TERMS)


def residuals(p, case, model):
    """Of a sum of terms, against exact data that have a root mean square of 30."""

    def curve(p):
        return jax.lax.switch(model, _TERMS, p[1::2]) @ p[::2]

    count = len(p) // 2
    spread = (np.arange(count) + case.draws[1, :count]) / count
    data = curve(jnp.stack([1 + 4 * case.draws[0, :count], _between(0.4, 6, spread)], axis=1).ravel())
    return 30 * (curve(p) - data) / jnp.sqrt(jnp.mean(data**2))


def squares(p, case, model):
    return jnp.sum(residuals(p, case, model) ** 2)


def wide_box(dim, seed):
    """The range (0, 8) of each parameter, widened up to 100 times. Half the boxes grow on both sides."""
    rng = np.random.default_rng(seed)
    extra = 8 * (_between(1, 100, rng.random(dim)) - 1)
    below = rng.random(dim) * rng.integers(2)
    return np.stack([-below * extra, 8 + (1 - below) * extra], axis=1)
