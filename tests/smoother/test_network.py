import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxga.smoother import fit, loocv

# The paper's 10×10 grid, whose symmetry makes eigenvalues repeat.
UNIT = np.array(list(itertools.product(np.linspace(0, 1, 10), repeat=2)))
X = 10 * UNIT - 5
NOISE = 1 + 0.1 * np.random.default_rng(0).uniform(-1, 1, (100, 100))
WAVES = 10 * np.cos(X[:, 0]) * np.sin(X[:, 1]) + 10  # needs the smallest λ
BOWL = 20 - 0.2 * np.sum(X**2, axis=1)
Y = BOWL * NOISE[0]


def green(a, b, sigma=1.0):
    return np.exp(-np.sum((a[:, None] - b[None]) ** 2, axis=-1) / sigma**2)


def refit_without_each_point(y, lam, sigma=1.0):
    matrix, misses = green(UNIT, UNIT, sigma), []
    for k in range(len(y)):
        rest = np.arange(len(y)) != k
        weights = np.linalg.solve(matrix[rest][:, rest] + lam * np.eye(len(y) - 1), y[rest])
        misses.append(y[k] - matrix[k, rest] @ weights)
    return np.mean(np.square(misses))


def test_loocv_is_the_error_of_explicit_refits(x64):
    expected = [refit_without_each_point(y, 1e-3, 0.7) for y in (Y, WAVES)]
    np.testing.assert_allclose(loocv(X, np.stack([Y, WAVES]), 1e-3, sigma=0.7), expected, 1e-8)


def test_gradients_match_finite_differences_although_eigenvalues_repeat():
    lam, sigma, direction, h = 1e-6, 0.9, NOISE[1] - 1, 1e-3
    with jax.enable_x64(False):
        error = jax.jit(lambda y, lam, sigma: loocv(X, y, lam, sigma=sigma))
        d_y, d_lam, d_sigma = jax.grad(error, (0, 1, 2))(Y, lam, sigma)
    assert d_y.dtype == np.float32

    def slope(at):
        return (refit_without_each_point(*at(h)) - refit_without_each_point(*at(-h))) / (2 * h)

    assert np.asarray(d_y) @ direction == pytest.approx(
        slope(lambda t: (Y + t * direction, lam, sigma)), 1e-3
    )
    assert float(d_lam) * lam == pytest.approx(slope(lambda t: (Y, lam * (1 + t), sigma)), 1e-3)
    assert float(d_sigma) == pytest.approx(slope(lambda t: (Y, lam, sigma + t)), 1e-3)


def test_fit_refines_the_best_of_the_grid():
    fitted = fit(X, Y)
    lam = float(fitted.lam)
    assert fitted.cv < np.min(fitted.cv_curve)
    assert fitted.cv == pytest.approx(refit_without_each_point(Y, lam), 1e-6)
    assert all(
        refit_without_each_point(Y, lam) < refit_without_each_point(Y, lam * k) for k in (0.999, 1.001)
    )
    matrix = green(UNIT, UNIT)
    assert fitted.adf == pytest.approx(np.trace(np.linalg.solve(matrix + lam * np.eye(100), matrix)), 1e-6)
    np.testing.assert_allclose(np.asarray(fitted.lam_grid)[[0, 70, -1]], [1e-10, 1e-3, 1e3], 1e-6)
    assert np.asarray(fitted.cv_curve)[70] == pytest.approx(refit_without_each_point(Y, 1e-3), 1e-6)


def test_a_float32_user_gets_accurate_answers_at_the_smallest_lambda():
    fitted = fit(X, WAVES)
    assert (fitted.lam.dtype, fitted.lam) == (np.float32, np.float32(1e-10))
    assert fitted.adf == pytest.approx(48.89, abs=0.05)
    points = np.random.default_rng(1).uniform(-5, 5, (1100, 2)).astype(np.float32)
    weights = np.linalg.solve(green(UNIT, UNIT) + 1e-10 * np.eye(100), WAVES)
    assert np.abs(weights).max() > 1e8  # in float32 nothing would be left of the prediction
    predicted = jax.jit(lambda fitted, x: fitted.predict(x))(fitted, points)
    assert predicted.dtype == np.float32
    np.testing.assert_allclose(predicted, green((points.astype(float) + 5) / 10, UNIT) @ weights, atol=1e-3)


def test_predict_is_differentiable():
    fitted = fit(X, BOWL)
    np.testing.assert_allclose(jax.grad(fitted.predict)(jnp.array([1.0, -2.0])), [-0.4, 0.8], atol=1e-3)


def test_median_adf_of_a_batch_is_the_papers():
    batch = fit(X, WAVES * NOISE)
    assert np.median(batch.adf) == pytest.approx(48, rel=0.15)
    batch = fit(X, BOWL * NOISE)
    assert 7 < np.median(batch.adf) < 13
    assert np.asarray(batch.adf)[0] == pytest.approx(float(fit(X, Y).adf), 1e-5)
    predicted = np.asarray(batch.predict(X))
    assert predicted.shape == (100, 100)
    np.testing.assert_allclose(predicted[0], fit(X, Y).predict(X), 1e-5)


def test_a_batch_shares_one_eigendecomposition():
    for function in (lambda y: fit(X, y), jax.vmap(lambda y: fit(X, y))):
        program = jax.jit(function).lower(NOISE).as_text()
        [call] = [line for line in program.splitlines() if "syevd" in line]
        assert "(tensor<100x100xf64>)" in call


def test_fit_inside_a_vmapped_loop_stays_in_float64_and_apart_from_a_bad_run():
    def search(y):
        return jax.lax.while_loop(lambda adf: adf == 0, lambda _: fit(X, y).adf, jnp.zeros(()))

    adf = np.asarray(jax.jit(jax.vmap(search))(np.stack([WAVES, np.where(X[:, 0] > 4, np.nan, Y)])))
    assert adf[0] == pytest.approx(48.89, abs=0.05)
    assert np.isnan(adf[1])


def test_units_offsets_and_constant_columns_do_not_matter():
    expected = float(fit(X, Y).adf)
    assert fit(X * [1e-3, 1] + [1e3, 1.7e9], 1e-200 * Y).adf == pytest.approx(expected, 1e-4)
    line = np.repeat(np.linspace(0, 3, 50), 2)  # every point twice
    y = (2 + np.sin(line)) * NOISE[0]
    plain, padded = fit(line, y), fit(np.stack([line, np.full(100, 7.0)], axis=1), y)
    assert padded.adf == pytest.approx(float(plain.adf), 1e-5)
    np.testing.assert_allclose(plain.predict(line), 2 + np.sin(line), atol=0.15)
    np.testing.assert_allclose(padded.predict(np.stack([line, line], axis=1)), plain.predict(line), 1e-5)


def test_zeros_get_the_smoothest_fit():
    fitted = fit(X, np.zeros(100))
    assert (fitted.lam, fitted.cv) == (1000, 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(np.arange(5001), np.arange(5001)), "at most 5,000 points, got 5,001"),
        (lambda: fit(np.eye(3, 1001), [1, 2, 3]), "1 to 1,000 inputs"),
        (lambda: fit([1, 2], [1, 2]), "at least 3 points"),
        (lambda: fit(X, Y[:99]), r"x has 100 points.*got \(99,\)"),
        (lambda: fit(X, Y[:, None]), r"y\[:, 0\]"),
        (lambda: fit([1, 2, 3], [1, np.nan, 3]), r"y\[1\] is nan"),
        (lambda: fit([1, 2, 3], np.ma.masked_equal([1, 2, -99], -99)), r"y\[2\] is nan"),
        (lambda: fit([[1, 2], [3, np.inf], [4, 5]], [1, 2, 3]), r"x\[1, 1\] is inf"),
        (lambda: fit([2, 2, 2], [1, 2, 3]), "x must vary"),
        (lambda: fit(["a", "b", "c"], [1, 2, 3]), "x must be an array of real numbers"),
        (lambda: fit(X, Y, sigma=0), "sigma must be positive"),
        (lambda: loocv(X, Y, -1), "lam must be positive"),
        (lambda: loocv(X, Y, [1, 2]), "lam must be one number"),
        (lambda: fit(X, Y).predict(np.ones((4, 3))), r"shape \(points, 2\)"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
