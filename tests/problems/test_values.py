"""Optima, shifts and formulas of every problem. The tests share their compiled programs."""

import jax
import numpy as np
import pytest
from numpy import cos, e, exp, pi, sin, sqrt
from scipy import optimize

from jaxga import problems
from jaxga.problems import gkls
from jaxga.problems.functions import Formula, Moved

BLOCK = 1024
SHIFTABLE = [name for name in problems.names() if name != "clustering"]
ONE_PER_FORMULA = {problems.get(name).function.code: name for name in problems.names()}.values()

pytestmark = pytest.mark.usefixtures("x64")


@jax.jit
def score_block(function, points):
    return jax.vmap(function)(points)


def score(function, points):
    points = np.atleast_2d(np.asarray(points, float))
    if not len(points):
        return np.empty(0)
    if isinstance(function, Formula):  # the same values, from the program of its shifted versions
        function = Moved(function, np.zeros(points.shape[1]))
    blocks = np.resize(points, (-(-len(points) // BLOCK), BLOCK, points.shape[1]))
    return np.concatenate([score_block(function, block) for block in blocks])[: len(points)]


def sample(problem, count, seed=0):
    return np.random.default_rng(seed).uniform(*problem.bounds.T, (count, problem.dim))


def rivals(problem):
    """Points all over the box, at every distance from the solution, and along each axis through it."""
    rng = np.random.default_rng(1)
    low, high = problem.bounds.T
    anywhere = sample(problem, 4096)
    nearby = problem.solution + (anywhere - (low + high) / 2) * 10 ** rng.uniform(-7, 0.5, (4096, 1))
    on_axes = np.where(
        rng.integers(problem.dim, size=(4096, 1)) == np.arange(problem.dim), anywhere, problem.solution
    )
    points = np.vstack([anywhere, nearby, on_axes]).clip(low, high)
    return np.where(problem.integer, points.round(), points)


def assert_optimal(problem):
    low, high = problem.bounds.T
    assert np.all((low <= problem.solution) & (problem.solution <= high))
    assert score(problem.function, problem.solution)[0] == pytest.approx(
        problem.optimum, rel=1e-10, abs=1e-12
    )
    points = rivals(problem)
    if problem.constraints is not None:
        assert np.all(score(problem.constraints, problem.solution) <= 0)
        points = points[np.all(score(problem.constraints, points) <= 0, axis=1)]
        assert len(points) > 100
    gaps = (score(problem.function, points) - problem.optimum) * (-1 if problem.maximize else 1)
    assert gaps.min() >= -1e-12 * max(1, abs(problem.optimum))
    assert np.isfinite(gaps).all()


@pytest.mark.parametrize("name", problems.names())
def test_nothing_beats_the_optimum(name):
    assert_optimal(problems.get(name))


@pytest.mark.parametrize("name", SHIFTABLE)
def test_nothing_beats_a_shifted_optimum(name):
    for seed in range(2):
        assert_optimal(problems.get(name, shift=seed))


def landmarks_in_float32(problem):
    """The solution, two corners, the origin and a few ordinary points."""
    low, high = problem.bounds.T
    points = np.vstack([problem.solution, low, high, np.clip(0, low, high), sample(problem, 8)])
    return np.where(problem.integer, points.round(), points).astype(np.float32)


@pytest.mark.parametrize("name", sorted({*ONE_PER_FORMULA, "schwefel"}))
def test_float32_agrees_with_float64(name):
    problem = problems.get(name)
    points = landmarks_in_float32(problem)
    values = np.array([jax.jit(problem)(point) for point in points])
    assert values.dtype == np.float32
    assert values[0] == pytest.approx(problem.optimum, rel=1e-5, abs=1e-3 if name == "schwefel" else 1e-9)
    np.testing.assert_allclose(values, score(problem.function, points), rtol=2e-4, atol=1e-3)


@pytest.mark.parametrize(
    "name", ["ackley", "schwefel", "salomon", "gkls250", "potential3", "gaglm-f2", "gulf"]
)
def test_gradients_are_finite_at_roots_poles_and_kinks(name):
    problem = problems.get(name)
    gradient = jax.jit(jax.grad(problem))
    assert np.isfinite([gradient(point) for point in landmarks_in_float32(problem)]).all()


def levy(x):
    w = 1 + (x - 1) / 4
    middle = sum((w[:-1] - 1) ** 2 * (1 + 10 * sin(pi * w[:-1] + 1) ** 2))
    return sin(pi * w[0]) ** 2 + middle + (w[-1] - 1) ** 2 * (1 + sin(2 * pi * w[-1]) ** 2)


def penalized1(x):
    y = 1 + (x + 1) / 4
    middle = sum((y[:-1] - 1) ** 2 * (1 + 10 * sin(pi * y[1:]) ** 2))
    penalty = sum(100 * (abs(a) - 10) ** 4 for a in x if abs(a) > 10)
    return pi / len(x) * (10 * sin(pi * y[0]) ** 2 + middle + (y[-1] - 1) ** 2) + penalty


def penalized2(x):
    middle = sum((x[:-1] - 1) ** 2 * (1 + sin(3 * pi * x[1:]) ** 2))
    last = (x[-1] - 1) ** 2 * (1 + sin(2 * pi * x[-1]) ** 2)
    return 0.1 * (sin(3 * pi * x[0]) ** 2 + middle + last) + sum(
        100 * (abs(a) - 5) ** 4 for a in x if abs(a) > 5
    )


def goldstein(x):
    a, b = x
    first = 1 + (a + b + 1) ** 2 * (19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2)
    return first * (30 + (2 * a - 3 * b) ** 2 * (18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2))


def thirty_n(x):
    middle = sum((x[i] - 1) ** 2 * (1 + sin(3 * pi * x[i + 1]) ** 2) for i in range(1, len(x) - 1))
    return 0.1 * sin(3 * pi * x[0]) ** 2 * middle + (x[-1] - 1) ** 2 * (1 + sin(2 * pi * x[-1]) ** 2)


def trap(x):
    pieces = [
        x**2 - 200,
        -80 * (2.5 - x),
        -64 * (x - 2.5),
        -64 * (7.5 - x),
        -28 * (x - 7.5),
        -28 * (17.5 - x),
    ]
    pieces += [-32 * (x - 17.5), -32 * (27.5 - x), -80 * (x - 27.5), (x - 30) ** 2 - 200]
    return pieces[np.searchsorted([0, 2.5, 5, 7.5, 12.5, 17.5, 22.5, 27.5, 30], x)]


def ackley_peak(x):
    return 20 * exp(-0.2 * sqrt(np.mean(x**2))) + exp(np.mean(cos(2 * pi * x)))


# As the sources write them: those that the package regroups, and those whose optimum says little.
TEXTBOOK = {
    "ellipsoid": lambda x: sum(1e6 ** (np.arange(10) / 9) * x**2),
    "bent-cigar": lambda x: x[0] ** 2 + 1e6 * sum(x[1:] ** 2),
    "rosenbrock": optimize.rosen,
    "rastrigin": lambda x: 100 + sum(x**2 - 10 * cos(2 * pi * x)),
    "generalized-rastrigin": lambda x: sum(x**2 + 8 * (1 - cos(5 * pi * x))),
    "ackley": lambda x: 20 + e - ackley_peak(x),
    "griewank": lambda x: 1 + x @ x / 4000 - np.prod(cos(x / sqrt(np.arange(1, 11)))),
    "levy": levy,
    "zakharov": lambda x: x @ x + sum((x @ np.arange(0.5, 5.5, 0.5)) ** power for power in (2, 4)),
    "salomon": lambda x: 1 - cos(2 * pi * sqrt(x @ x)) + 0.1 * sqrt(x @ x),
    "bf1": lambda x: x**2 @ [1, 2] - 0.3 * cos(3 * pi * x[0]) - 0.4 * cos(4 * pi * x[1]) + 0.7,
    "bf2": lambda x: x**2 @ [1, 2] - 0.3 * cos(3 * pi * x[0]) * cos(4 * pi * x[1]) + 0.3,
    "cm": lambda x: x @ x - 0.1 * sum(cos(5 * pi * x)),
    "goldstein": goldstein,
    "griewank2": lambda x: 1 + x @ x / 200 - cos(x[0]) * cos(x[1] / sqrt(2)),
    "tsoulos-rastrigin": lambda x: sum(x**2 - cos(18 * x)),
    "test30n4": thirty_n,
    "andi-f7": lambda x: 5000 - (trap(x[0]) + trap(x[1]) + 400),
    "andi-f8": ackley_peak,
    "gaglm-f2": lambda x: sum(abs(x)) + np.prod(abs(x)),
    "gaglm-f3": lambda x: sum(sum(x[: i + 1]) ** 2 for i in range(10)),
    "gaglm-f4": lambda x: max(abs(x)),
    "gaglm-f6": lambda x: sum(x.round() ** 2),
    "gaglm-f7": lambda x: np.arange(1, 11) @ x**4,
    "gaglm-f8": lambda x: -sum(x * sin(sqrt(abs(x)))),
    "gaglm-f12": penalized1,
    "gaglm-f13": penalized2,
    "pga-f2": lambda x: sum(x**2 + 25 * sin(x) ** 2),
}


@pytest.mark.parametrize("name", TEXTBOOK)
def test_formula_is_the_textbook_one(name):
    problem = problems.get(name)
    points = np.vstack([sample(problem, 100), sample(problem, 100, seed=1) / 10])
    np.testing.assert_allclose(score(problem.function, points), list(map(TEXTBOOK[name], points)), rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "parameters", "point", "value"),
    [
        ("osborne1", {}, [0.5, 1.5, -1, 0.01, 0.02], 0.87902629),
        ("bard", {}, [1, 1, 1], 41.681696),
        ("biggs", {}, [1, 2, 1, 1, 1, 1], 0.77907008),
        ("biggs", {}, [4, 10, 3, 5, 1, 1], 0),
        ("gulf", {}, [5, 2.5, 0.15], 4.1303867),
        ("gulf", {"m": 99}, [5, 2.5, 0.15], 12.110706),
        ("generalized-rastrigin", {"A": 3, "L": 1}, [1] * 10, 70),
        ("pga-f5", {}, [2.048, -2.048], 3897.734227),
        ("andi-f3", {}, [-2, 2], 8),
        ("andi-f4", {}, [-2, 0], 2.94773404),
        ("branin", {}, [-pi, 12.275], 0.39788736),
        ("cb3", {}, [1, 1], 187 / 60),
        ("bl", {}, [-3, 8], 13),
        ("easom", {}, [pi, pi + 1], -cos(1) / e),
        ("exp2", {}, [1, -1], -1 / e),
        ("shubert", {}, [-6.77458, -0.49139], -24.06249888),
        ("test30n3", {}, [2 / 3, -7, 1], 0),
    ],
)
def test_check_values(name, parameters, point, value):
    assert score(problems.get(name, **parameters).function, point)[0] == pytest.approx(
        value, rel=1e-7, abs=1e-25
    )


@pytest.mark.parametrize("dim", [2, 3])
def test_gkls_instances_are_smooth_with_fifty_minima(dim):
    for seed in range(5):
        problem = gkls.instance(dim, seed).problem("gkls", "GKLS")
        vertex, centres, radii, values = (
            problem.function.data[k] for k in ("vertex", "centres", "radii", "values")
        )
        assert np.linalg.norm(problem.solution - vertex) == pytest.approx(2 / 3)
        gaps = np.linalg.norm(centres[:, None] - centres, axis=-1) - radii - radii[:, None]
        assert np.all(gaps[np.triu_indices(49, 1)] > 0)
        np.testing.assert_allclose(score(problem.function, [vertex, *centres]), [0, *values], atol=1e-14)
        assert values[1:].min() > values[0] == -1

        spokes = radii[:, None] * np.ones(dim) / sqrt(dim)
        assert np.all(score(problem.function, centres + 1e-3 * spokes) > values)
        # A jump would show as 1 here, and a kink as 1e-6.
        rims = centres + (1 - 1e-6) * spokes
        np.testing.assert_allclose(
            score(problem.function, rims), ((rims - vertex) ** 2).sum(1), rtol=0, atol=1e-9
        )


def test_clustering_scores_partitions_whatever_their_labels():
    problem = problems.get("clustering")
    points = problem.function.data["points"]
    labels = np.random.default_rng(0).choice([0, 3, 7], 80)
    within = sum(((points[labels == k] - points[labels == k].mean(0)) ** 2).sum() for k in (0, 3, 7))
    expected = within / ((points - points.mean(0)) ** 2).sum() + 3 * 0.02
    candidates = [labels, 7 - problem.solution, np.full(80, 2), labels + 1]
    np.testing.assert_allclose(
        score(problem.function, candidates), [expected, problem.optimum, np.inf, np.inf]
    )


@pytest.mark.parametrize(
    ("name", "published"),
    [("pressure-vessel", 6059.714335), ("welded-beam", 1.724852), ("tension-spring", 0.01266523)],
)
def test_scipy_finds_the_best_known_design(name, published):
    problem = problems.get(name)
    found = optimize.differential_evolution(
        lambda x: score(problem.function, x.T),
        problem.bounds,
        constraints=optimize.NonlinearConstraint(lambda x: score(problem.constraints, x.T).T, -np.inf, 0),
        integrality=problem.integer,
        strategy="rand1bin",
        recombination=0.9,
        popsize=10,
        tol=1e-6,
        polish=False,
        vectorized=True,
        updating="deferred",
        rng=0,
    )
    assert problem.optimum == pytest.approx(published, rel=3e-7)
    assert problem.optimum <= found.fun <= problem.optimum * (1 + 1e-5)
