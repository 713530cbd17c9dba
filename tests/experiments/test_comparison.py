import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import binomtest

import jaxga
from jaxga.algorithms import GA
from jaxga.experiments.comparison import Stops, wilson_interval
from jaxga.experiments.report.watching import Standing, verdict
from jaxga.stop import Generations, Observation, Rule, Stall, Target
from jaxga.stop.shadow_rules import ShadowRules


class Sampling(Rule):
    """Tries the box's centre three times, and fires in generation 2."""

    @property
    def samples(self):
        return True

    def prepare(self, state, tally, key, evaluator):
        return state, evaluator(tally, jnp.full((3, 2), 0.5))[1]

    def update(self, state, seen):
        return state, seen.generation == 2


def hill(x):
    return 7 - jnp.sum(jnp.abs(x))


def test_stops_gains_and_waste_on_a_known_course():
    watch = ShadowRules((Stall(2), Stall(3), Target(-1.0)), Generations(8), tolerance=0.01)
    course = [9, 5, 5, 5, 1, 1, 1, 1, 0.995]  # the last gain is too small to count

    def seen(generation, best):
        return Observation(generation, 10 * (generation + 1), jnp.float32(best), None, None)

    state, update = watch.init(seen(0, np.inf)), jax.jit(watch.update)
    for generation, best in enumerate(course):
        state, ended = update(state, seen(generation, best))
        assert bool(ended) == (generation == 8)
    report = {name: rows.tolist() for name, rows in watch.report(state)["watch"].items()}
    assert report == {
        "fired": [True, True, False],
        "nit": [3, 7, 8],
        "nfev": [40, 80, 90],
        "cost": [5, 1, pytest.approx(0.995)],
        "early": [True, False, False],
        "wasted": [0, 30, 40],
    }


def test_a_watching_rule_stops_where_it_would_alone_and_leaves_the_run_unchanged():
    options = {"bounds": [(-1, 1)] * 2, "algorithm": GA(population=8), "runs": 4, "key": 1}
    rules = {"stall": Stall(3), "sampling": Sampling(), "never": Target(8.0)}
    comparison = jaxga.compare_rules(hill, rules=rules, stop=Generations(40), maximize=True, **options)
    unwatched = jaxga.maximize(hill, stop=Stall(99) | Generations(40), **options)
    alone = jaxga.maximize(hill, stop=Stall(3) | Generations(40), **options)

    np.testing.assert_array_equal(comparison.result.fun, unwatched.fun)
    np.testing.assert_array_equal(comparison.result.nfev, unwatched.nfev)
    stall, sampling, never = comparison.rules.values()
    for name in ("nit", "nfev", "fun"):
        np.testing.assert_array_equal(getattr(stall, name), getattr(alone, name))
    np.testing.assert_array_equal(stall.early, unwatched.fun - alone.fun > 7e-4)
    assert stall.early.any()
    assert (sampling.nfev.tolist(), sampling.fun.tolist()) == ([3 * 8 + 3] * 4, [7] * 4)
    assert not never.fired.any()
    assert repr(comparison).splitlines()[3].split()[::5] == ["never", "100%"]


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        (Stall(), "a list or a dict"),
        ([], "at least 1"),
        ([Stall], "the class itself"),
        ([Stall()] * 2, "twice"),
    ],
)
def test_bad_rules_are_refused(rules, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxga.compare_rules(hill, [(0, 1)], rules)


@pytest.mark.parametrize("hits", [0, 3, 20])
def test_the_interval_is_wilsons(hits):
    expected = binomtest(hits, 20).proportion_ci(method="wilson")
    assert wilson_interval(np.arange(20) < hits) == pytest.approx(tuple(expected), abs=1e-6)


def test_the_verdict_is_the_cheapest_rule_that_rarely_errs():
    def standing(rule, nfev, early, never):
        runs = np.arange(100)
        return Standing(
            rule, Stops(runs >= never, runs, runs * 0 + nfev, runs, runs < early, runs), runs, runs
        )

    hasty, silent = standing("hasty", 10, 40, 0), standing("silent", 20, 0, 30)
    assert verdict([hasty, silent, standing("slow", 90, 0, 0), standing("fair", 50, 5, 0)]).startswith(
        "Use fair"
    )
    assert "went wrong least is silent" in verdict([hasty, silent])
