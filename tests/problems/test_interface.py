import pickle
import runpy
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxga import problems
from tests.contract.on_device import unordered_sums

evaluate = jax.jit(lambda function, x: function(x))


def test_suites_share_out_the_names():
    sizes = {"scalable": 12, "tsoulos": 42, "andi": 8, "gaglm": 13, "markov": 6, "pga": 6, "engineering": 3}
    assert {suite: len(problems.names(suite)) for suite in sizes} == sizes
    assert problems.names() == [name for suite in sizes for name in problems.names(suite)]


def test_tsoulos_labels_follow_the_papers_table():
    table = """AP BF1 BF2 BL BRANIN CAMEL CB3 CM DEJOUNG EASOM EXP2 EXP4 EXP8 EXP16 EXP32 EXP64
        GKLS250 GKLS350 GOLDSTEIN GRIEWANK2 HANSEN HARTMAN3 HARTMAN6 RASTRIGIN ROSENBROCK2
        SHEKEL5 SHEKEL7 SHEKEL10 SHUBERT SINU2 SINU4 SINU8 SINU16 SINU32
        TEST2N4 TEST2N5 TEST2N6 TEST2N7 TEST30N3 TEST30N4 POTENTIAL3 POTENTIAL5"""
    assert [problems.get(name).label for name in problems.names("tsoulos")] == table.split()


@pytest.mark.parametrize("name", problems.names())
def test_attributes(name):
    problem = problems.get(name.upper().replace("-", "_"))
    assert problem.name == name
    assert problem.bounds.shape == (problem.dim, 2)
    assert problem.solution.shape == (problem.dim,)
    assert problem.maximize == name.startswith(("andi", "pga"))
    assert problem.noisy == (name == "gaglm-f7")
    assert any(problem.integer) == (name in ("clustering", "pressure-vessel"))
    assert (problem.constraints is not None) == (name in problems.names("engineering"))
    leaves, structure = jax.tree.flatten(problem)
    assert all(isinstance(leaf, np.ndarray | np.float64) and leaf.dtype == np.float64 for leaf in leaves)
    assert structure == jax.tree.structure(pickle.loads(pickle.dumps(problems.get(name))))


@pytest.mark.parametrize(("name", "dim"), [("styblinski-tang", 1), ("gaglm-f8", 30), ("gaglm-f12", 30)])
def test_dim_scales_the_optimum(name, dim):
    problem = problems.get(name, dim)
    assert problem.dim == dim
    assert evaluate(problem, problem.solution) == pytest.approx(problem.optimum, rel=1e-6)


def test_shifts_break_symmetry_inside_the_same_box():
    for name in set(problems.names()) - {"clustering"}:
        plain = problems.get(name)
        low, high = plain.bounds.T
        for seed in range(5):
            problem = problems.get(name, shift=seed)
            np.testing.assert_array_equal(problem.bounds, plain.bounds)
            assert problem.optimum == plain.optimum
            moves = np.abs(problem.solution - plain.solution) / (high - low)
            assert np.all((moves >= 0.02) & (moves <= 0.2))
            assert np.all((low < problem.solution) & (problem.solution < high))
            for symmetric in (0, (low + high) / 2):
                assert np.all(np.abs(problem.solution - symmetric) >= 0.05 * (high - low))
            assert np.all(problem.solution[list(problem.integer)] % 1 == 0)


def test_a_shift_depends_on_its_seed_alone():
    first, again, other = (problems.get("sphere", shift=seed).solution for seed in (0, 0, 1))
    np.testing.assert_array_equal(first, again)
    assert len({*first, *other}) == 20


def test_shifted_rastrigin_is_the_bare_formula_everywhere():
    problem = problems.get("rastrigin", shift=0)
    assert evaluate(problem, problem.solution + 20) == pytest.approx(4000)


def test_a_wall_slopes_back_to_the_box():
    problem = problems.get("pga-f5", shift=0)
    value, gradient = jax.jit(jax.value_and_grad(problem))(problem.solution - 0.05)
    assert value < problem.optimum
    assert np.all(gradient > 0)


@pytest.mark.parametrize(
    ("name", "changes"),
    [("schwefel", {}), ("welded-beam", {}), ("generalized-rastrigin", {"A": 2, "L": 1.5})],
)
def test_shifts_and_parameters_share_one_program(name, changes):
    traces = []

    @jax.jit
    def at_solution(problem):
        traces.append(problem)
        return problem(problem.solution)

    for problem in (problems.get(name, shift=1), problems.get(name, shift=2, **changes)):
        assert at_solution(problem) == pytest.approx(problem.optimum, abs=1e-3)
    assert len(traces) == 1


def test_translation_moves_function_and_box_together():
    plain = problems.get("branin")
    moved = plain.translated(0.2)
    np.testing.assert_allclose(moved.bounds, [(-2, 13), (3, 18)])
    np.testing.assert_allclose(moved.solution, plain.solution + 3)
    assert evaluate(moved, np.array([4.0, 5.0])) == pytest.approx(evaluate(plain, np.array([1.0, 2.0])))


def test_translation_moves_constraints_and_keeps_integers_whole(x64):
    moved = problems.get("pressure-vessel", shift=0).translated(-0.2)
    np.testing.assert_array_equal(moved.bounds[0], [-19, 79])
    assert evaluate(moved, moved.solution) == pytest.approx(moved.optimum)
    assert -1e-9 < np.max(evaluate(moved.constraints, moved.solution)) <= 0


def test_noise_needs_a_key():
    keys = jax.random.split(jax.random.key(0), 1000)
    noisy, exact = problems.get("gaglm-f7", 2), problems.get("sphere", 2)
    draw = jax.jit(jax.vmap(lambda key: (noisy([1, 1], key), noisy([1, 1]), exact([1, 1], key))))
    with_key, without_key, unaffected = map(np.asarray, draw(keys))
    np.testing.assert_allclose(np.sort(with_key), np.linspace(3, 4, 1000), atol=0.06)
    assert set(without_key) == {3}
    assert set(unaffected) == {2}


def test_the_call_keeps_the_dtype_of_x(x64):
    problem = problems.get("gaglm-f7", 2, shift=0).translated(0.1)
    walled = problems.get("pressure-vessel", shift=0)
    for given, computed in [("float32", "float32"), ("float64", "float64"), ("int32", "float64")]:
        assert jax.eval_shape(problem, np.ones(2, given), jax.random.key(0)).dtype == computed
        assert jax.eval_shape(walled, np.ones(4, given)).dtype == computed
        assert jax.eval_shape(lambda x: walled.constraints(x), np.ones(4, given)).dtype == computed


def test_osborne_data():
    t, y = problems.osborne1_data()
    assert (len(t), len(y), t[-1], y[0], y[-1]) == (33, 33, 320, 0.844, 0.406)


@pytest.mark.parametrize(
    ("name", "arguments", "error", "message"),
    [
        ("Rastrigen", {}, ValueError, "'Rastrigen'; did you mean 'rastrigin'"),
        (3, {}, TypeError, "name must be a string"),
        ("rosenbrock2", {"dim": 5}, ValueError, "fixed size of 2, got dim=5.*'rosenbrock'"),
        ("sphere", {"dims": 5}, ValueError, "no parameter 'dims'; did you mean 'dim'"),
        ("generalized-rastrigin", {"a": 5}, ValueError, "did you mean 'A'"),
        ("generalized-rastrigin", {"A": -1}, ValueError, "A must be a number between"),
        ("generalized-rastrigin", {"L": [1, 2]}, ValueError, "L must be one number"),
        ("gulf", {"m": 100}, ValueError, "m must be at most 99"),
        ("rosenbrock", {"dim": 1}, ValueError, "dim must be a whole number of at least 2"),
        ("sphere", {"dim": 10**12}, ValueError, "dim must be at most"),
        ("sphere", {"shift": 0.2}, TypeError, "shift must be an integer"),
        ("sphere", {"shift": -1}, ValueError, "shift must be a whole number"),
        ("clustering", {"shift": 1}, ValueError, "labels"),
    ],
)
def test_bad_arguments(name, arguments, error, message):
    with pytest.raises(error, match=message):
        problems.get(name, **arguments)


def test_other_mistakes():
    with pytest.raises(ValueError, match="suite must be one of 'scalable'"):
        problems.names("cec")
    with pytest.raises(ValueError, match=r"shape \(2,\) for branin, got \(2, 2\).*vmap"):
        problems.get("branin")(np.zeros((2, 2)))
    with pytest.raises(ValueError, match="fraction"):
        problems.get("branin").translated(np.nan)


def test_importing_and_building_compute_nothing_with_jax():
    def import_and_build():
        for path in Path(problems.__file__).parent.glob("*.py"):
            runpy.run_path(str(path))
        for name in problems.names():
            problems.get(name, shift=None if name == "clustering" else 1).translated(0.1)

    assert not jax.make_jaxpr(import_and_build)().eqns


def test_no_gradient_adds_floats_in_an_order_that_a_gpu_would_not_fix():
    for name in problems.names():
        problem = problems.get(name)
        assert not unordered_sums(jax.jit(jax.grad(problem)).lower(problem.solution).as_text()), name
