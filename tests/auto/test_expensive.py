"""The default algorithm where each call counts. All cases have four variables, and share programs."""

import numpy as np
import pytest

import jaxga

BOX, CENTRE = [(-5, 5)] * 4, np.array([1.3, -2.1, 0.6, 3.2])


def solve(fun, key=0, bounds=BOX, **options):
    values = []

    def counted(x):
        values.append(fun(x))
        return values[-1]

    result = jaxga.minimize(jaxga.host(counted), bounds, key, **options)
    assert (result.fun, result.nfev) == (min(values), len(values))
    return result, np.minimum.accumulate(values)


def bowl(x):
    return np.arange(1, 5) @ (x - CENTRE) ** 2


def ripples(x):
    return np.sum((x - CENTRE) ** 2 + 20 * np.sin(np.pi * (x - CENTRE)) ** 2)


@pytest.mark.parametrize(("factor", "offset"), [(1, 0), (1e-12, 0), (1e12, 0), (1, 1e3)])
def test_a_bowl_is_solved_early_and_confirmed_cheaply_whatever_the_units(factor, offset):
    result, best = solve(lambda x: factor * bowl(x) + offset)
    assert (best[80] - offset) / factor < 1e-8
    assert result.success
    assert result.nfev < 500


def test_a_smaller_cap_only_cuts_the_same_search_short():
    short, long = solve(ripples, max_evaluations=700)[1], solve(ripples, max_evaluations=2000)[1]
    np.testing.assert_array_equal(short, long[:700])


@pytest.mark.parametrize(
    "fun",
    [
        pytest.param(
            lambda x: sum((np.sum(x**k) - np.sum([-1.0, 2, 2, 3] ** np.array(k))) ** 2 for k in (1, 2, 3, 4)),
            id="singular",
        ),
        pytest.param(lambda x: np.sum((x - CENTRE) ** 6), id="flat bottom"),
        pytest.param(lambda x: (x[0] * x[1] - 3) ** 2 + (x[2] + x[3] - 1) ** 2, id="surface of minima"),
        pytest.param(lambda x: np.max(np.abs(x - CENTRE)), id="kinks"),
    ],
)
def test_a_degenerate_minimum_ends_the_search(fun):
    result = solve(fun, max_evaluations=60_000)[0]
    assert result.success
    assert result.fun < 1e-8


def test_a_long_curved_basin_is_followed_to_its_end_before_success_is_claimed():
    roots = np.array([0.5, 1.5, 1.5, 3.5])
    result = solve(
        lambda x: sum((np.sum(x**k) - np.sum(roots**k)) ** 2 for k in (1, 2, 3, 4)), max_evaluations=8000
    )[0]
    assert result.fun < 1e-12


def test_a_failing_region_and_a_bound_are_no_obstacle():
    result = solve(lambda x: np.inf if x[0] < 0 else bowl(x), bounds=[(-5, 5), (-2, 5), (-5, 5), (-5, 5)])[0]
    assert result.success
    assert result.fun == pytest.approx(2 * 0.1**2, rel=1e-9)


def test_a_constant_is_reported_as_flat():
    assert solve(lambda x: 1.0)[0].reason == "flat"


def test_among_many_basins_two_hits_are_not_enough():
    for key in range(3):
        result = solve(ripples, key)[0]
        assert result.success
        assert result.evidence.agreeing >= 3


def test_no_restart_swallows_the_budget():
    calls = iter(range(10**6))
    result = solve(lambda x: bowl(x) - 1e-3 * next(calls), max_evaluations=30_000)[
        0
    ]  # it never stops gaining
    assert result.evidence.epochs >= 2


def test_guesses_are_evaluated_first_and_the_best_is_refined_before_anything_else():
    def hidden_well(x):
        return min(100 * np.sum((x - CENTRE) ** 2), 30 + ripples(-x))

    guesses = [-CENTRE, CENTRE + 0.1, np.zeros(4)]
    result, best = solve(hidden_well, x0=guesses, max_evaluations=60)
    assert best[2] == hidden_well(guesses[1])
    assert result.fun < 1e-10
    assert "still making progress" in result.message
