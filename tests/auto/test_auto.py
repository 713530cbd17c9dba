"""The default algorithm: right answers, honest verdicts, and no dependence on units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import problems
from jaxga.algorithms import Auto
from jaxga.stop import Agreement, Target

CENTRE = np.array([1.3, -2.1, 0.6])
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
BOX = np.array([(-5.0, 5.0)] * 3)


def two_wells(z):
    return jnp.minimum(jnp.sum(z**2), 0.5 + jnp.sum((z + 2 * np.sign(CENTRE) * 2) ** 2))


LANDSCAPES = {
    "sphere": lambda z: jnp.sum(z**2),
    "rotated ellipsoid": lambda z: jnp.sum((ROTATION @ z * np.array([1, 1e2, 1e4])) ** 2),
    "rotated kinks": lambda z: jnp.sum(jnp.abs(ROTATION @ z) * np.array([1, 3, 10])),
    "rastrigin": lambda z: jnp.sum(z**2 + 20 * jnp.sin(np.pi * z) ** 2),
    "steps": lambda z: jnp.sum(jnp.floor(jnp.abs(z) + 0.5) ** 2),
    "two wells": two_wells,
    "constant": lambda z: 0 * z[0] + 1,
    "small bowl": lambda z: jnp.minimum(jnp.sum(z**2) / 0.3**2, 1),
    "tiny bowl": lambda z: jnp.minimum(jnp.sum(z**2) / 1e-4**2, 1),
}


def landscape(x, index, factor, offset, units):
    return factor * jax.lax.switch(index, list(LANDSCAPES.values()), x / units - CENTRE) + offset


def moved_biggs(x, shift, sign):
    return problems.get("biggs")(sign * (x - shift))


def solve(name, factor=1.0, offset=0.0, units=(1.0, 1.0, 1.0), **options):
    units = np.array(units)
    args = (list(LANDSCAPES).index(name), factor, offset, units)
    with jax.enable_x64(True):
        return jax.device_get(jaxga.minimize(landscape, BOX * units[:, None], args=args, runs=16, **options))


@pytest.mark.parametrize("name", ["sphere", "rotated ellipsoid", "rotated kinks", "steps"])
def test_finds_a_single_optimum_and_says_so(name):
    result = solve(name)
    assert np.all(result.fun < 1e-6)
    assert set(result.reason) == {"agreement"}
    assert np.all(result.evidence.agreeing >= 2)
    assert np.median(result.nfev) < 10_000


def test_follows_the_gradient_where_there_is_one():
    assert np.all(solve("rotated ellipsoid").njev > 0)


def test_more_confirmations_cost_more_and_never_do_worse():
    quick, sure = solve("rastrigin"), solve("rastrigin", algorithm=Auto(confirmations=3))
    assert np.all(sure.fun <= quick.fun)
    assert np.all(sure.nfev >= quick.nfev)
    assert np.all(sure.evidence.agreeing[sure.success] >= 4)
    assert np.mean(quick.fun < 1e-6) >= 0.8
    assert np.all(sure.fun < 1e-6)


@pytest.mark.parametrize(
    "change",
    [{"offset": 1e6}, {"offset": -1e6}, {"factor": 1e-9}, {"factor": 1e9}, {"units": (1e-6, 1, 1e7)}],
)
@pytest.mark.parametrize("name", ["rotated ellipsoid", "rastrigin"])
def test_units_do_not_matter(name, change):
    plain, changed = solve(name), solve(name, **change)
    errors = (changed.fun - change.get("offset", 0)) / change.get("factor", 1)
    assert np.mean(errors < 1e-6) >= np.mean(plain.fun < 1e-6) - 0.13
    assert np.mean(changed.success) >= np.mean(plain.success) - 0.13
    assert 0.5 < np.median(changed.nfev) / np.median(plain.nfev) < 2


def test_evidence_lists_the_other_optimum():
    result = solve("two wells", algorithm=Auto(confirmations=4))
    evidence = result.evidence
    assert np.array_equal(evidence.hits.sum(axis=1), evidence.epochs)
    both = evidence.hits[:, 1] > 0
    assert both.any()
    np.testing.assert_allclose(evidence.fun[both, :2], np.tile([0, 0.5], (both.sum(), 1)), atol=1e-6)
    np.testing.assert_allclose(evidence.x[both, 1] - CENTRE + 4 * np.sign(CENTRE), 0, atol=1e-3)
    assert "others at 0.5" in repr(result[int(np.argmax(both))])


@pytest.mark.parametrize("name", ["constant", "tiny bowl"])
def test_a_plateau_is_reported_as_flat(name):
    result = solve(name)
    assert set(result.reason) == {"flat"}
    assert not result.success.any()


def test_a_small_bowl_is_found_or_the_landscape_is_called_flat():
    result = solve("small bowl")
    found = result.fun < 1e-6
    assert found.any()
    assert set(result.reason[~found]) <= {"flat"}


def test_fits_from_a_box_that_is_far_too_wide(x64):
    problem = problems.get("osborne1")
    result = jaxga.minimize(problem, [(-10, 10), (-100, 100), (-100, 100), (0, 10), (0, 10)], runs=8)
    np.testing.assert_allclose(result.fun, problem.optimum, rtol=1e-6)


@pytest.mark.parametrize(("shift", "sign"), [(0.0, 1.0), (730.0, -1.0)])
def test_fits_where_most_starts_run_off_to_a_bound(x64, shift, sign):
    bounds = [sorted((shift, shift + sign * 200))] * 6
    result = jaxga.minimize(moved_biggs, bounds, args=(shift, sign), runs=8)
    assert np.all(result.fun < 1e-12)
    assert result.success.all()


def test_a_fit_that_a_bound_has_stopped_is_the_best_in_its_box(x64):
    """The box leaves out the true fit, so a coefficient runs away as far as it may."""
    bounds = [(0, 60), (20, 60), (0, 60), (0, 60), (20, 60), (0, 60)]
    result = jaxga.minimize(moved_biggs, bounds, args=(0.0, 1.0), runs=8)
    assert result.success.any()
    np.testing.assert_allclose(result.fun[result.success], result.fun.min(), rtol=1e-6)


def test_fits_noisy_data_from_a_wide_box_in_float32():
    t = np.linspace(0, 8, 40)
    noise = 0.02 * np.random.default_rng(1).normal(size=40)
    y = 2.5 * np.exp(-0.7 * t) + 9 * np.exp(-3.1 * t) + noise

    def misfit(p):
        return jnp.sum((p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t) - y) ** 2)

    assert np.all(jaxga.minimize(misfit, [(0, 500)] * 4, runs=32).fun <= np.sum(noise**2))


def test_fits_from_a_wide_box_without_a_gradient():
    t = np.arange(1, 14) / 10

    def decays(a, b, c, d, e, f):
        return c * np.exp(-t * a) - d * np.exp(-t * b) + f * np.exp(-t * e)

    def misfit(points):
        return np.sum((decays(*points.T[..., None]) - decays(1, 10, 1, 5, 4, 3)) ** 2, axis=1)

    stop = Agreement() | Target(1e-5)  # the lesser fits are above 4e-3
    result = jaxga.minimize(jaxga.host(misfit, vectorized=True), [(0, 200)] * 6, stop=stop, runs=8)
    assert np.sum(result.fun <= 1e-5) >= 7


def test_a_plain_basin_cut_by_a_bound_costs_no_more_without_a_gradient():
    def cost(last):
        centre = np.array([5, 90, 40, 170, 120, last])
        bowl = jaxga.host(lambda points: np.sum((points - centre) ** 2, axis=1), vectorized=True)
        stop = Agreement() | Target(-1.0)  # never reached; it shares the program of the test above
        return np.median(jaxga.minimize(bowl, [(0, 200)] * 6, stop=stop, runs=8).nfev)

    assert cost(230) < 1.5 * cost(170)
