"""Runs that step in sequence or in lockstep, or leave a program for another, make the very same steps."""

import types

import jax
import numpy as np
import pytest

import jaxga
from jaxga.drivers import batch, device_plan, host_steps, lanes, side_by_side, single
from jaxga.stop import Agreement, Stall
from tests.compilations import compilations

BOX, OPTIONS = jaxga.Integer(0, 30, 4), {"stop": Agreement() | Stall(400), "history": 16}


def rugged(x):
    """Of whole numbers, so that no rounding can set two layouts apart."""
    return ((x - 11) ** 2 + 40 * (x % 4)).sum()


@pytest.mark.bit_for_bit
def test_a_batch_gives_what_whole_generations_give(monkeypatch):
    search = jaxga.search(rugged, BOX, **OPTIONS)
    plain = jax.jit(jax.vmap(lambda run: search.result(search.advance(search.init(5, run)))))(np.arange(6))
    assert len(set(plain.nit.tolist())) > 2
    assert np.all(plain.evidence.epochs > 1)
    in_sequence = jaxga.minimize(rugged, BOX, 5, runs=6, **OPTIONS)
    jax.tree.map(np.testing.assert_array_equal, in_sequence, plain)

    # Under an accelerator's plan, each live run advances in every pass, and no narrower program follows.
    monkeypatch.setitem(device_plan.PLANS, "cpu", device_plan.ACCELERATOR)
    monkeypatch.setattr(batch, "core_count", lambda: 1)
    monkeypatch.setattr(lanes, "_NARROWING", 2)
    monkeypatch.setattr(lanes, "_BYTES_PER_COMPILATION", 0)
    passes, step = [], lanes._step_lanes

    def counting(search, state, seats, keep, clock, *rest):
        stepped = step(search, state, seats, keep, clock, *rest)
        passes.append((len(state.status), int(stepped[1]) - clock))
        return stepped

    counting.memory = step.memory
    monkeypatch.setattr(lanes, "_step_lanes", counting)
    jax.tree.map(np.testing.assert_array_equal, jaxga.minimize(rugged, BOX, 5, runs=6, **OPTIONS), plain)
    widths, counts = zip(*passes, strict=True)
    assert (set(widths), sum(counts)) == ({8}, plain.nit.max() + 1)


def test_any_device_but_a_cpu_gets_the_plan_of_an_accelerator():
    assert device_plan.plan_for(jax.devices("cpu")[0]) == device_plan.CPU
    for platform in ("gpu", "tpu"):
        assert device_plan.plan_for(types.SimpleNamespace(platform=platform)) == device_plan.ACCELERATOR


def test_restarts_around_restarts_take_whole_steps():
    nested = jaxga.algorithms.Restarts(jaxga.algorithms.Auto(), until=Stall(5))
    algorithm = jaxga.search(rugged, BOX, algorithm=nested).algorithm
    state = jax.eval_shape(algorithm.init, jax.random.key(0), jaxga.spaces.as_space(BOX, None))
    assert algorithm.pending_tasks(state) is None
    assert not algorithm.late_tasks()


def test_populations_are_compiled_only_once_a_search_needs_them(monkeypatch):
    monkeypatch.setenv("JAXGA_CACHE", "off")

    def parts_compiled(fun):
        with compilations() as names:
            assert jaxga.minimize(jaxga.host(fun), [(-5, 4)] * 2, history=7).success
        return sum(host_steps._step.__name__ in name for name in names)

    assert parts_compiled(lambda x: np.sum((x - 1) ** 2)) == 1
    assert parts_compiled(lambda x: np.sum(np.abs(x - 1))) == 1


def test_a_spare_core_compiles_the_populations_beside_the_first_program(monkeypatch):
    monkeypatch.setenv("JAXGA_CACHE", "off")
    monkeypatch.setattr(side_by_side, "has_spare_core", lambda: True)

    def parts_compiled(fun):
        with compilations() as names:
            assert jaxga.minimize(jaxga.host(fun), [(-5, 4)], history=6).success
        return sum(host_steps._step.__name__ in name for name in names)

    assert parts_compiled(lambda x: np.sum((x - 1) ** 2)) == 2
    assert parts_compiled(lambda x: np.sum(np.abs(x - 1))) == 0


def test_a_spare_core_compiles_each_of_a_fronts_two_programs_once(monkeypatch):
    monkeypatch.setattr(side_by_side, "has_spare_core", lambda: True)
    with compilations() as names:
        front = jaxga.pareto(lambda x: x * np.array([1, -1]), jaxga.Integer(0, 5, 1))
    assert sorted(front.x.ravel()) == [0, 1, 2, 3, 4, 5]
    assert sum(single._advance_part.__name__ in name for name in names) == 2
