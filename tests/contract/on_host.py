"""The guarantees for `maximize(host(...), runs=4)` in float64, where every call can be recorded.

All host objectives of one shape share a program, so each algorithm compiles once here.
"""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxga
from jaxga.stop import Generations, Target
from tests.compilations import compilations
from tests.contract.cases import ALGORITHMS, Watched, few_examples, own_rule
from tests.contract.on_device import assert_same

BOX = np.array([(1, 30), (1, 20), (1e-4, 4), (1e-5, 4)])
PEAK, START = np.array([21.1, 4.3, 1.7, 3.1]), np.array([1, 20, 0.3, 4])


def hill(points):
    return 5 - np.sum(((points - PEAK) / (BOX[:, 1] - BOX[:, 0])) ** 2, axis=1)


def hill_without_start(points):
    """`Auto` refines a guess alike in every run. This one fails, which leaves each run to its own key."""
    return np.where((points == START).all(axis=1), np.nan, hill(points))


class Recorded:
    """A batch, with every point that it evaluated."""

    def __init__(self, algorithm, fun=hill, bounds=BOX, x0=START, target=9.0, limit=12, runs=4, **options):
        self.blocks = []

        def recording(points):
            self.blocks.append(points)
            return fun(points)

        own = Watched(own_rule(algorithm, jaxga.host(fun), bounds), options.pop("own_rule_from", 10**9))
        options |= {"x0": x0, "algorithm": algorithm, "stop": Target(target) | Generations(limit) | own}
        self.result = jaxga.maximize(jaxga.host(recording, vectorized=True), bounds, runs=runs, **options)
        self.points = np.concatenate(self.blocks)


def assert_undeclared_noise_ends(algorithm):
    rng = np.random.default_rng(0)
    options = {"own_rule_from": 0, "limit": 10**6, "max_evaluations": 50_000}
    noisy = Recorded(algorithm, lambda points: rng.normal(hill(points), 1e-3), **options)
    assert noisy.result.success.all()
    assert hill(noisy.result.x).min() > 4.99


class OnHost:
    """Subclass it, in a module with a fixture `name`."""

    @pytest.fixture(scope="class")
    @staticmethod
    def algorithm(name):
        return ALGORITHMS[name].usual

    @pytest.fixture(scope="class")
    @staticmethod
    def batch(algorithm):
        return Recorded(algorithm)

    def test_the_objective_always_gets_float64_rows_within_the_box(self, batch):
        assert {(block.shape[1:], block.dtype) for block in batch.blocks} == {((4,), np.dtype(float))}
        assert min(map(len, batch.blocks)) > 0
        assert np.all((BOX[:, 0] <= batch.points) & (batch.points <= BOX[:, 1]))
        assert np.any(batch.points != batch.points.astype(np.float32))

    def test_fun_is_the_best_value_evaluated_and_belongs_to_x(self, batch):
        assert batch.result.best.fun == hill(batch.points).max()
        np.testing.assert_array_equal(batch.result.fun, hill(batch.result.x))
        assert all((batch.points == x).all(axis=1).any() for x in batch.result.x)

    def test_x0_on_a_bound_is_evaluated_exactly_in_every_run(self, batch):
        assert np.sum((batch.points == START).all(axis=1)) >= 4

    def test_a_budget_is_spent_in_full_and_is_no_success(self, batch):
        assert {(run.nit, run.reason, run.success) for run in batch.result} == {(12, "generations", False)}
        assert batch.result.nfev.sum() == len(batch.points)

    def test_each_run_stops_on_its_own_and_is_not_called_again(self, algorithm):
        staggered = Recorded(algorithm, hill_without_start, target=4.995, limit=500)
        result = staggered.result
        assert set(result.reason) == {"target"}
        assert result.success.all()
        assert result.fun.min() >= 4.995
        assert len(set(result.nit)) > 1
        assert result.nfev.sum() == len(staggered.points)

    def test_run_i_depends_on_the_key_and_i_alone(self, algorithm, batch):
        assert_same(Recorded(algorithm, runs=3).result, batch.result[:3])
        unguided = Recorded(algorithm, hill_without_start)
        assert_same(Recorded(algorithm, hill_without_start, runs=3).result, unguided.result[:3])
        assert len({*map(tuple, unguided.points)}) > unguided.result.nfev.max()

    @few_examples
    @given(st.integers(1, 700), st.integers(0, 2**63))
    def test_the_cap_holds_over_everything_and_the_count_is_true(self, algorithm, cap, key):
        capped = Recorded(algorithm, max_evaluations=cap, key=key, limit=6)
        assert capped.result.nfev.max() <= cap
        assert capped.result.nfev.sum() == len(capped.points)
        assert capped.result.best.fun == hill(capped.points).max()

    @pytest.mark.parametrize("bad", [np.nan, -np.inf])
    def test_nan_and_the_wrong_infinity_count_as_worst(self, algorithm, bad):
        holed = Recorded(algorithm, lambda points: np.where(points[:, 0] < 15, bad, hill(points)))
        assert np.all((BOX[:, 0] <= holed.points) & (holed.points <= BOX[:, 1]))
        assert holed.result.best.fun == hill(holed.points[holed.points[:, 0] >= 15]).max()
        void = Recorded(algorithm, lambda points: np.full(len(points), bad))
        assert {(run.fun, run.reason, run.success) for run in void.result} == {
            (-np.inf, "no_finite_value", False)
        }
        assert np.all((BOX[:, 0] <= void.points) & (void.points <= BOX[:, 1]))

    def test_new_values_compile_nothing(self, name, batch):
        with compilations() as compiled:
            options = {"key": 5, "max_evaluations": 1e3, "target": 70}
            Recorded(ALGORITHMS[name].retuned, lambda x: x[:, 0], BOX + 2, START + 2, limit=3, **options)
        assert compiled == []
