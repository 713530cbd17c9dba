"""`in_axes`: one search for each data set."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxga
from jaxga.algorithms import GA
from jaxga.drivers import batch
from jaxga.drivers.device_plan import CPU
from jaxga.stop import Stall
from tests.compilations import compilations

BOX, OPTIONS = [(-4, 4)] * 2, {"algorithm": GA(16), "stop": Stall(15)}
CENTRES = np.random.default_rng(0).uniform(-3, 3, (21, 2)).astype(np.float32)


def stairs(x, weight, centre):
    """Its arithmetic is exact, so that every layout gives the same result."""
    return weight * (abs(x - centre) * 64 // 1).sum(axis=-1)


def solve(centres=CENTRES, fun=stairs, in_axes=(None, 0), **options):
    return jaxga.minimize(fun, BOX, 3, (2.0, centres), in_axes=in_axes, **OPTIONS, **options)


@pytest.fixture(autouse=True)
def few_lanes(monkeypatch):
    monkeypatch.setattr(batch, "_lane_bytes", lambda search, words: CPU.lane_bytes // 4)


def same(first, second):
    return np.array_equal(first.nfev, second.nfev) and np.allclose(first.x, second.x, atol=1e-5)


@pytest.mark.bit_for_bit
def test_each_data_set_gets_the_search_that_it_would_get_alone():
    result = solve()
    assert result.x.shape == (21, 2)
    assert len(set(result.nit.tolist())) > 3
    assert all(same(result[index], solve(CENTRES[index], in_axes=None)) for index in range(21))
    assert same(result, jax.jit(solve)(CENTRES))
    assert same(result, solve(CENTRES.T, in_axes=(None, -1)))


def test_other_data_and_another_number_of_them_compile_nothing():
    solve()
    with compilations() as compiled:
        result = solve(np.tile(-CENTRES, (3, 1)))
    assert not compiled
    np.testing.assert_allclose(result.x, np.tile(-CENTRES, (3, 1)), atol=0.2)


def test_the_axis_of_the_data_comes_before_that_of_the_runs():
    result = solve(runs=3)
    assert result.x.shape == (21, 3, 2)
    assert same(result[:, 0], solve())
    assert same(result[5], solve(CENTRES[5], in_axes=None, runs=3))


def test_leaves_of_a_pytree_can_be_mapped_or_shared_and_constraints_read_them_too():
    data = {"centre": CENTRES, "floor": np.linspace(-2, 2, 21), "weight": 2.0}
    result = jaxga.maximize(
        lambda x, data: -stairs(x, data["weight"], data["centre"]),
        BOX,
        args=(data,),
        constraints=lambda x, data: data["floor"] - x[0],
        in_axes=({"centre": 0, "floor": 0, "weight": None},),
        **OPTIONS,
    )
    assert np.all(result.x[:, 0] >= data["floor"] - 1e-6)
    np.testing.assert_allclose(result.x[:, 0], np.maximum(CENTRES[:, 0], data["floor"]), atol=0.3)


def test_a_data_set_of_nan_fails_alone():
    result, others = solve(np.where(np.arange(21)[:, None] == 4, np.nan, CENTRES)), np.arange(21) != 4
    assert result.reason[4] == "no_finite_value"
    assert same(result[others], solve()[others])


@pytest.mark.parametrize("form", ["plain", "vectorized", "pool"])
def test_a_host_function_that_raises_for_one_data_set_fails_there_alone(form):
    calls = []

    def fussy(x, weight, centre):
        if centre[0] == CENTRES[2, 0]:
            raise ArithmeticError("bad data")
        calls.append(len(np.atleast_2d(x)))
        return stairs(x, weight, centre)

    with (
        ThreadPoolExecutor(2) as pool,
        pytest.warns(UserWarning, match="1 of the data sets.*number 2.*bad data"),
    ):
        result = solve(CENTRES[:5], jaxga.host(fussy, form == "vectorized", pool if form == "pool" else None))
    assert (result.reason == "raised").tolist() == [False, False, True, False, False]
    assert result.nfev.sum() == sum(calls)
    np.testing.assert_allclose(result.x[result.success], np.delete(CENTRES[:5], 2, axis=0), atol=0.2)


def test_a_host_function_that_raises_for_all_is_at_fault_itself():
    with pytest.raises(ZeroDivisionError):
        solve(CENTRES[:5], jaxga.host(lambda x, weight, centre: 1 // 0))


def test_answers_recalled_in_a_discrete_space_belong_to_their_data_set():
    wanted = np.array([[1, 7], [6, 2]])
    result = jaxga.minimize(
        jaxga.host(lambda x, aim: np.abs(x - aim).sum()), jaxga.Integer(0, 8, 2), args=(wanted,), in_axes=0
    )
    assert result.x.tolist() == wanted.tolist()
    assert result.nfev.tolist() == [81, 81]


@pytest.mark.parametrize(
    ("args", "in_axes", "complaint"),
    [
        ((np.ones(3), np.ones((4, 2))), 0, r"3 data sets in args\[0\] but 4 in args\[1\]"),
        ((2.0, CENTRES), (0,), "an entry for each of the 2 args"),
        ((2.0, CENTRES), 0, r"axis 0 of args\[0\], which has shape \(\)"),
        ((2.0, CENTRES), (None, None), "must name an axis"),
        ((2.0, CENTRES), (None, "rows"), "whole numbers and None"),
        ((2.0, CENTRES), (None, {"centre": 0}), r"structure of args\[1\]"),
        ((2.0, np.zeros((0, 2))), (None, 0), "no data sets"),
    ],
)
def test_axes_that_do_not_fit_are_refused(args, in_axes, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        jaxga.minimize(stairs, BOX, args=args, in_axes=in_axes)
