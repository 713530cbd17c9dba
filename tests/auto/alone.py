"""Running one stage by itself."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxga
from jaxga.algorithms.blocks import default_block
from jaxga.auto.findings import Findings


def problem(fun, bounds, **options):
    return jaxga.search(fun, bounds, algorithm=jaxga.algorithms.GA(), **options).evaluator


def arriving(evaluator, genome, earlier_best=np.inf, spans=None, **known):
    """The findings and tally of a restart whose best point is `genome`.

    If `spans` is given, that point is also a start point with those spans.
    """
    space = evaluator.space
    genome, earlier_best = jnp.asarray(genome, space.dtype), jnp.asarray(earlier_best, space.dtype)
    _, tally = evaluator(evaluator.init(np.zeros(2, np.uint32)), genome[None])
    findings = Findings.blank(genome, default_block(space), earlier_best, jnp.int32(10**6))
    findings = findings.replace(resolution=jnp.asarray(1e-6, space.dtype), width=jnp.zeros_like(earlier_best))
    findings = findings.with_best(tally.best)
    if spans is not None:
        findings = findings.with_start_point(genome, tally.best.cost, spans, space)
    known = {name: jnp.asarray(value, getattr(findings, name).dtype) for name, value in known.items()}
    return findings.replace(**known), tally


def side_search(evaluator, findings, tally, genome, spans):
    genome = jnp.asarray(genome, evaluator.space.dtype)
    costs, tally = evaluator(tally, genome[None])
    return findings.with_start_point(genome, costs[0], spans, evaluator.space), tally


def fresh(stage, evaluator, findings, key=0):
    return stage.init(jax.random.key(key), evaluator.space, jnp.int32(0), findings.earlier_best)


def is_due(stage, evaluator, findings, state=None):
    return bool(
        stage.is_due(fresh(stage, evaluator, findings) if state is None else state, findings, evaluator)
    )


@jax.jit
def _until_done(stage, state, findings, tally, key, evaluator):
    def step(carry, tally):
        state, findings, count = carry
        request = stage.propose(state, findings, tally, jax.random.fold_in(key, count), evaluator)
        outcome, tally = evaluator.answer(tally, request)
        state, findings = stage.update(state, findings, request, outcome, tally, evaluator)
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
