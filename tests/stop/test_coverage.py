import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.algorithms import GA, GAGLM
from jaxga.stop import GeneMatrix, Landmarks, Observation

LOW, HIGH = [0.25, 0.25], [0.75, 0.75]


@jax.jit
def follow(rule, points, costs):
    def observe(point, cost):
        return Observation(0, 0, cost, cost[None], point[None])

    state = rule.init(observe(points[0], costs[0]))
    state, fired = jax.lax.scan(
        lambda state, seen: rule.update(state, observe(*seen)), state, (points, costs)
    )
    return jnp.where(fired.any(), jnp.argmax(fired), -1), rule.report(state)


def first_stop(rule, points, costs=(0,) * 12):
    points = points + points[-1:] * (12 - len(points))
    return follow(rule, np.array(points, np.float32), np.array(costs, np.float32))


@pytest.mark.parametrize(
    ("extra", "patience", "visits", "expected"),
    [(0, 100, 1, 2), (4, 100, 1, 6), (4, 2, 1, 6), (0, 100, 2, 3), (0, 100, 3, -1), (0, 5, 3, 9)],
)
def test_the_gene_matrix_fires_extra_generations_after_it_is_full(extra, patience, visits, expected):
    assert first_stop(GeneMatrix(extra, patience, 2, visits), [LOW, LOW, HIGH])[0] == expected


def test_an_unevaluated_member_is_no_visit():
    stop, report = first_stop(GeneMatrix(0, 7, 2, 1), [LOW, HIGH], [0] + [np.inf] * 11)
    assert (stop, report["gene_coverage"]) == (7, 0.5)


def test_landmarks_fire_one_generation_a_variable_after_the_last_visit():
    corners = [LOW, HIGH, [0.25, 0.75], [0.75, 0.25]]  # two landmarks lie on one of the diagonals
    stop, report = first_stop(Landmarks(landmarks=2, radius=0.1), corners)
    assert stop in (1 + 2, 3 + 2)
    assert report["landmark_coverage"] == 1
    assert first_stop(Landmarks(landmarks=2, radius=0.1), [[0.5, 0.5]])[0] == -1


def test_both_rules_end_a_ga_that_never_completes_their_matrices():
    stop = GeneMatrix() & Landmarks()
    result = jaxga.minimize(lambda x: jnp.sum((x - 1) ** 2), [(-5, 5)] * 4, algorithm=GA(), stop=stop)
    assert result.reason == "gene_matrix & landmarks"
    assert 100 < result.nit < 500
    assert result.fun < 1e-4
    assert all(0.1 < share < 1 for share in result.details.values())


def test_a_rule_cannot_resize_the_algorithms_matrix():
    with pytest.raises(ValueError, match=r"write GAGLM\(visits=...\)"):
        jaxga.search(jnp.sum, [(0, 1)] * 2, algorithm=GAGLM(), stop=GeneMatrix(visits=3)).init(0)


@pytest.mark.parametrize(
    ("rule", "name", "value"),
    [
        (GeneMatrix, "cells", 0),
        (GeneMatrix, "visits", 5000),
        (GeneMatrix, "extra", -1),
        (Landmarks, "patience", 0),
        (Landmarks, "landmarks", 0),
        (Landmarks, "radius", 2),
    ],
)
def test_bad_settings_are_named(rule, name, value):
    with pytest.raises(ValueError, match=f"{name} must be.*got {value}"):
        rule(**{name: value})
