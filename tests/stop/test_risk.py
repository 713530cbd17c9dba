"""The estimated chance of a false claim, and the rule that stops on it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.algorithms import Auto
from jaxga.stop import Agreement, Observation
from jaxga.stop.risk import estimated_risk

BOX = [(-5, 5)] * 3


def signals(agreeing, scattered=False, **others):
    own = {"agreeing": agreeing, "agreeing_nearby": 1 if scattered else agreeing, "dissenting": 0}
    own |= {"on_plateau": False} | others
    return own | {"restarts": agreeing + own["dissenting"]}


def hits_needed(rule, genes=10, **signs):
    for hits in range(1, 99):
        seen = Observation(
            0, 0, jnp.zeros(()), jnp.zeros(2), jnp.zeros((2, genes)), signals=signals(hits, **signs)
        )
        if rule.update((), seen)[1] == 1:
            return hits
    return None


def test_every_sign_of_other_optima_raises_the_risk_and_every_agreement_lowers_it():
    signs = [
        {},
        {"rugged": True},
        {"dissenting": 3, "seen_once": 3},
        {"dissenting": 3, "seen_once": 3, "scattered": True},
    ]
    risks = np.array([[estimated_risk(signals(hits, **own)) for hits in range(1, 9)] for own in signs])
    assert np.all(np.diff(risks, axis=0)[:, 1:] > 0)
    assert np.all(np.diff(risks, axis=1) < 0)
    assert estimated_risk(signals(0)) == 1


def test_by_default_two_restarts_suffice_only_without_signs_of_other_basins():
    assert [hits_needed(Agreement(), genes) for genes in (2, 1000)] == [2, 2]
    assert [hits_needed(Agreement(), genes, rugged=True) for genes in (2, 1000)] == [3, 3]


def test_confirmations_come_on_top_of_what_the_risk_asks_for():
    assert hits_needed(Agreement()) == hits_needed(Agreement(risk=0.99)) == 2
    for signs in ({}, {"rugged": True}, {"rugged": True, "scattered": True}):
        usual = hits_needed(Agreement(), **signs)
        assert hits_needed(Agreement(3), **signs) == usual + 2
        assert hits_needed(Agreement(risk=0.003), **signs) > usual


def pair(x, centres):
    """The narrower funnel has the optimum."""
    return jnp.minimum(3 * jnp.sum((x - centres[0]) ** 2), 0.5 + jnp.sum((x - centres[1]) ** 2))


@pytest.mark.parametrize("risk", [0.1, 0.01])
def test_the_search_ends_below_its_risk_and_is_wrong_no_more_often(risk):
    centres = np.random.default_rng(0).uniform(-4.5, 4.5, (256, 2, 3))
    result = jaxga.minimize(pair, BOX, args=(centres,), in_axes=0, algorithm=Auto(risk=risk))
    assert result.success.mean() > 0.8
    np.testing.assert_array_equal(
        result.success, (result.evidence.risk < risk) & (result.evidence.agreeing > 1)
    )
    assert np.mean(result.fun[result.success] > 0.1) <= 2 * risk
    assert "that a clearly better optimum exists" in repr(result[0])


def test_every_ending_has_a_risk():
    centres = np.array([[1.3, -2.1, 0.6], [-3, 3, 2]])
    early, late = (
        jaxga.minimize(pair, BOX, args=(centres,), algorithm=Auto(risk=1e-9), max_evaluations=cap)
        for cap in (30, 20_000)
    )
    assert (early.reason, early.evidence.risk, len(early.optima.fun)) == ("max_evaluations", 1, 0)
    assert late.reason == "max_evaluations"
    assert 0 < late.evidence.risk < 0.05
    proved = jaxga.minimize(lambda bits: jnp.sum(bits), jaxga.Binary(5))
    assert (proved.reason, proved.evidence.risk) == ("exhausted", 0)


def test_the_risk_can_be_swept_under_vmap():
    def cost(risk):
        return jaxga.minimize(lambda x: (x - 1.3) ** 2, jaxga.Real(-5, 5), algorithm=Auto(risk=risk)).nfev

    quick, careful = jax.vmap(cost)(jnp.array([0.1, 0.001]))
    assert quick < careful


@pytest.mark.parametrize("risk", [0, 1, 5, -0.1, np.nan, "low"])
def test_a_risk_that_is_no_chance_is_refused(risk):
    for kind in (Auto, Agreement):
        with pytest.raises((TypeError, ValueError), match="risk must be"):
            kind(risk=risk)


@pytest.mark.parametrize("options", [{"algorithm": Auto(risk=0.1)}, {"stop": Agreement(risk=0.1)}])
def test_a_front_has_no_risk(options):
    with pytest.raises(ValueError, match=r"one objective only.*confirmations"):
        jaxga.pareto(lambda x: x[:2], BOX, **options)


def test_a_narrow_basin_that_was_found_once_is_found_again():
    """Populations keep ending in the wide funnel, so larger ones would only use up the budget."""
    centres = np.random.default_rng(1).uniform(-4.5, 4.5, (64, 2, 8))
    result = jaxga.minimize(pair, [(-5, 5)] * 8, args=(centres,), in_axes=0, max_evaluations=40_000)
    solved = np.asarray(result.fun) < 1e-3
    assert solved.mean() > 0.5
    assert np.mean(result.success[solved]) > 0.9
