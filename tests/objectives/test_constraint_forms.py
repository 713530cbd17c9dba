"""Lists and SciPy's constraints, and what a result says of each."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import jaxga
from jaxga.algorithms import GA
from jaxga.objectives.constraint_forms import as_one_function
from jaxga.objectives.host import Host, read_constraints
from jaxga.stop import Generations

X = np.array([1.0, 2.0])


def entries(constraints, x=X):
    return read_constraints(as_one_function(constraints)(x, 10.0), 0)


@pytest.mark.parametrize("x", [X, jnp.asarray(X), [np.int32(1), 2.0]], ids=["numpy", "jax", "mixed"])
@pytest.mark.parametrize(
    ("constraints", "expected"),
    [
        (LinearConstraint([[1, 1], [1, -1]], [0, -np.inf], [2, 5]), [-3, 1, -6]),
        (LinearConstraint(sparse.csr_array([[0, 3]]), lb=7), [1]),
        (NonlinearConstraint(lambda x: [x[0] * x[1], x[1] ** 2], -np.inf, 3), [-1, 1]),
        (NonlinearConstraint(lambda x: x[0] * x[1], 5, 5), [3, -3]),
        ([lambda x, shift: x[1] - shift, Bounds([0, 3], np.inf)], [-8, -1, 1]),
        ({"type": "ineq", "fun": lambda x: x[1] - 5}, [3]),
        ([{"type": "eq", "fun": lambda x, total: x[0] + x[1] - total, "args": (1,)}], [-2, 2]),
    ],
)
def test_each_finite_bound_is_an_entry(constraints, expected, x):
    np.testing.assert_allclose(entries(constraints, x), expected, atol=2e-4)


def test_an_equality_has_a_tolerance_in_the_units_of_its_row():
    for scale in (1e-6, 1, 1e6):
        plane = LinearConstraint(scale * np.ones((1, 2)), 3 * scale, 3 * scale)
        assert entries(plane, X + 1e-9).max() < 0 < entries(plane, X + 1e-7).max()


def test_one_host_function_takes_the_list_to_the_host():
    listed = [jaxga.host(lambda rows, shift: rows[:, 0] - shift, vectorized=True), Bounds(0, np.inf)]
    assert isinstance(as_one_function(listed), Host)
    assert entries(listed).tolist() == [-9, -1, -2]
    assert as_one_function([]) is None


@pytest.mark.parametrize(
    ("constraints", "error", "words"),
    [
        ([{"type": "ineq"}], TypeError, "must be a function, SciPy's LinearConstraint"),
        (NonlinearConstraint(np.sum, 2, 1), ValueError, "lb ≤ ub"),
        (LinearConstraint(np.ones((1, 3)), ub=1), ValueError, "3 columns, but bounds has 2 variables"),
        (NonlinearConstraint(np.negative, [0, 0, 0], 1), ValueError, "3 pairs of lb and ub for 2 values"),
        ([lambda x, shift: None, Bounds(0, 1)], TypeError, "got None"),
    ],
)
def test_a_malformed_constraint_is_named(constraints, error, words):
    with pytest.raises(error, match=words):
        entries(constraints)


@pytest.mark.parametrize("wrap", [lambda fun: fun, jaxga.host], ids=["device", "host"])
def test_the_result_names_the_active_and_the_violated(wrap):
    limits = [lambda x: x[0] - 3, lambda x: -x[1] - 1, lambda x: 50 - x[1]]
    options = {"constraints": limits, "algorithm": GA(16), "stop": Generations(30)}
    result = jaxga.minimize(wrap(lambda x: -x[0]), jaxga.Integer(0, 3, shape=2), x0=[3, 3], **options)
    assert result.constraints.tolist() == [0, -4, 47]
    assert (result.active.tolist(), result.violated.tolist()) == ([True, False, False], [False, False, True])
    assert "violated: constraints [2]\n   active: constraints [0]" in repr(result)


def test_a_constraints_units_change_no_step_of_a_search():
    def limits(x, scale):
        return [scale * (jnp.sum((x - 1) ** 2) - 0.01), jnp.sum((x - 1.1) ** 2) - 0.01]

    options = {"constraints": limits, "algorithm": GA(16), "stop": Generations(8)}
    plain, scaled = (
        jaxga.minimize(lambda x, _: x[0], [(-9, 9)] * 3, args=(scale,), **options) for scale in (1.0, 4.0**10)
    )
    assert plain.violation > 0
    assert plain.x.tolist() == scaled.x.tolist()
