"""Standard errors on awkward models and real data. The reference is SciPy on the clean problem."""

import csv
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxga
from jaxga.algorithms import GA
from jaxga.cli import main
from jaxga.objectives.fit_options import LOSSES, FitOptions
from jaxga.stop import Generations

T, BOX, TRUTH = np.linspace(0, 4, 60), [(0, 10), (0, 5), (-2, 2)], np.array([3, 1.2, 0.4])
NOISE = np.random.default_rng(1).normal(0, 0.05, 60)
SOUND = np.arange(60) % 3 != 1
BRIEF = {"algorithm": GA(8), "stop": Generations(1)}


def decay(p, t=T, xp=np):
    return p[0] * xp.exp(-p[1] * t) + p[2]


Y = decay(TRUTH) + NOISE
GAPPED = np.where(SOUND, Y, np.nan)


def on_device(p, y, weight=1.0):
    return weight * (decay(p, T, jnp) - y)


@jaxga.host
def on_host(p, y, weight=1.0):
    return weight * (decay(p) - y)


either_place = pytest.mark.parametrize("residuals", [on_device, on_host], ids=["device", "host"])


def assert_as_scipy(result, residuals, guess=TRUTH, offset=0.0, absolute=False):
    exact = optimize.least_squares(residuals, guess, x_scale="jac", jac="3-point", diff_step=1e-4)
    dof = len(exact.fun) - len(guess)
    covariance = np.linalg.inv(exact.jac.T @ exact.jac) * (1 if absolute else 2 * exact.cost / dof)
    stderr = np.sqrt(np.diag(covariance))
    assert np.all(np.abs(np.asarray(result.x) - offset - exact.x) < 0.05 * stderr)
    np.testing.assert_allclose(result.fit.stderr, stderr, rtol=0.01)
    np.testing.assert_allclose(result.fit.correlation, covariance / stderr / stderr[:, None], atol=0.01)
    assert (result.fit.dof, result.fit.reduced_chi2) == (dof, pytest.approx(2 * exact.cost / dof, rel=1e-3))
    assert not np.any([*result.fit.on_bound, *result.fit.undetermined, result.fit.inexact])


@pytest.mark.parametrize(
    "model",
    [
        lambda p: decay(np.float32(p), np.float32(T)),
        lambda p: np.array([float(f"{y:.6g}") for y in decay(p)]),
    ],
    ids=["float32", "six digits"],
)
def test_a_model_with_numerical_noise(model):
    assert_as_scipy(jaxga.least_squares(jaxga.host(lambda p: model(p) - Y), BOX), lambda p: decay(p) - Y)


def test_a_parameter_that_comes_out_as_zero_in_a_noisy_model():
    level = optimize.least_squares(lambda p: decay(p) - Y, TRUTH).x[2]
    result = jaxga.least_squares(jaxga.host(lambda p: np.float32(decay(p)) + level - Y), BOX)
    assert_as_scipy(result, lambda p: decay(p) - Y, offset=np.array([0, 0, -level]))


def test_a_box_that_is_a_million_times_too_wide():
    def residuals(p):
        return decay(p, 150 * T) - Y

    box, guess = [(0, 1e6), (0, 1e6), (-2, 2)], [2, 0.01, 0.1]
    result = jaxga.least_squares(jaxga.host(residuals), box, x0=guess, stop=Generations(60))
    assert_as_scipy(result, residuals, guess)


@either_place
def test_a_small_value_in_a_huge_box_is_not_on_a_bound(residuals):
    result = jaxga.least_squares(residuals, [(0, 1e9), *BOX[1:]], args=(Y, 1.0))
    assert_as_scipy(result, lambda p: decay(p) - Y)


def test_a_julian_day():
    def dip(p, t):
        return p[0] * np.exp(-0.5 * ((t - p[1]) / p[2]) ** 2)

    hours, offset, guess = T / 24, np.array([0, 2460000.0, 0]), [1, 0.08, 0.02]
    days, y = offset[1] + hours, dip(guess, hours) + NOISE
    box = [(0, 5), (2460000.07, 2460000.09), (0.005, 0.1)]
    result = jaxga.least_squares(jaxga.host(lambda p: dip(p, days) - y), box)
    assert_as_scipy(result, lambda p: dip(p, hours) - y, guess, offset)


def test_a_model_that_is_too_noisy_says_that_its_errors_are_rough_or_unknown():
    result = jaxga.least_squares(jaxga.host(lambda p: np.round(decay(p), 2) - Y), BOX, stop=Generations(100))
    assert result.fit.inexact or result.fit.undetermined.any()
    assert "only rough" in result.message or "Not determined" in result.message
    capped = jaxga.least_squares(on_host, BOX, args=(Y,), max_evaluations=50)
    assert np.isnan(capped.fit.stderr).all()
    assert "standard errors are not known" in capped.message


def test_differences_stand_in_for_a_derivative_that_is_nan():
    def hill(p):
        return p[0] / (1 + (dose / p[1]) ** p[2])

    dose, guess = np.array([0, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100]), [100, 1.5, 0.8]
    y = hill(guess) + 40 * NOISE[:10]
    result = jaxga.least_squares(lambda p: hill(p) - y, [(0, 200), (0.01, 100), (0.1, 5)])
    assert_as_scipy(result, lambda p: hill(p) - y, guess)
    assert result.nfev < 2000


@either_place
def test_ragged_data_sets_in_one_batch_keep_their_own_degrees_of_freedom(residuals):
    weights = np.arange(60) % np.array([[1], [3], [6]]) == 0
    result = jaxga.least_squares(residuals, BOX, args=(Y, 1.0 * weights), in_axes=(None, 0))
    for index, kept in enumerate(weights):
        assert_as_scipy(result[index], lambda p, kept=kept: (decay(p) - Y)[kept])
    printed = repr(result)
    assert "best" not in printed.split("message")[0]
    assert "on 3 data sets" in printed
    assert "20 degrees" not in printed
    assert "17 degrees of freedom" in printed


@either_place
def test_missing_data_is_left_out_if_it_is_masked_or_the_policy_says_so(residuals):
    masked = np.ma.masked_array(np.where(SOUND, Y, 99), ~SOUND)
    for y, policy in [(GAPPED, "omit"), (masked, None)]:
        result = jaxga.least_squares(residuals, BOX, args=(y,), nan_policy=policy)
        assert_as_scipy(result, lambda p: (decay(p) - Y)[SOUND])
        assert result.nfail == 0


def test_a_host_function_may_mask_residuals_by_itself():
    masked = np.ma.masked_invalid(GAPPED)
    result = jaxga.least_squares(jaxga.host(lambda p: decay(p.T[..., None]) - masked, vectorized=True), BOX)
    assert_as_scipy(result, lambda p: (decay(p) - Y)[SOUND])


@either_place
def test_omitting_nan_does_not_reward_a_model_for_failing(residuals, tmp_path):
    def failing(p, y):
        """Most of the box, and the guess, lose all but four residuals."""
        xp = jnp if residuals is on_device else np
        return xp.where((p[1] > 1.5) & (T > 0.3), np.nan, residuals(p, y))

    fun = failing if residuals is on_device else jaxga.host(failing)
    options = {"args": (GAPPED,), "nan_policy": "omit", "x0": [3, 1.6, 0.4], "checkpoint": tmp_path / "c.npz"}
    assert jaxga.least_squares(fun, BOX, **options, max_evaluations=1).fun < 0.5
    result = jaxga.least_squares(fun, BOX, **options)
    assert result.success
    assert_as_scipy(result, lambda p: (decay(p) - Y)[SOUND])


@either_place
def test_a_residual_that_is_always_nan_is_named_early(residuals):
    y = np.where(np.arange(60) == 17, np.nan, Y)
    result = jaxga.least_squares(residuals, BOX, args=(y,))
    assert (result.reason, result.nfev < 300) == ("no_finite_value", True)
    assert "index 17 was NaN" in result.message
    with pytest.raises(ValueError, match=r"index 17.*nan_policy='omit'"):
        jaxga.least_squares(residuals, BOX, args=(y,), nan_policy="raise")
    batch = jaxga.least_squares(residuals, BOX, args=(np.array([Y, y, Y]), np.ones((3, 60))), in_axes=0)
    assert batch.success.tolist() == [True, False, True]
    assert "1 of 3 fits have a residual that was NaN, in the first of them at index 17" in batch.message


def test_a_checkpoint_replays_omitted_residuals_and_refuses_other_options(tmp_path):
    calls, options = [], {"nan_policy": "omit", "checkpoint": tmp_path / "c.npz"}
    fun = jaxga.host(lambda p: calls.append(p) or decay(p) - GAPPED)
    jaxga.least_squares(fun, BOX, **options, max_evaluations=30)
    result = jaxga.least_squares(fun, BOX, **options)
    assert len(calls) == result.nfev
    assert result.x.tolist() == jaxga.least_squares(fun, BOX, nan_policy="omit").x.tolist()
    with pytest.raises(ValueError, match="loss is absent there and 'huber' here"):
        jaxga.least_squares(fun, BOX, **options, loss="huber")


@pytest.mark.parametrize("xp", [jnp, np], ids=["device", "host"])
def test_complex_residuals_count_as_two_and_are_missing_as_one(xp):
    def ringing(p, xp=np):
        return p[0] * xp.exp((1j * p[1] - p[2]) * T)

    z, guess = ringing([2, 7, 0.5]) + NOISE + 1j * NOISE[::-1], [2, 7, 0.5]
    wrap, gapped = jaxga.host if xp is np else lambda fun: fun, np.where(SOUND, z, np.nan)
    result = jaxga.least_squares(
        wrap(lambda p: ringing(p, xp) - gapped), [(0, 5), (1, 9), (0, 3)], nan_policy="omit"
    )
    assert_as_scipy(result, lambda p: (ringing(p) - z)[SOUND].view(float), guess)


@either_place
def test_absolute_sigma(residuals):
    result = jaxga.least_squares(residuals, BOX, args=(Y, 7.0), absolute_sigma=True)
    assert_as_scipy(result, lambda p: 7 * (decay(p) - Y), absolute=True)


def cauchy_for_numpy(z):
    rho = np.empty((3, z.size))
    rho[:] = np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2
    return rho


@pytest.mark.parametrize("loss", [*LOSSES, cauchy_for_numpy])
def test_a_robust_fit_is_scipys(loss):
    y, options = Y + 2 * (np.arange(60) % 11 == 5), {"loss": loss, "f_scale": 0.1}
    exact = optimize.least_squares(lambda p: decay(p) - y, TRUTH, ftol=1e-14, **options)
    result = jaxga.least_squares(on_host, BOX, args=(y,), **options)
    np.testing.assert_allclose(result.x, exact.x, rtol=1e-4)
    assert result.fun == pytest.approx(2 * exact.cost)


def test_intervals_cover_the_truth_among_outliers_on_the_device_as_on_the_host():
    rng = np.random.default_rng(0)
    data = (
        decay(TRUTH)
        + rng.normal(0, 0.05, (1000, 60))
        + (rng.random((1000, 60)) < 0.1) * rng.normal(size=(1000, 60))
    )
    options = {"loss": "huber", "f_scale": 0.1}
    result = jaxga.least_squares(on_device, BOX, args=(data,), in_axes=0, **options)
    covered = np.mean(np.abs(result.x - TRUTH) < stats.t.ppf(0.975, 57) * result.fit.stderr, axis=0)
    assert np.all((covered > 0.93) & (covered < 0.97))
    hosted = jaxga.least_squares(on_host, BOX, args=(data[0],), **options)
    np.testing.assert_allclose(hosted.fit.stderr, result.fit.stderr[0], rtol=0.01)
    tight = jaxga.least_squares(on_host, BOX, args=(data[0],), loss="huber", f_scale=0.005)
    assert "only rough" in tight.message


def test_the_options_serve_under_jit_and_vmap():
    def fit(f_scale):
        return jaxga.least_squares(
            on_device, BOX, args=(GAPPED,), nan_policy="omit", loss="cauchy", f_scale=f_scale, **BRIEF
        )

    results = jax.jit(jax.vmap(fit))(jnp.array([0.1, 1e3]))
    assert results.fit.dof.tolist() == [37, 37]
    assert results.fun[1] == pytest.approx(
        np.nansum((decay(np.asarray(results.x[1])) - GAPPED) ** 2), rel=1e-3
    )
    assert results.fun[0] < results.fun[1]


def test_the_report_has_the_users_names():
    box = {
        "height": (0, 10),
        "shape": {"rate": (0, 5), "level": jaxga.Real(0.45, 2)},
        "kind": jaxga.Categorical([("a", 1)]),
    }
    fun = jaxga.host(lambda p: decay([p["height"], p["shape"]["rate"], p["shape"]["level"]]) - Y)
    result = jaxga.least_squares(
        fun, box, x0={"height": 3, "shape": {"rate": 1.2, "level": 0.45}, "kind": ("a", 1)}, **BRIEF
    )
    lines = [" ".join(line.split()) for line in repr(result).splitlines()]
    assert lines[0].startswith("x: height 3 ± 0.0")
    assert lines[1] == "kind ('a', 1)"
    assert lines[2].startswith("shape.level 0.45 ±")
    assert lines[2].endswith("on a bound")
    assert lines[5].startswith("fit: 57 degrees of freedom, reduced chi-square 0.00")
    assert lines[6].startswith("correlation of shape.level and shape.rate: +0.7")


def test_runs_have_a_best_point_and_data_sets_have_none():
    result = jaxga.minimize(
        lambda x, y: (x[0] - y) ** 2, [(0, 1)], args=np.ones(2), in_axes=0, runs=2, **BRIEF
    )
    assert "best x" not in repr(result) + repr(result[:1])
    assert "best x" in repr(result[0])


@pytest.mark.parametrize(
    "bounds", [([0, 0], [10, 10]), [(1, 1), (3, 3)], (np.array([0, 1]), np.array([5, 9]))]
)
def test_bounds_in_scipys_order_keep_their_meaning_and_get_a_warning(bounds):
    with pytest.warns(UserWarning, match=r"SciPy's order.*zip"):
        result = jaxga.least_squares(lambda p: p, bounds, **BRIEF)
    assert all(low <= x <= high for x, (low, high) in zip(result.x, bounds, strict=True))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("bounds", [[(0, 1), (5, 9)], ((0, 1), (5, 9)), [[0, 1], [5, 9]], ([0, 9], [0, 9])])
def test_ordinary_pairs_get_none(bounds):
    jaxga.least_squares(lambda p: p, bounds, **BRIEF)


@pytest.mark.parametrize(
    "options",
    [{"nan_policy": "drop"}, {"loss": "l1"}, {"f_scale": 0}, {"f_scale": [1, 2]}, {"absolute_sigma": 0.1}],
)
def test_bad_options_are_refused(options):
    with pytest.raises((TypeError, ValueError), match=f"{next(iter(options))} must be"):
        FitOptions(**options)


def test_the_command_and_a_config_take_the_options(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(
        "import numpy as np\nbounds = {'a': (0, 9)}\n"
        "def r(p): return p['a'] - np.array([1, 1.1, 0.9, np.nan, 50])"
    )
    options = ["--nan-policy", "omit", "--loss", "cauchy", "--f-scale", "0.5", "--absolute-sigma", "--host"]
    assert main(["run", "model.py:r", "--residuals", *options, "--json", "--quiet"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["x"]["a"], facts["fit"]["dof"]) == (pytest.approx(1, abs=0.01), 3)
    assert main(["run", "model.py:r", *options]) == 2
    assert "is for a fit" in capsys.readouterr().err

    problem = "model.py:r(residuals=true, host=true, nan_policy=omit, loss=[linear, cauchy], f_scale=0.5)"
    jaxga.sweep({"problems": [problem], "runs": 1}, tmp_path / "out")
    with open(tmp_path / "out" / "results.csv", encoding="utf-8-sig") as file:
        values = sorted(float(row["fun"]) for row in csv.DictReader(file))
    assert values == pytest.approx([2.3, 1873.0], abs=0.1)  # the outlier pulls a plain fit to its bound
