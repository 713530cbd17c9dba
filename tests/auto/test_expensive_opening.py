"""The surrogate, the measurement of undeclared noise, and calls that are not repeated."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import jaxga
from jaxga.algorithms import Auto
from jaxga.smoother.growing import Network, Settings

BOX = [(0, 1)] * 5
MIXED = {
    "rate": jaxga.Real(1e-5, 1, log=True),
    "decay": jaxga.Real(0, 1),
    "width": jaxga.Integer(4, 512, log=True),
    "depth": jaxga.Integer(1, 9),
    "kind": jaxga.Categorical(["a", "b", "c", "d"]),
}


def well(x):
    return 1 - np.exp(-np.sum(np.arange(1, 6) * (x - [0.2, 0.9, 0.35, 0.6, 0.75]) ** 2))


def shaky(size):
    random = np.random.default_rng(0)
    return lambda x: well(x) + size * random.normal()


def tuning(x):
    if x["rate"] > 0.1:
        return np.nan
    misses = (
        np.log10(x["rate"] / 3e-3),
        np.log2(x["width"] / 40) / 2,
        (x["depth"] - 7) / 3,
        2 * x["decay"] - 0.4,
    )
    return np.sum(np.square(misses)) + (x["kind"] != "c")


def test_the_network_is_the_exact_one_through_its_points(x64):
    points, present = np.random.default_rng(0).random((48, 3)), np.arange(48) < 37
    targets = np.sin(3 * points[:, :1])
    network, settings = Network.of(points, targets, present, Settings(0.0, np.zeros(3)), np.eye(3))
    distances = np.linalg.norm(points[:37, None] - points[:37], axis=-1) / 0.7
    matrix = (1 + distances) * np.exp(-distances) + 1e-3 * np.eye(37)
    np.testing.assert_allclose(network.weights[:37], np.linalg.solve(matrix, targets[:37]), atol=1e-8)
    assert settings.lam < 0  # the values are exact
    assert settings.widths[0] < settings.widths[1:].min()  # and only the first input matters


@pytest.mark.parametrize(
    ("fun", "noise", "error"),
    [
        (well, 0, 1e-5),
        (lambda x: well(x) + 1e6, 0, 1e-4),
        (shaky(1e-8), 1e-8, 1e-4),
        (shaky(1e-4), 1e-4, 1e-3),
        (shaky(1e-2), 1e-2, 3e-2),
        (lambda x: round(well(x), 3), 3e-4, 2e-3),
    ],
    ids=["smooth", "offset", "1e-8", "1e-4", "1e-2", "rounded"],
)
def test_a_hundred_calls_measure_the_noise_and_get_close(fun, noise, error):
    results = [jaxga.minimize(jaxga.host(fun), BOX, key, max_evaluations=100) for key in range(5)]
    assert np.median([well(result.x) for result in results]) < error
    assert noise / 3 <= np.median([result.details["noise"] for result in results]) <= 3 * noise
    for result in results:
        assert ("undeclared noise" in result.message) == (noise > 0)
        assert not noise or "making progress" not in result.message


def test_differences_follow_the_noise_under_constraints_and_in_fits():
    random, times = np.random.default_rng(0), np.linspace(0, 3, 20)
    bowl = jaxga.host(lambda x: (np.sum((x - 0.8) ** 2) + 1e-8 * random.normal(), x.sum() - 3))
    result = jaxga.minimize(bowl, BOX, constraints=True, max_evaluations=120)
    assert result.fun == pytest.approx(0.2, abs=1e-5)
    misses = jaxga.host(
        lambda p: p[0] * np.exp(-p[1] * times) - 2 * np.exp(-times) + 1e-5 * random.normal(size=20)
    )
    fit = jaxga.least_squares(misses, [(0, 5)] * 2, max_evaluations=100)
    np.testing.assert_allclose(fit.x, [2, 1], atol=1e-3)


@pytest.mark.parametrize("workers", [1, 8])
def test_mixed_variables_with_failed_calls(workers):
    options = {"algorithm": Auto(workers=workers), "max_evaluations": 100}
    results = [jaxga.minimize(jaxga.host(tuning), MIXED, key, **options) for key in range(5)]
    assert all(result.fun == tuning(result.x) for result in results)
    assert np.median([result.fun for result in results]) < 0.05  # random search gets about 0.9
    assert np.median([result.nfail for result in results]) < 12  # and fails 20 times
    assert workers == 1 or max(result.nit for result in results) <= 14


def test_no_point_is_paid_for_twice():
    calls = []

    def beam(x):
        calls.append(tuple(map(float, x)))
        return x[0] * x[1] + 0.04 * x[2], [2 - x[1] * x[0] ** 3 * (1 + 0.1 * x[2]), x[0] - 4 * x[1]]

    bounds = [jaxga.Real(0.1, 3), jaxga.Real(0.1, 3), jaxga.Integer(0, 8)]
    result = jaxga.minimize(jaxga.host(beam), bounds, constraints=True)
    assert (result.success, result.fun) == (True, pytest.approx(0.5**0.5, rel=1e-4))
    assert result.nfev == len(calls) == len(set(calls))


def test_a_front_on_a_linear_equality_ends_by_itself():
    risks, gains = np.linspace(0.1, 0.4, 8), np.linspace(0.02, 0.1, 8)
    front = jaxga.pareto(
        lambda w: (jnp.linalg.norm(risks * w), -gains @ w),
        [(0, 1)] * 8,
        constraints=LinearConstraint(np.ones(8), 1, 1),
        max_evaluations=80_000,
    )
    assert front.success
    np.testing.assert_allclose(front.fun.min(axis=0), [np.sum(risks**-2.0) ** -0.5, -0.1], rtol=1e-3)
