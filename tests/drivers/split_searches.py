"""One run on several devices. They need three, so `test_split.py` gives them a process."""

import collections
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.algorithms import GA, NSGA2
from jaxga.drivers import single
from jaxga.stop import Generations

BOX, WIDTH, POPULATION = [(-5, 5), (-4, 6)], 37, 10  # no other array of a search is 37 wide
TIMES = np.linspace(0, 1, WIDTH, dtype=np.float32)


def wave(x):
    return x[0] * jnp.sin(x[1] * TIMES) - 2 * np.sin(3 * TIMES)


def misfit(x):
    return jnp.max(jnp.abs(wave(x)))


def intricate(x):
    """With operations that hold traces of their own, and a factorisation."""
    gap = jax.lax.while_loop(lambda gap: gap > 0.5, lambda gap: gap / 2, jax.checkpoint(misfit)(x))
    return jax.nn.relu(gap) + jnp.linalg.cholesky(jnp.diag(1 + x**2))[1, 1]


def solve(fun=misfit, entry=jaxga.minimize, **options):
    return entry(fun, BOX, **{"algorithm": GA(POPULATION), "stop": Generations(12)} | options)


def assert_close(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-5)


@pytest.fixture
def rows(monkeypatch):
    """For how many points at once each device computes the objective's sines, in the compiled loops."""
    seen, read, advance = set(), set(), single._advance_part

    def reading(search, state, steps, late):
        if search.evaluator.mesh is not None and late not in read:
            read.add(late)
            text = advance.compile(search, state, steps, late).as_text()
            seen.update(int(count or 1) for count in re.findall(rf"\[(?:(\d+),)?{WIDTH}\]\S* sine\(", text))
        return advance(search, state, steps, late)

    monkeypatch.setattr(single, "_advance_part", reading)
    return seen


@pytest.mark.parametrize(
    "options",
    [
        {"fun": intricate},
        {
            "fun": jaxga.noisy(lambda x, key: misfit(x) + jax.random.uniform(key)),
            "constraints": lambda x: wave(x[::-1]) - 1,
        },
        {
            "fun": lambda x: wave(x) + np.where(TIMES > 0.9, np.nan, 0),
            "entry": jaxga.least_squares,
            "nan_policy": "omit",
        },
        {"fun": lambda x: (misfit(x), x[0]), "entry": jaxga.pareto, "algorithm": NSGA2(POPULATION)},
    ],
    ids=["loops", "noise and constraints", "fit", "front"],
)
def test_three_devices_take_four_of_ten_points_each_and_find_what_one_finds(options, rows):
    assert_close(solve(devices=jax.devices(), **options), solve(**options))
    assert rows == {4}


def test_the_default_descends_along_derivatives_between_shared_blocks(rows):
    result = jaxga.least_squares(
        lambda x: wave(x) + 0.01 * np.cos(40 * TIMES), [(0, 5)] * 2, devices=jax.devices()
    )
    assert result.success
    assert result.njev > 0
    np.testing.assert_allclose(result.x, [2, 3], atol=0.01)
    assert max(rows) > 1


def test_each_point_is_evaluated_once_where_the_block_divides():
    seen = collections.Counter()

    def noting(x):
        jax.debug.callback(lambda x: seen.update([tuple(x.tolist())]), x)
        return misfit(x)

    result = solve(noting, stop=Generations(0), devices=jax.devices()[1:])
    jax.effects_barrier()
    assert list(seen.values()) == [1] * POPULATION == [1] * int(result.nfev)


def test_a_checkpoint_passes_between_numbers_of_devices(tmp_path):
    options = {"fun": intricate, "checkpoint": tmp_path / "run.npz"}
    assert (
        solve(**options, devices=jax.devices(), callback=lambda result: result.nit >= 3).reason == "callback"
    )
    assert solve(**options, max_seconds=1e-9).reason == "max_seconds"
    assert solve(**options, devices=jax.devices(), max_seconds=1e-9).nit == 5
    assert_close(solve(**options, devices=jax.devices()), solve(intricate))


def test_without_devices_or_with_a_host_function_one_device_works(rows):
    solve(intricate)
    solve(jaxga.host(np.sum), devices=jax.devices())
    solve(constraints=jaxga.host(lambda x: x), devices=jax.devices())
    assert not rows
