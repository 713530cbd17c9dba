"""The guarantees for several objectives: on the device in float32, and on the host in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import stop
from tests.compilations import compilations
from tests.contract.cases import FRONT_ALGORITHMS
from tests.contract.on_device import BOX, CENTRE, assert_lowers_for_cuda, assert_same, distance
from tests.fronts.plain import beats, distances, front_of

OTHER = np.float32([0.2, 0.6, 0.9, 0.4])
BOWLS, HALF_NAN, ALL_NAN, ABYSS, ALLIED, FLAT = range(6)
LANES = {
    "bowls": {},
    "twin": {},
    "rescaled": {"units": np.float32([2**-20, 2**12])},
    "reseeded": {"key": 1},
    "retuned": {"retuned": True},
    "half nan": {"kind": HALF_NAN},
    "all nan": {"kind": ALL_NAN, "cap": 3000},
    "abyss": {"kind": ABYSS},
    "allied": {"kind": ALLIED},
    "flat": {"kind": FLAT},
    "capped": {"cap": 37},
    "all fixed": {"bounds": BOX[:, [1, 1]]},
}
TRUTH = np.sum((CENTRE - OTHER) ** 2) * np.stack([t := np.linspace(0, 1, 300), 1 - t], axis=1) ** 2


def landscape(x, kind, units, bounds, xp=jnp):
    """Any point outside the box is infinitely good, so evaluating a single one would decide the run."""
    first, second = (distance(x, centre, bounds, xp) for centre in (CENTRE, OTHER))
    left, root = x[0] < bounds[0].mean(), xp.sum(xp.abs((x - BOX[:, 0]) / np.ptp(BOX, axis=1) - CENTRE))
    seconds = [second, xp.where(left, xp.nan, second), xp.nan, xp.where(left, -xp.inf, second), 3 + root, 2]
    values = xp.stack([xp.where(kind == FLAT, 1, first), xp.stack(seconds)[kind]]) * units
    return xp.where(xp.all((bounds[:, 0] <= x) & (x <= bounds[:, 1])), values, -xp.inf)


@jax.jit
@jax.vmap
def solve(key, kind, units, bounds, cap, algorithm):
    return jaxga.pareto(
        landscape, bounds, key, (kind, units, bounds), algorithm=algorithm, max_evaluations=cap
    )


def inputs(case, lanes):
    def row(key=0, kind=BOWLS, units=(1, 1), bounds=BOX, cap=60_000, retuned=False):
        return key, kind, np.float32(units), bounds, cap, case.retuned if retuned else case.usual

    return jax.tree.map(lambda *column: np.array(column), *(row(**lane) for lane in lanes))


@pytest.fixture(scope="module", params=FRONT_ALGORITHMS)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def case(name):
    return FRONT_ALGORITHMS[name]


@pytest.fixture(scope="module")
def runs(case):
    return dict(zip(LANES, jax.device_get(solve(*inputs(case, LANES.values()))), strict=True))


def test_it_finds_the_whole_front_and_stops_by_itself(name, runs):
    for lane in ("bowls", "reseeded", "retuned"):
        behind, missed = distances(runs[lane].fun, TRUTH)
        assert runs[lane].success, lane
        assert behind < (0.01 if name == "Auto" else 0.05), lane
        assert missed < (0.02 if name == "Auto" else 0.06), lane


def test_a_front_is_sorted_undominated_and_belongs_to_x(runs):
    for lane in runs.keys() - {"all nan", "abyss"}:
        run, settings = runs[lane], {"kind": BOWLS, "units": 1, "bounds": BOX} | LANES[lane]
        values = [landscape(x, settings["kind"], settings["units"], settings["bounds"], np) for x in run.x]
        np.testing.assert_allclose(
            run.fun / settings["units"], np.divide(values, settings["units"]), 1e-4, 1e-6
        )
        assert (run.fun.shape, run.fun.dtype) == (runs["bowls"].fun.shape, np.float32)
        np.testing.assert_array_equal(run.trimmed().fun, front_of(run.fun))
        np.testing.assert_array_equal(run.mask, np.arange(len(run.fun)) < len(run.trimmed().fun))


def test_the_units_of_an_objective_change_no_decision(runs):
    assert runs["rescaled"].nfev == runs["bowls"].nfev
    np.testing.assert_array_equal(runs["rescaled"].x, runs["bowls"].x)


def test_nan_in_one_objective_counts_as_worst(runs):
    run = runs["half nan"]
    assert run.success
    assert run.nfail > 0
    assert np.all(run.x[:, 0] >= BOX[0].mean())
    assert (runs["all nan"].reason, runs["all nan"].success) == ("no_finite_value", False)
    assert (runs["all nan"].mask.sum(), runs["all nan"].fun[0, 1]) == (1, np.inf)


def test_an_infinitely_good_value_is_no_success(runs):
    assert (runs["abyss"].reason, runs["abyss"].success, runs["abyss"].fun[0, 1]) == (
        "unbounded",
        False,
        -np.inf,
    )


def test_objectives_that_do_not_conflict_give_one_point(name, runs):
    run = runs["allied"].trimmed()
    np.testing.assert_allclose(run.fun, [[0, 3]], atol=1e-4 if name == "Auto" else 1e-2)
    assert run.success


def test_a_flat_landscape_is_no_success(runs):
    assert (runs["flat"].reason, runs["flat"].success, runs["flat"].mask.sum()) == ("flat", False, 1)


def test_the_cap_is_hard_and_equal_bounds_leave_one_point(runs):
    assert (runs["capped"].nfev, runs["capped"].reason, runs["capped"].success) == (
        37,
        "max_evaluations",
        False,
    )
    run = runs["all fixed"].trimmed()
    assert (run.x.tolist(), run.nfev, run.reason) == ([BOX[:, 1].tolist()], 1, "fixed")


def test_the_key_and_the_hyperparameters_decide_the_run(runs):
    assert_same(runs["bowls"], runs["twin"])
    for lane in ("reseeded", "retuned"):
        assert not np.array_equal(runs[lane].x, runs["bowls"].x)


def test_a_run_does_not_depend_on_its_lane_or_its_neighbours(case, runs):
    lanes = [LANES["capped"]] * (len(LANES) - 1) + [LANES["bowls"]]
    assert_same(jax.device_get(solve(*inputs(case, lanes)))[-1], runs["bowls"])


def test_it_lowers_for_cuda_without_a_host_call(case):
    assert_lowers_for_cuda(solve, *inputs(case, LANES.values()))


def three_bowls(points):
    shares = (points - BOX[:, 0]) / np.ptp(BOX, axis=1)
    return np.sum((shares[:, None] - np.array([CENTRE, OTHER, 1 - OTHER])) ** 2, axis=2)


def recorded(algorithm, fun=three_bowls, runs=3, **options):
    blocks = []

    def recording(points):
        blocks.append(points)
        return fun(points)

    options |= {"x0": BOX[:, 1], "algorithm": algorithm, "runs": runs, "stop": stop.Generations(400)}
    return jaxga.pareto(jaxga.host(recording, vectorized=True), BOX, **options), np.concatenate(blocks)


def test_on_the_host_counts_are_true_and_every_point_was_evaluated(case):
    result, points = recorded(case.usual, max_evaluations=7000)
    assert (result.nfev.sum(), result.fun.shape[-1], points.dtype) == (len(points), 3, float)
    assert not result.success.any()
    assert np.all((BOX[:, 0] <= points) & (points <= BOX[:, 1]))
    assert np.sum((points == BOX[:, 1]).all(axis=1)) >= 3
    for run in result:
        np.testing.assert_array_equal(run.fun, three_bowls(run.x))
        assert {*map(tuple, run.x)} <= {*map(tuple, points)}
        assert not beats(run.fun).any()


def test_run_i_depends_on_the_key_and_i_alone_and_new_values_compile_nothing(case):
    result, _ = recorded(case.usual, max_evaluations=700)
    with compilations() as compiled:
        assert_same(recorded(case.usual, runs=4, max_evaluations=700)[0][:3], result)
        fewer, _ = recorded(case.retuned, lambda points: points[:, :2] * [1, -1], max_evaluations=200, key=4)
    assert (compiled, fewer.fun.shape[-1]) == ([], 2)
