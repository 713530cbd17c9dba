"""Running one stage by itself."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxga
from jaxga.algorithms.auto.findings import Findings
from jaxga.algorithms.blocks import default_block


def problem(fun, bounds, **options):
    return jaxga.search(fun, bounds, algorithm=jaxga.algorithms.GA(), **options).evaluator


def arriving(evaluator, genome, record=np.inf, lead=None, **known):
    """The findings and the tally of an epoch whose best point is `genome`. `lead` gives one there spans."""
    space = evaluator.space
    genome, record = jnp.asarray(genome, space.dtype), jnp.asarray(record, space.dtype)
    _, tally = evaluator(evaluator.init(np.zeros(2, np.uint32)), genome[None])
    findings = Findings.blank(genome, default_block(space), record, jnp.int32(10**6))
    findings = findings.replace(resolution=jnp.asarray(1e-6, space.dtype), width=jnp.zeros_like(record))
    findings = findings.reaching(tally.best)
    if lead is not None:
        findings = findings.leading_to(genome, tally.best.cost, lead, space)
    known = {name: jnp.asarray(value, getattr(findings, name).dtype) for name, value in known.items()}
    return findings.replace(**known), tally


def detour(evaluator, findings, tally, genome, spans):
    genome = jnp.asarray(genome, evaluator.space.dtype)
    costs, tally = evaluator(tally, genome[None])
    return findings.leading_to(genome, costs[0], spans, evaluator.space), tally


def fresh(stage, evaluator, findings, key=0):
    return stage.init(jax.random.key(key), evaluator.space, jnp.int32(0), findings.record)


def is_due(stage, evaluator, findings, state=None):
    return bool(
        stage.is_due(fresh(stage, evaluator, findings) if state is None else state, findings, evaluator)
    )


@jax.jit
def _until_done(stage, state, findings, tally, key, evaluator):
    def step(carry, tally):
        state, findings, count = carry
        state, findings, tally = stage.step(state, findings, tally, jax.random.fold_in(key, count), evaluator)
        return (state, findings, count + 1), tally

    (state, findings, _), tally = evaluator.repeat(
        lambda carry: ~carry[0].done, step, (state, findings, 0), tally
    )
    return *stage.conclude(state, findings, tally.best, evaluator), tally


def run(stage, evaluator, findings, tally, state=None, opens=False, key=0):
    """The stage's state, the findings and the tally once it has concluded."""
    state = fresh(stage, evaluator, findings, key) if state is None else state
    if not opens:
        assert is_due(stage, evaluator, findings, state)
        state = stage.begin(state, findings, evaluator)
    return _until_done(stage, state, findings, tally, jax.random.key(key), evaluator)
