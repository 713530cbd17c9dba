"""Stepped and log-scaled variables."""

import jax
import numpy as np
import pytest

import jaxga
from jaxga import Integer, Real
from jaxga.spaces import as_space
from jaxga.spaces.discrete import from_level


def values_of(variable, dtype=np.float32):
    space = as_space(variable, dtype=dtype)
    count = int(space.levels[0])
    return space, np.asarray(
        jax.vmap(space.decode)(from_level(np.arange(count, dtype=dtype), count)[:, None])
    )


@pytest.mark.parametrize(
    ("variable", "expected"),
    [
        (Integer(16, 70, step=16), [16, 32, 48, 64]),
        (Integer(-3, 3, step=3), [-3, 0, 3]),
        (Real(0, 0.3, step=0.1), [0, 0.1, 0.2, 0.3]),
        (Real(np.float32(0.1), np.float32(0.7), step=np.float32(0.2)), [0.1, 0.3, 0.5, 0.7]),
        (Real(-1, 0.2, step=0.5), [-1, -0.5, 0]),
        (Real(2, 2, step=1), [2]),
    ],
)
def test_the_values_lie_on_the_grid_and_can_be_guessed(variable, expected):
    values = values_of(variable)[1]
    np.testing.assert_allclose(values, expected, rtol=1e-6)
    guessed = as_space(variable, expected[-1], np.float32)
    assert guessed.decode(guessed.start) == values[-1]


@pytest.mark.parametrize(("low", "high"), [(1, 1), (1, 2), (1, 10_000), (7, 300), (9_000, 9_100)])
def test_a_logarithmic_integer_reaches_every_number(low, high):
    space, values = values_of(Integer(low, high, log=True))
    numbers = np.arange(low, high + 1)
    np.testing.assert_array_equal(np.unique(values), numbers)
    np.testing.assert_array_equal(jax.vmap(lambda n: space.decode(space.encode(n)))(numbers), numbers)


def test_stepped_variables_take_traced_bounds():
    def best(high):
        bounds = Real(0, high, step=0.25), Integer(0, (8 * high).astype(int), step=3)
        return jaxga.minimize(lambda x: -x[0] - x[1], bounds, algorithm=jaxga.algorithms.GA()).x

    np.testing.assert_array_equal(jax.vmap(best)(np.array([1, 1.6])), [[1, 1.5], [6, 12]])


def test_every_decade_gets_the_same_attention():
    counts = np.histogram(values_of(Integer(1, 10_000, log=True))[1], [10, 100, 1000, 10_000])[0]
    np.testing.assert_allclose(counts, counts.mean(), rtol=0.02)


def test_the_default_finds_the_best_of_each_kind():
    bounds = (
        Integer(16, 512, step=16),
        Integer(1, 5000, log=True),
        Integer(1, 5000, log=True),
        Real(0, 1, step=0.05),
    )
    result = jaxga.minimize(
        lambda x: sum((a / b - 1) ** 2 for a, b in zip(x, (203, 3, 777, 0.33), strict=True)), bounds
    )
    assert result.success
    np.testing.assert_allclose(result.x, [208, 3, 777, 0.35], rtol=1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Integer(1, 9, step=0), "step must be"),
        (lambda: Integer(1, 9, step=1.5), "step must be"),
        (lambda: Integer(0, 9, log=True), "must be positive"),
        (lambda: Integer(1, 9, log=True, step=2), "cannot go with step"),
        (lambda: Real(1, 9, step=-1), "one positive number"),
        (lambda: Real(0, np.inf, step=1), "must be finite"),
        (lambda: as_space(Real(0, 1, step=1e-12), dtype=np.float32), "span more than"),
        (lambda: as_space(Real(0, 1, step=0.1), 0.25), "x0 lies outside"),
        (lambda: as_space(Integer(0, 9, step=3), 4), "x0 lies outside"),
    ],
)
def test_bad_steps_are_refused(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
