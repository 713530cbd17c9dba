import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.algorithms import CMA, GA, NSGA2
from jaxga.stop import Generations

BOUNDS = {"rate": jaxga.Real(1e-3, 10, log=True), "layers": jaxga.Integer(1, 8)}


def score(x):
    return 5 - (x["rate"] - 2) ** 2 - x["layers"]


def stepped(search, steps=4, key=0):
    return search.advance(search.init(key), steps)


@pytest.mark.parametrize("algorithm", [GA(12), None], ids=["GA", "Auto"])
def test_members_have_the_users_structure_units_and_direction(algorithm):
    search = jaxga.search(score, BOUNDS, algorithm=algorithm, maximize=True)
    members = search.population(stepped(search))
    known = ~np.isnan(members.fun)
    assert known.any()
    assert members.x["layers"].dtype.kind == "i"
    np.testing.assert_allclose(members.fun[known], jax.vmap(score)(members.x)[known], rtol=1e-5)


def test_a_batch_has_members_for_each_run_and_infeasible_ones_have_no_value():
    search = jaxga.search(score, BOUNDS, algorithm=GA(12), constraints=lambda x: 4.5 - x["layers"])
    members = search.population(jax.vmap(lambda key: stepped(search, 1, key))(jnp.arange(3)))
    assert members.fun.shape == members.x["rate"].shape == (3, 12)
    np.testing.assert_array_equal(np.isnan(members.fun), members.x["layers"] < 5)


@pytest.mark.parametrize("algorithm", [NSGA2(12), None], ids=["NSGA2", "Auto"])
def test_the_members_of_a_front_have_every_objective(algorithm):
    def both(x):
        return jnp.stack([x[0] ** 2 + x[1], (x[0] - 2) ** 2])

    search = jaxga.search(both, [(-3, 4), (0, 1)], algorithm=algorithm, objectives=2)
    members = search.population(stepped(search))
    known = ~np.isnan(members.fun[:, 0])
    assert known.any()
    np.testing.assert_allclose(members.fun[known], jax.vmap(both)(members.x)[known], rtol=1e-4, atol=1e-6)


def test_the_history_has_the_mean_and_the_spread_of_each_generation():
    search = jaxga.search(
        jnp.sum, [(0, 10)] * 3, algorithm=CMA(20), stop=Generations(5), history=9, maximize=True
    )
    state, expected = search.init(0), []
    while state.running:
        members = search.population(state := search.step(state))
        expected.append(
            [members.fun.mean(), members.fun.std(), np.sqrt(np.var(members.x / 10, axis=0).mean())]
        )
    history = search.result(state).history
    np.testing.assert_allclose(
        np.transpose([history.mean, history.std, history.spread])[:6], expected, rtol=1e-3
    )


def test_a_logarithmic_history_times_every_improvement_to_within_five_percent():
    def run(history):
        options = {"algorithm": GA(8), "stop": Generations(2000), "history": history}
        found = jaxga.minimize(lambda x: jnp.sum((x - 0.3) ** 2), [(-5, 5)] * 20, **options).history
        return np.asarray(found.nfev), np.asarray(found.fun)

    (every, values), (some, kept) = run(2100), run("log")
    exact, recorded = every[np.searchsorted(-values, -values)], some[np.searchsorted(-kept, -values)]
    assert ((exact <= recorded) & (recorded <= 1.05 * exact)).all()
