"""What the results of restarts are taken to show."""

import re

import jax.numpy as jnp
import numpy as np
import pytest

from jaxga.algorithms.evidence import Evidence, risk_in_words
from jaxga.algorithms.optima import KEPT, Optima
from jaxga.spaces import as_space


def evidence(*hits):
    padded = np.pad(hits, (0, KEPT - len(hits)))
    return Evidence(np.sum(hits), padded[0], None, np.where(padded > 0, np.arange(KEPT), np.inf), padded)


@pytest.mark.parametrize(
    ("hits", "words"),
    [
        ((0,), "still making progress"),
        ((1,), "Only one restart"),
        ((2, 1, 1), "2 of 4 restarts .* may well be the optimum"),
        ((1, 1, 1, 2), "1 of 5 restarts .* remain to be found"),
        ((1, 5, 1), "1 of 7 restarts .* narrow optimum"),
    ],
)
def test_a_search_that_was_cut_short_says_what_its_evidence_suggests(hits, words):
    assert re.search(words, evidence(*hits).interpret(improving=False))


@pytest.mark.parametrize(
    ("risk", "words"),
    [(0, "none"), (0.0123, "1 in 81 "), (2e-4, "1 in 5,000 "), (0.41, "41%"), (1, "unknown")],
)
def test_the_risk_is_put_in_plain_words(risk, words):
    assert words in risk_in_words(risk)


@pytest.mark.parametrize(
    ("ends", "hits"),
    [
        pytest.param([(0, 1e-12), (1e-7, 1e-6)], 2, id="stopped short of the best value"),
        pytest.param([(1e-7, 1e-6), (0, 1e-12)], 2, id="the other way round"),
        pytest.param([(0, 1e-6), (1e-7, 1e-12)], 1, id="resolved to be another value"),
    ],
)
def test_two_values_agree_if_the_higher_may_have_stopped_short_of_the_lower(ends, hits):
    space = as_space([(0, 1)])
    optima = Optima.empty(space)
    for cost, resolution in jnp.array(ends):
        optima = optima.add(jnp.zeros(1), cost, resolution, jnp.bool_(True), space, jnp.zeros(()))
    assert optima.hits[optima.leader] == hits
