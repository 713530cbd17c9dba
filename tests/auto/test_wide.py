"""`Auto(wide=True)`, and when a search chooses it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import width
from jaxga.algorithms import Auto
from jaxga.algorithms.blocks import default_block
from jaxga.auto.findings import Findings
from jaxga.auto.scan import WideScan
from jaxga.drivers import device_plan
from jaxga.local import SQP, trial_block
from jaxga.local.lbfgs import FullMemoryBFGS
from jaxga.local.levenberg_marquardt import LevenbergMarquardt
from jaxga.stop import Generations, Stall

BOX, OPTIMUM = [(-5, 5)] * 4, np.array([1.3, -2.1, 3.4, 0.6])


def rastrigin(x):
    return jnp.sum((x - OPTIMUM) ** 2 + 20 * jnp.sin(np.pi * (x - OPTIMUM)) ** 2)


def test_on_an_accelerator_a_run_takes_few_steps_and_resumes_on_a_cpu(monkeypatch, tmp_path):
    narrow, path = jaxga.minimize(rastrigin, BOX), tmp_path / "search.npz"
    with monkeypatch.context() as patch:
        patch.setitem(device_plan.PLANS, "cpu", device_plan.ACCELERATOR)
        wide = jaxga.minimize(rastrigin, BOX)
        stopped = jaxga.minimize(rastrigin, BOX, checkpoint=path, callback=lambda seen: seen.nit > 10)
    assert wide.success
    assert max(wide.fun, rastrigin(wide.x)) < 1e-6
    assert stopped.nit < wide.nit < narrow.nit / 4
    assert wide.njev > 0
    jax.tree.map(np.testing.assert_array_equal, jaxga.minimize(rastrigin, BOX, checkpoint=path), wide)


def test_width_is_chosen_only_where_it_is_nearly_free(monkeypatch):
    class Chosen(Exception):
        pass

    def chosen(fun=rastrigin, **options):
        def assemble(evaluator, algorithm, *rest):
            raise Chosen(algorithm is not None and algorithm.wide)

        monkeypatch.setattr(jaxga.solving, "assemble", assemble)
        with pytest.raises(Chosen) as caught:
            jaxga.minimize(fun, BOX, **options)
        return bool(caught.value.args[0])

    assert not chosen()
    monkeypatch.setitem(device_plan.PLANS, "cpu", device_plan.ACCELERATOR)
    assert chosen()
    assert chosen(stop=Stall(50), algorithm=Auto(3))
    assert not chosen(algorithm=Auto(wide=False))
    assert not chosen(algorithm=Auto(workers=8))
    assert not chosen(runs=2)
    assert not chosen(max_evaluations=1000)
    assert not chosen(stop=Generations(100))
    assert not chosen(jaxga.host(rastrigin))
    assert not chosen(lambda x: jnp.sum(jnp.sin(x[0] + jnp.arange(width._MOST_BYTES))))


@pytest.mark.parametrize("options", [{"wide": 1}, {"wide": "yes"}, {"wide": True, "workers": 4}], ids=str)
def test_bad_widths_are_refused(options):
    with pytest.raises((TypeError, ValueError), match="wide"):
        Auto(**options)


def test_a_small_space_is_tried_once_and_proved():
    result = jaxga.minimize(lambda x: jnp.abs(x[0] - 7), jaxga.Integer(0, 599, 1), algorithm=Auto(wide=True))
    assert (result.reason, result.fun, result.nfev, result.nit) == ("exhausted", 0, 600, 2)


def valley(x):
    return jnp.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]])


@pytest.mark.parametrize(
    "local", [FullMemoryBFGS(), SQP(), LevenbergMarquardt()], ids=lambda each: type(each).__name__
)
def test_a_line_search_in_one_block_takes_fewer_steps(local, x64):
    box, ga = [(-30, 40)] * 2, jaxga.algorithms.GA()
    limit = (lambda x: x[0] + x[1] - 5) if isinstance(local, SQP) else None
    if isinstance(local, LevenbergMarquardt):
        called = jaxga.callee.callees(
            valley, None, (), space := jaxga.spaces.as_space(box, None), (), False, "residuals"
        )
        evaluator = jaxga.assembly.make_evaluator(called, space, False, None)
    else:
        evaluator = jaxga.search(
            lambda x: jnp.sum(valley(x) ** 2), box, algorithm=ga, constraints=limit
        ).evaluator
    local = local.specialize(evaluator)

    def in_one_block(state, tally):
        request = trial_block.propose(local, state, evaluator)
        apart = request.replace(derive_at=request.genomes, derives_now=jnp.ones(request.derived_rows, bool))
        outcome, tally = evaluator.answer(tally, apart)
        return trial_block.update(local, request, outcome, evaluator), tally

    def descent(step, genome):
        def counted(carry, tally):
            state, tally = step(carry[0], tally)
            return (state, carry[1] + 1), tally

        costs, tally = evaluator(evaluator.init(jnp.zeros(2, np.uint32)), genome[None])
        start = local.init(genome, costs[0]), 0
        (state, steps), _ = evaluator.repeat(lambda carry: ~carry[0].done, counted, start, tally)
        return state.cost, steps

    starts = jax.random.uniform(jax.random.key(0), (32, 2), minval=0.3, maxval=0.45)
    (costs, steps), (_, usual_steps) = (
        jax.jit(jax.vmap(lambda genome, step=step: descent(step, genome)))(starts)
        for step in (in_one_block, lambda state, tally: local.step(state, tally, evaluator))
    )
    assert np.median(costs) < 1e-4
    assert steps.sum() < usual_steps.sum()


def test_a_scan_of_many_genes_combines_their_gains():
    search = jaxga.search(lambda x: jnp.sum(jnp.abs(x - OPTIMUM)), BOX, algorithm=jaxga.algorithms.GA())
    evaluator, scan, key = search.evaluator, WideScan(lines=4), jax.random.key(0)
    costs, tally = evaluator(evaluator.init(jnp.zeros(2, np.uint32)), start := jnp.full((1, 4), 0.05))
    unknown, block = jnp.float32(jnp.inf), default_block(evaluator.space)
    findings = Findings.blank(start[0], block, unknown, jnp.int32(10**6)).with_best(tally.best)
    state, spent = scan.begin(scan.init(key, evaluator.space, 0, unknown), findings, evaluator), []
    for _ in range(2):
        request = scan.propose(state, findings, tally, jax.random.split(key, 4), evaluator)
        outcome, tally = evaluator.answer(tally, request)
        state, findings = scan.update(state, findings, request, outcome, tally, evaluator)
        spent.append(int(outcome.spent))
    assert spent == [4 * block, 1]
    assert costs[0] > 20
    np.testing.assert_allclose(tally.best.x, OPTIMUM, atol=10 / block)
