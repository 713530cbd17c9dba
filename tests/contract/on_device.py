"""The guarantees for a JAX objective in float32, all read from one program for each algorithm.

The program is `jit(vmap(minimize))` over key, args, bounds, cap and hyperparameters.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxga
from jaxga.stop import Generations
from tests.contract.cases import ALGORITHMS, Watched, few_examples, own_rule

BOX = np.float32([(1, 30), (1, 20), (1e-4, 4), (1e-5, 4)])
CENTRE = np.float32([0.7, 0.2, 0.35, 0.8])  # as a share of the box
CAP, HISTORY = 200_000, 12
BOWL, RAISED, HALF_NAN, HALF_INFINITE, ALL_NAN, ALL_INFINITE, CORNER, ABYSS = range(8)

LANES = {
    "bowl": {},
    "twin": {},
    "reseeded": {"key": 1},
    "retuned": {"retuned": True},
    "shifted": {"centre": 1 - CENTRE, "bounds": BOX - 50},
    "raised": {"kind": RAISED},
    "half nan": {"kind": HALF_NAN},
    "half infinite": {"kind": HALF_INFINITE},
    "all nan": {"kind": ALL_NAN, "cap": 3000},
    "all infinite": {"kind": ALL_INFINITE, "cap": 3000},
    "corner": {"kind": CORNER},
    "abyss": {"kind": ABYSS},
    "capped": {"cap": 37},
    "one fixed": {"bounds": np.float32([(1, 30), (0.1, 0.1), (1e-4, 4), (1e-5, 4)])},
    "all fixed": {"bounds": BOX[:, [1, 1]]},
}
SOLVABLE = ["bowl", "reseeded", "retuned", "shifted", "raised", "half nan", "half infinite", "one fixed"]


def distance(x, centre, bounds, xp=np):
    """The squared distance from the centre, in units of the box."""
    low, width = bounds[:, 0], bounds[:, 1] - bounds[:, 0]
    return xp.sum(xp.where(width > 0, (x - low) / xp.where(width > 0, width, 1) - centre, 0) ** 2)


def landscape(x, kind, centre, bounds, xp=jnp):
    """Any point outside the box is infinitely good, so evaluating a single one would decide the run."""
    bowl, left = 1 + 100 * distance(x, centre, bounds, xp), x[0] < bounds[0].mean()
    halves = [xp.where(left, bad, bowl) for bad in (xp.nan, xp.inf)]
    values = xp.stack([bowl, 999 + bowl, *halves, xp.nan, xp.inf, -xp.sum(x), xp.where(left, -xp.inf, bowl)])
    return xp.where(xp.all((bounds[:, 0] <= x) & (x <= bounds[:, 1])), values[kind], -xp.inf)


@jax.jit
@jax.vmap
def solve(key, kind, centre, bounds, cap, earliest, latest, algorithm):
    stop = Watched(own_rule(algorithm, landscape, bounds, (kind, centre, bounds)), earliest)
    options = {
        "algorithm": algorithm,
        "stop": stop | Generations(latest),
        "max_evaluations": cap,
        "history": HISTORY,
    }
    return jaxga.minimize(landscape, bounds, key, args=(kind, centre, bounds), **options)


def inputs(case, lanes):
    def row(key=0, kind=BOWL, centre=CENTRE, bounds=BOX, cap=CAP, earliest=0, latest=10**9, retuned=False):
        return key, kind, centre, bounds, cap, earliest, latest, case.retuned if retuned else case.usual

    return jax.tree.map(lambda *column: np.array(column), *(row(**lane) for lane in lanes))


def problem(lane):
    return lane.get("kind", BOWL), lane.get("centre", CENTRE), lane.get("bounds", BOX)


def assert_same(first, second):
    jax.tree.map(np.testing.assert_array_equal, first, second)


def unordered_sums(text):
    """The scatters in a lowered program that add floats at indices which may repeat."""
    sums = re.findall(r"stablehlo\.scatter.*(?=\n.*\n.*stablehlo\.add.*f(?:32|64)>)", text)
    return [line for line in sums if "unique_indices = true" not in line]


def assert_lowers_for_cuda(program, *arguments):
    text = jax.export.export(program, platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo.while" in text
    assert not re.findall(r"callback|infeed|outfeed|stablehlo\.(?:send|recv)|annotate_device_placement", text)
    # A GPU would round these products, and add such a scatter's floats in any order.
    assert all("HIGHEST" in line for line in text.splitlines() if re.search(r"dot_general.*f32>", line))
    assert not unordered_sums(text)


@st.composite
def awkward_lanes(draw):
    ends = st.floats(-(2.0**40), 2.0**40, width=32).filter(lambda end: end == 0 or abs(end) > 1e-9)
    return {
        "key": draw(st.integers(0, 2**31 - 1)),
        "kind": draw(st.sampled_from([BOWL, HALF_NAN, CORNER])),
        "bounds": np.sort(np.float32(draw(st.lists(st.tuples(ends, ends), min_size=4, max_size=4)))),
        "cap": draw(st.integers(1, 600)),
    }


class OnDevice:
    """Subclass it, in a module with a fixture `name`."""

    @pytest.fixture(scope="class")
    @staticmethod
    def case(name):
        return ALGORITHMS[name]

    @pytest.fixture(scope="class")
    @staticmethod
    def runs(case):
        return dict(zip(LANES, jax.device_get(solve(*inputs(case, LANES.values()))), strict=True))

    def test_it_converges_and_stops_by_itself(self, runs):
        for lane in SOLVABLE:
            assert distance(runs[lane].x, *problem(LANES[lane])[1:]) < 1e-3, lane
            assert runs[lane].reason != "max_evaluations", lane

    def test_it_goes_to_the_corner(self, name, runs):
        assert runs["corner"].fun < -57.5
        if name in ("Auto", "GA"):
            np.testing.assert_allclose(runs["corner"].x, BOX[:, 1], rtol=1e-5)

    def test_fun_belongs_to_x_and_no_point_was_outside(self, runs):
        for lane, run in runs.items():
            if lane not in ("all nan", "all infinite", "abyss"):
                assert np.isfinite(run.fun), lane
                assert run.fun == pytest.approx(landscape(run.x, *problem(LANES[lane]), np), rel=1e-5), lane
            assert (run.x.dtype, run.fun.dtype) == (np.float32, np.float32)

    def test_a_run_without_a_finite_value_fails_and_says_so(self, runs):
        for run in (runs["all nan"], runs["all infinite"]):
            assert (run.reason, run.success, run.fun) == ("no_finite_value", False, np.inf)
            assert "no finite value" in run.message
            assert np.all((BOX[:, 0] <= run.x) & (run.x <= BOX[:, 1]))

    def test_an_infinitely_good_value_is_no_success(self, runs):
        assert (runs["abyss"].reason, runs["abyss"].success) == ("unbounded", False)

    def test_the_cap_is_hard_and_no_success(self, runs):
        assert (runs["capped"].nfev, runs["capped"].reason) == (37, "max_evaluations")

    def test_success_means_convergence(self, runs):
        failures = {"generations", "evaluations", "max_evaluations", "no_finite_value", "unbounded", "flat"}
        for lane, run in runs.items():
            assert run.success == (run.reason not in failures), lane

    def test_equal_bounds_fix_a_gene(self, runs):
        assert runs["one fixed"].x[1] == np.float32(0.1)
        run = runs["all fixed"]
        assert (run.x.tolist(), run.nfev, run.nit, run.reason) == (BOX[:, 1].tolist(), 1, 0, "fixed")

    @pytest.mark.bit_for_bit
    def test_the_key_and_the_hyperparameters_decide_the_run(self, case, runs):
        def course(run):
            return run.nfev, run.history.fun.tolist()

        assert_same(runs["bowl"], runs["twin"])
        assert course(runs["reseeded"]) != course(runs["bowl"])
        assert (course(runs["retuned"]) != course(runs["bowl"])) == (case.retuned != case.usual)

    @pytest.mark.bit_for_bit
    def test_a_run_does_not_depend_on_its_lane_or_its_neighbours(self, case, runs):
        """Here its neighbours end at once, and there some outlast it and some are all NaN."""
        lanes = [LANES["abyss"]] * (len(LANES) - 3) + [LANES["capped"], LANES["all fixed"], LANES["bowl"]]
        alone = jax.device_get(solve(*inputs(case, lanes)))
        for index, lane in enumerate(["abyss", "capped", "all fixed", "bowl"], start=-4):
            assert_same(alone[index], runs[lane])

    def test_the_history_is_bounded_and_leads_to_the_result(self, runs):
        for run in runs.values():
            history = run.history
            assert history.fun.shape == (HISTORY,)
            assert np.all(history.fun[1:] <= history.fun[:-1])
            assert np.all(np.diff(history.nfev) >= 0)
            last = history.length - 1
            assert (history.fun[last], history.nfev[last], history.nit[last]) == (run.fun, run.nfev, run.nit)

    @few_examples
    @given(st.lists(awkward_lanes(), min_size=len(LANES), max_size=len(LANES)))
    def test_any_box_and_any_cap_are_kept_to(self, case, lanes):
        for lane, run in zip(lanes, jax.device_get(solve(*inputs(case, lanes))), strict=True):
            assert run.reason not in ("unbounded", "astray")
            assert np.all((lane["bounds"][:, 0] <= run.x) & (run.x <= lane["bounds"][:, 1]))
            assert 1 <= run.nfev <= lane["cap"]

    def test_every_member_is_sound_long_after_convergence(self, case):
        budget = {"earliest": 10**9, "latest": case.aftermath, "cap": 10**9}
        lanes = [lane | budget for lane in LANES.values()]
        result = jax.device_get(solve(*inputs(case, lanes)))
        assert set(result.reason) == {"generations", "no_finite_value", "unbounded", "fixed"}
        assert set(result.nit[~np.isin(result.reason, ["unbounded", "fixed"])]) == {case.aftermath}

    def test_it_lowers_for_cuda_without_a_host_call(self, case):
        assert_lowers_for_cuda(solve, *inputs(case, LANES.values()))
