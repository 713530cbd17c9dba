"""`Restarts` and the agreement rule, on restarts with scripted results."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.algorithms import GA, Algorithm, Restarts
from jaxga.core.population import Population
from jaxga.stop import Generations, Stall

LONGEST = 12
WORST = 0.999


class Scripted(Algorithm):
    """Evaluates two poor points, and then the next of `endings`. The second gene shows the size asked for."""

    endings: jax.Array

    def init(self, key, space):
        return self.restart(key, space, jnp.int32(0), jnp.inf)

    def restart(self, key, space, epoch, record):
        return Population.unevaluated(jnp.full((3, 2), WORST).at[:, 1].set(epoch / 1e4))

    def members(self, state):
        return state

    def default_stop(self):
        return Generations(0)

    def step(self, state, tally, key, evaluator):
        genomes = state.genomes.at[2, 0].set(self.endings[tally.evaluations // 3])
        costs, tally = evaluator(tally, genomes)
        return Population(genomes, costs), tally


def first(x):
    return x[0]


def play(endings, confirmations=1, risk=None):
    """The size asked of each restart, until the rule fires or the endings run out, and whether it fired."""
    algorithm = Restarts(
        Scripted(np.resize(np.float32(endings), LONGEST)), confirmations=confirmations, risk=risk
    )
    search = jaxga.search(first, [(0, 1)] * 2, algorithm=algorithm, max_evaluations=3 * len(endings))
    state, sizes = search.init(0), []
    while state.running:
        state = search.step(state)
        sizes.append(round(1e4 * float(state.algorithm.restart.algorithm.genomes[0, 1])))
    return sizes, bool(search.result(state).success)


@pytest.mark.parametrize(
    ("endings", "confirmations", "restarts"),
    [
        pytest.param([], 1, 2, id="no rival"),
        pytest.param([], 3, 4, id="no rival, more confirmations"),
        pytest.param([0.2], 1, 4, id="one rival asks for one more"),
        pytest.param([0.6, 0.7, 0.8, 0.9], 1, 8, id="many values seen once ask for two"),
    ],
)
def test_how_many_restarts_convince(endings, confirmations, restarts):
    sizes, success = play(endings + [0.1] * 8, confirmations)
    assert (len(sizes), success) == (restarts, True)


def test_rivals_that_were_seen_once_ask_for_more_than_one_seen_often():
    once, often = ([*rivals, *[0.1] * 8] for rivals in ([0.6, 0.7, 0.8, 0.9], [0.6] * 4))
    assert len(play([0.1, *once], risk=0.01)[0]) > len(play([0.1, *often], risk=0.01)[0])


def test_restarts_that_never_agree_claim_nothing():
    assert not play([0.5, 0.4, 0.3, 0.2, 0.1])[1]


def test_a_new_best_is_tried_again_at_the_same_size():
    assert play([0.5, 0.4, 0.6, 0.3, 0.7, 0.8])[0] == [0, 1, 2, 3, 3, 4]


def test_a_worse_minimum_that_is_found_again_leads_back_to_the_size_that_found_the_best():
    assert play([0.5, 0.1, 0.6, 0.7, 0.6, 0.8])[0] == [0, 1, 2, 3, 4, 1]


def test_a_plateau_does_not_enlarge_the_population():
    assert play([WORST, WORST, 0.5, 0.6])[0] == [0, 0, 0, 1]


def test_restarts_serve_a_plain_ga(x64):
    def bowl(x):
        return jnp.sum((x - np.array([1.3, -2.1, 0.6])) ** 2)

    algorithm = Restarts(GA(16), until=Stall(30) | Generations(500))
    result = jaxga.minimize(bowl, [(-5, 5)] * 3, algorithm=algorithm)
    assert result.reason == "agreement"
    assert result.evidence.epochs >= 2
    assert result.fun < 1e-6
