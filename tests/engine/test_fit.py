"""`least_squares`: the fit, and what it says of its own uncertainty."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import curve_fit

import jaxga
from jaxga.algorithms import GA
from jaxga.local import NelderMead
from jaxga.objectives.residuals import in_own_basis

pytestmark = pytest.mark.usefixtures("x64")
T, TRUTH = np.linspace(0, 4, 30), np.array([2.0, 0.5, 7.0])
BOX = np.array([(0.1, 5), (0, 2), (1, 15)])
NOISE = np.random.default_rng(0).normal(0, 0.05, (12, len(T)))
QUICK = {"algorithm": GA(16, polish=NelderMead())}


def model(p, xp=np):
    return p[0] * xp.exp(-p[1] * T) * xp.sin(p[2] * T)


def residuals(p, y):
    return model(p, jnp) - y


Y = model(TRUTH) + NOISE[0]


def assert_as_curve_fit(result, y):
    x, covariance = curve_fit(lambda t, *p: model(p), T, y, result.x * 1.001, xtol=1e-13, ftol=1e-13)
    assert result.success
    np.testing.assert_allclose(result.x, x, rtol=1e-6)
    assert result.fun == pytest.approx(np.sum((model(result.x) - y) ** 2), rel=1e-12)
    assert result.fun <= np.sum(NOISE**2, axis=1).max()
    np.testing.assert_allclose(result.fit.covariance, covariance, rtol=1e-3)
    np.testing.assert_allclose(result.fit.stderr, np.sqrt(np.diag(covariance)), rtol=1e-4)
    assert not result.fit.undetermined.any()
    assert not result.fit.on_bound.any()


def test_many_data_sets_are_fitted_as_curve_fit_does_from_a_good_guess():
    data = np.array([model([2, 0.5, rate]) for rate in np.linspace(2, 14, 12)]) + NOISE
    result = jaxga.least_squares(residuals, BOX, args=(np.r_[data, np.full((1, 30), np.nan)],), in_axes=0)
    for index, y in enumerate(data):
        assert_as_curve_fit(jax.device_get(result[index]), y)
    assert result.reason[-1] == "no_finite_value"
    assert np.isnan(result.fit.stderr[-1]).all()
    assert np.median(result.nfev) < 2000


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_host_function_is_fitted_by_differences_and_every_call_counts(vectorized):
    calls = []

    def counted(p):
        calls.extend(np.atleast_2d(p))
        return np.array([model(row) - Y for row in p]) if vectorized else model(p) - Y

    result = jaxga.least_squares(jaxga.host(counted, vectorized), BOX)
    assert_as_curve_fit(result, Y)
    assert len(calls) == result.nfev < 4000
    assert np.all((BOX[:, 0] <= calls) & (calls <= BOX[:, 1]))


def test_a_fit_that_was_broken_off_among_differences_pays_for_none_again(tmp_path):
    calls = []

    def fragile(p):
        if len(calls) == 10 and not (tmp_path / "broken").exists():
            (tmp_path / "broken").touch()
            raise OSError
        calls.append(p)
        return model(p) - Y

    with pytest.raises(OSError, match=r"^$"):
        jaxga.least_squares(jaxga.host(fragile), BOX, checkpoint=tmp_path / "fit.npz")
    result = jaxga.least_squares(jaxga.host(fragile), BOX, checkpoint=tmp_path / "fit.npz")
    assert len(calls) == result.nfev
    assert result.x.tolist() == jaxga.least_squares(jaxga.host(fragile), BOX).x.tolist()


@pytest.mark.parametrize(
    ("fun", "undetermined", "on_bound", "words"),
    [
        (lambda p: model([p[0] * p[1], 0.5, p[2]]) - Y, [1, 1, 0], [0, 0, 0], "by the data: x[0], x[1]."),
        (lambda p: model([p[0], 0.5, p[2]]) - Y, [0, 1, 0], None, "Not determined by the data: x[1]."),
        (lambda p: model([p[0], p[1] + 0.7, p[2]]) - Y, [0, 0, 0], [0, 1, 0], "On a bound: x[1]."),
    ],
    ids=["product", "unused", "bound"],
)
def test_doubtful_parameters_are_named(fun, undetermined, on_bound, words):
    result = jaxga.least_squares(jaxga.host(fun), BOX)
    assert result.success
    assert result.fit.undetermined.tolist() == undetermined
    assert np.isinf(result.fit.stderr).tolist() == undetermined
    assert on_bound is None or result.fit.on_bound.tolist() == on_bound
    assert words in result.message
    assert "±" in repr(result)


def test_errors_are_in_the_users_units_whatever_the_scale_and_a_fixed_parameter_has_none():
    space = {"fixed": jaxga.Real(1, 1), "slope": jaxga.Real(1e-3, 1e3, log=True), "step": jaxga.Integer(0, 3)}
    y = 1 + 4 * T + 2 * (T > 2) + NOISE[0]
    result = jaxga.least_squares(
        lambda p: p["fixed"] + p["slope"] * T + p["step"] * (T > 2) - y, space, **QUICK
    )
    assert result.x["step"] == 2
    assert result.fit.stderr["slope"] == pytest.approx(np.sqrt(result.fun / 29 / np.sum(T**2)))
    assert result.fit.stderr["fixed"] == result.fit.stderr["step"] == 0


def test_whole_numbers_are_fitted_on_the_host():
    result = jaxga.least_squares(jaxga.host(lambda p: p - np.array([3.2, 17.9, 8])), jaxga.Integer(0, 20, 3))
    assert result.x.tolist() == [3, 18, 8]
    assert result.fit.stderr.tolist() == [0, 0, 0]


def test_it_works_under_jit_vmap_and_grad():
    """A line's coefficients are linear in the data."""
    design = np.c_[np.ones(30), T]

    def line(y):
        return jaxga.least_squares(lambda p: design @ p - y, [(-9, 9)] * 2, **QUICK).x

    slopes = jax.jit(jax.vmap(jax.jacobian(line)))(NOISE[:2])
    np.testing.assert_allclose(slopes, [np.linalg.pinv(design)] * 2, atol=1e-8)


@pytest.mark.parametrize(
    ("fun", "complaint"),
    [
        (lambda p: None, "residuals must return"),
        (lambda p: p[:0], "at least one number"),
        (jaxga.host(lambda p: None), "residuals must return an array"),
        (jaxga.noisy(lambda p, key: p), "residuals cannot be noisy"),
    ],
)
def test_what_gives_no_residuals_is_refused(fun, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        jaxga.least_squares(fun, BOX)


@pytest.mark.parametrize("length", [2, 50])
def test_the_stand_ins_for_residuals_keep_their_products_and_small_differences(length):
    rng = np.random.default_rng(0)
    vectors = rng.normal(size=length) + 1e-8 * rng.normal(size=(4, length))
    rows = in_own_basis([*vectors, np.full(length, np.inf)])
    assert np.isnan(rows[4]).all()
    np.testing.assert_allclose(rows[:4] @ rows[:4].T, vectors @ vectors.T)
    steps, true_steps = rows[1:4] - rows[0], vectors[1:] - vectors[0]
    np.testing.assert_allclose(steps @ steps.T, true_steps @ true_steps.T, rtol=1e-5)
    with pytest.raises(ValueError, match="as many at every point"):
        in_own_basis([np.ones(3), np.ones(4)])
