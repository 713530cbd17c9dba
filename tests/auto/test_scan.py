import jax.numpy as jnp
import pytest

from jaxga.auto.scan import Scan
from tests.auto.alone import arriving, is_due, problem, run

BOX = [(0, 1)] * 3


def bowl(x):
    return jnp.sum((x - 0.4) ** 2)


def test_a_smooth_minimum_is_scanned_once_and_gives_no_start_point():
    evaluator = problem(bowl, BOX)
    state, findings, _ = run(Scan(), evaluator, *arriving(evaluator, [0.4] * 3))
    assert not (findings.start_point.pending | findings.rugged | findings.idle)
    assert not is_due(Scan(), evaluator, findings, state)


@pytest.mark.parametrize("end", [0, 1])
def test_it_finds_a_rate_that_acts_only_at_one_end_of_its_range(end):
    evaluator = problem(lambda x: bowl(x[:2]) + (jnp.exp(-3000 * jnp.abs(x[2] - end)) - 0.5) ** 2, BOX)
    _, findings, _ = run(Scan(), evaluator, *arriving(evaluator, [0.4, 0.4, 0.5]))
    assert findings.idle
    assert findings.start_point.pending
    assert abs(findings.start_point.genome[2] - end) < 2e-3


def test_it_reports_other_basins():
    evaluator = problem(lambda x: bowl(x) - jnp.cos(20 * (x[0] - 0.4)), BOX)
    assert run(Scan(), evaluator, *arriving(evaluator, [0.4] * 3))[1].rugged


@pytest.mark.parametrize(
    ("known", "expected"),
    [
        ({}, True),
        ({"earlier_best": 0}, False),
        ({"earlier_best": 0, "width": 0.1}, True),
        ({"noisy": True}, False),
    ],
)
def test_an_expensive_scan_is_for_a_new_best_or_a_plateau(known, expected):
    evaluator = problem(bowl, BOX)
    assert is_due(Scan(expensive=True), evaluator, arriving(evaluator, [0.4] * 3, **known)[0]) == expected
