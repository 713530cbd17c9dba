"""`result.optima`: the local optima that restarts have reached, told apart by place."""

import jax.numpy as jnp
import numpy as np

import jaxga
from jaxga.algorithms import GA, Auto, Restarts
from jaxga.algorithms.optima import Places
from jaxga.spaces import as_space
from jaxga.stop import Stall

HIMMELBLAU = np.array([[-3.779310, -3.283186], [-2.805118, 3.131312], [3, 2], [3.584428, -1.848126]])


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def test_equal_minima_at_four_places_are_four_optima():
    batch = jaxga.minimize(himmelblau, [(-5, 5)] * 2, algorithm=Auto(confirmations=40), runs=4)
    assert batch.optima.x.shape == (4, 16, 2)
    for run in range(4):
        optima, evidence = batch[run].optima, batch[run].evidence
        np.testing.assert_allclose(optima.x[np.argsort(optima.x[:, 0])], HIMMELBLAU, atol=1e-3)
        assert optima.hits.sum() == evidence.hits[0] == evidence.epochs
        assert np.all(np.diff(optima.fun) >= 0)


def test_a_maximum_has_the_users_labels_and_signs():
    def peaks(point):
        return -((point["x"] - 0.3) ** 2) - (point["kind"] == "c")

    bounds = {"x": jaxga.Real(0, 1), "kind": jaxga.Categorical(["a", "b", "c"])}
    algorithm = Restarts(GA(16), until=Stall(30), confirmations=12)
    optima = jaxga.maximize(jaxga.host(peaks), bounds, algorithm=algorithm).optima
    assert set(optima.x["kind"][:2]) == {"a", "b"}
    assert -1e-6 < optima.fun[1] <= optima.fun[0] <= 0


def test_close_points_are_two_optima_if_their_values_differ_and_the_worst_make_room():
    space = as_space([(0, 1)])
    places, ends = Places.empty(space), [(0.5, 1), (0.505, 1), (0.505, 2), (0.6, 1)]
    for genome, cost in jnp.array([*ends, *((0.1, cost) for cost in range(30, 3, -1))]):
        places = places.add(genome[None], cost, jnp.float32(1e-6), space, jnp.zeros(()))
    assert sorted(zip(places.costs.tolist(), places.hits.tolist(), strict=True)) == [
        (1, 1),
        (1, 2),
        (2, 1),
        *((cost, 1) for cost in range(4, 17)),
    ]
