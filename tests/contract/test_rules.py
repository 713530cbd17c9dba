"""The guarantees for every rule: on made-up observations, and in one search that carries all the rules."""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxga
from jaxga.algorithms import GA
from jaxga.core.rule import initial_state
from jaxga.pytree import with_dtype
from jaxga.stop import Andi, Observation
from tests.contract.cases import ALGORITHMS, RULES, Watched, few_examples
from tests.contract.on_device import (
    ALL_NAN,
    BOWL,
    BOX,
    CENTRE,
    assert_lowers_for_cuda,
    landscape,
)

GENERATIONS, MEMBERS = 60, 50
# Agreement needs restarts. It is the rule of Auto and of Restarts, and is run with those.
FED = [name for name, case in RULES.items() if not case.usual.needs]
VARIANTS = {"usual": (0, BOWL), "retuned": (1, BOWL), "all nan": (0, ALL_NAN)}


def observation(generation, costs, genomes):
    signals = dict.fromkeys(["agreeing", "agreeing_nearby"], generation // 10)
    signals |= {"dissenting": 0 * generation, "on_plateau": generation < 0}
    return Observation(generation, MEMBERS * (generation + 1), costs.min(), costs, genomes, signals=signals)


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, None, None))
def replay(rule, costs, genomes):
    def update(state, generation):
        state, fired = rule.update(state, observation(generation, costs[generation], genomes))
        return state, (state, fired)

    blank = observation(jnp.int32(0), jnp.full_like(costs[0], jnp.inf), genomes)
    return jax.lax.scan(update, initial_state(rule, blank), jnp.arange(GENERATIONS, dtype=np.int32))[1]


def stacked(rules):
    return jax.tree.map(lambda *numbers: np.array(numbers), *rules)


@pytest.mark.parametrize("name", RULES)
@few_examples
@given(st.integers(0, 2**32), st.integers(0, GENERATIONS), st.sampled_from([1e-300, 1.0, -1e9, 1e300]))
def test_in_float64_any_history_leaves_a_sound_state_and_a_known_reason(name, seed, barren, scale):
    rng, case = np.random.default_rng(seed), RULES[name]
    costs = np.minimum.accumulate(scale * rng.random((GENERATIONS, MEMBERS)))
    costs[:barren], costs[:, 0] = np.inf, np.inf
    with jax.enable_x64(True):
        rules = with_dtype(stacked([case.usual, case.retuned]), np.float64)
        states, fired = jax.device_get(replay(rules, costs, rng.random((MEMBERS, 2))))
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(states))
    assert set(fired.astype(int).ravel()) <= set(range(len(case.usual.reasons) + 1))
    assert np.all(np.cumsum(fired[0]).astype(bool) >= np.cumsum(fired[1]).astype(bool))  # patience is later


def solve_with_one(rules, kind, chosen):
    held = [Watched(rule, jnp.where(number == chosen, 0, 10**9)) for number, rule in enumerate(rules)]
    options = {"stop": functools.reduce(operator.or_, held), "algorithm": ALGORITHMS["RankGA"].usual}
    cap = jnp.where(kind == ALL_NAN, 4_000, 20_000)
    return jaxga.minimize(landscape, BOX, args=(kind, CENTRE, BOX), max_evaluations=cap, **options)


@jax.jit
@jax.vmap
def solve(rules, kind):
    """A run for each rule, in which all the others are held back."""
    return jax.vmap(functools.partial(solve_with_one, rules, kind))(jnp.arange(len(rules)))


INPUTS = stacked([([RULES[name][number] for name in FED], kind) for number, kind in VARIANTS.values()])


@pytest.fixture(scope="module")
def runs():
    result = jax.device_get(solve(*INPUTS))
    return {(name, variant): result[i, j] for i, variant in enumerate(VARIANTS) for j, name in enumerate(FED)}


@pytest.mark.parametrize("name", FED)
def test_it_ends_a_search_under_its_own_name_when_its_numbers_say(name, runs):
    usual, retuned = runs[name, "usual"], runs[name, "retuned"]
    for run in (usual, retuned):
        assert run.reason in [reason.name for reason in RULES[name].usual.reasons]
        assert run.success == (name not in ("Generations", "Evaluations"))
    assert usual.nit < retuned.nit
    assert usual.fun >= retuned.fun


@pytest.mark.parametrize("name", FED)
def test_it_claims_no_success_without_a_finite_value(name, runs):
    assert (runs[name, "all nan"].reason, runs[name, "all nan"].success) == ("no_finite_value", False)


def test_a_run_stays_frozen_while_the_others_go_on(runs):
    assert [runs["Generations", variant].nit for variant in VARIANTS] == [10, 20, 10]
    assert 500 <= runs["Evaluations", "usual"].nfev < 500 + MEMBERS


def test_all_lower_for_cuda_without_a_host_call():
    rules, kinds = INPUTS
    sampling = stacked([Andi()] * len(kinds))  # it predicts its block, which is too slow to run in every lane
    assert_lowers_for_cuda(solve, [*rules, sampling], kinds)


@pytest.mark.parametrize("name", sorted(set(RULES) - set(FED)))
def test_a_rule_that_the_algorithm_cannot_feed_is_refused(name):
    with pytest.raises(ValueError, match=r"stop needs .* which GA does not give; choose another"):
        jaxga.minimize(jnp.sum, BOX, algorithm=GA(), stop=RULES[name].usual)
