import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from evosax import algorithms as evosax

import jaxga
from jaxga.algorithms import Evosax, Restarts
from jaxga.stop import Generations, Stall

BOUNDS = [(100, 200), (-3, -1), (0, 1e-3)]
LOW, HIGH = np.float32(BOUNDS).T


def bowl(x):
    return jnp.sum(((x - LOW) / (HIGH - LOW) - jnp.array([0.3, 0.8, 0.6])) ** 2)


@pytest.mark.parametrize("name", evosax.algorithms)
def test_every_strategy_runs_within_the_bounds(name):
    search = jaxga.search(bowl, BOUNDS, algorithm=Evosax(evosax.algorithms[name]), stop=Generations(5))
    state = search.advance(search.init(0))
    members = search.population(state)
    assert state.tally.evaluations == 6 * 32
    assert ((members.x >= LOW) & (members.x <= HIGH)).all()
    np.testing.assert_allclose(members.fun, jax.vmap(bowl)(members.x), rtol=1e-3, atol=1e-6)
    assert state.tally.best.value <= members.fun.min()


def test_settings_reach_the_class_and_its_params():
    def first_spread(**settings):
        search = jaxga.search(bowl, BOUNDS, algorithm=Evosax("open-es", 200, **settings))
        return float(np.std(search.population(search.advance(search.init(3), 2)).x[:, 0]))

    assert first_spread(std_schedule=0.01, optimizer=optax.adam(0.1)) == pytest.approx(0.1, rel=0.2)
    assert Evosax("snes", std_init=0.3).params == {"std_init": 0.3}


def test_restarts_agree():
    result = jaxga.minimize(bowl, BOUNDS, algorithm=Restarts(Evosax("snes", 16), Stall(30)))
    assert (result.reason, result.success) == ("agreement", True)
    assert result.fun < 1e-8


def test_a_checkpoint_goes_on_where_it_stopped(tmp_path):
    def run(generations, **more):
        return jaxga.minimize(
            bowl, BOUNDS, algorithm=Evosax("snes", 16), stop=Generations(generations), **more
        )

    run(5, checkpoint=tmp_path / "c")
    assert run(12, checkpoint=tmp_path / "c").x.tolist() == run(12).x.tolist()


def test_a_strategy_whose_steps_stay_long_claims_nothing():
    result = jaxga.minimize(bowl, BOUNDS, algorithm=Evosax("RandomSearch"))
    assert (result.reason, result.success) == ("stuck", False)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cls": "sness"}, "did you mean 'SNES'"),
        ({"cls": dict}, "must be an algorithm class"),
        ({"cls": "snes", "std_int": 1}, "did you mean 'std_init'"),
        ({"cls": "open_es", "population": 7}, "refuses population=7"),
    ],
)
def test_bad_settings_are_refused(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxga.search(bowl, BOUNDS, algorithm=Evosax(**arguments))


def test_evosax_is_optional():
    code = "import sys; sys.modules['evosax'] = None; import jaxga; jaxga.algorithms.Evosax('snes')"
    assert (
        "pip install evosax"
        in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    )
