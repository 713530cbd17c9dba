"""Searches among sharded arrays. They need four devices, so `test_devices.py` gives them a process."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxga
from jaxga.algorithms import GA
from jaxga.local import LBFGS
from jaxga.stop import Generations

BOX, CENTRES = [(-5, 5)], np.arange(4, dtype=np.float32)
QUICK = {"algorithm": GA(8), "stop": Generations(60)}
POLISHED = {"algorithm": GA(8, polish=LBFGS()), "stop": Generations(3)}

either_axis = pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)


def sharded(kind, data=CENTRES):
    mesh = jax.make_mesh((4,), ("data",), axis_types=(kind,))
    return mesh, jax.device_put(data, NamedSharding(mesh, P("data")))


def by_device(function, mesh, out=P("data")):  # noqa: B008
    return jax.shard_map(function, mesh=mesh, in_specs=P("data"), out_specs=out)


def miss(x, centre):
    step = jax.lax.scan(lambda gap, _: (gap / 2, None), x - centre, length=1)[0]
    return jnp.sum(jax.nn.relu(step) ** 2 + jnp.minimum(step, 0) ** 2)


def solve(centre, options=QUICK):
    return jaxga.minimize(miss, BOX, args=(centre,), **options).x[0]


def assert_found(found, expected=CENTRES):
    np.testing.assert_allclose(found, expected, atol=0.02)


@either_axis
def test_a_search_for_each_entry_of_sharded_data(kind):
    mesh, centres = sharded(kind)
    found = jax.jit(jax.vmap(solve))(centres)
    assert_found(found)
    assert len(found.sharding.device_set) == 4
    with jax.set_mesh(mesh):
        assert_found(jax.vmap(jax.jit(solve))(centres))


@either_axis
def test_inside_shard_map(kind):
    mesh, centres = sharded(kind)
    assert_found(jax.jit(by_device(jax.vmap(jax.jit(solve)), mesh))(centres))
    assert_found(by_device(jax.vmap(solve), mesh)(centres))


def test_under_pmap():
    assert_found(jax.pmap(solve)(CENTRES))


@pytest.mark.parametrize("form", ["explicit", "shard_map"])
def test_the_default_algorithm_with_constraints_and_a_closure(form):
    def solve(centre):
        fun, constraints = lambda x: jnp.sum((x - centre) ** 2), lambda x: centre + 0.5 - x
        return jaxga.minimize(fun, BOX, constraints=constraints).x[0]

    mesh, centres = sharded(AxisType.Explicit)
    batched = jax.vmap(solve) if form == "explicit" else by_device(jax.vmap(solve), mesh)
    assert_found(jax.jit(batched)(centres), CENTRES + 0.5)


@pytest.mark.parametrize("form", ["explicit", "shard_map"])
def test_gradients_through_the_optimum(form):
    def total(scale, centres):
        def each(centre):
            return jaxga.minimize(lambda x: jnp.sum((x - scale * centre) ** 2), BOX, **POLISHED).x[0]

        batched = jax.vmap(each) if form == "explicit" else by_device(jax.vmap(each), mesh)
        return jnp.sum(batched(centres))

    mesh, centres = sharded(AxisType.Explicit)
    with jax.set_mesh(mesh):
        by_scale, by_centres = jax.jit(jax.grad(total, (0, 1)))(0.5, centres)
    assert_found(by_scale, CENTRES.sum())
    assert_found(by_centres, 0.5)


def test_an_objective_with_a_while_loop_over_an_explicit_axis():
    def solve(centre):
        def halved(x):
            return jax.lax.while_loop(lambda gap: gap > 11, lambda gap: gap / 2, jnp.abs(x[0] - centre))

        return jaxga.minimize(halved, BOX, **QUICK).x[0]

    assert_found(jax.jit(jax.vmap(solve))(sharded(AxisType.Explicit)[1]))


def test_sharded_keys_and_an_objective_with_a_custom_derivative():
    def solve(key):
        return jaxga.minimize(miss, BOX, key, args=(1.0,), **POLISHED).x[0]

    _, keys = sharded(AxisType.Explicit, jax.random.split(jax.random.key(0), 4))
    assert_found(jax.jit(jax.vmap(solve))(keys), 1)


def test_a_closure_over_an_explicit_axis_with_a_custom_derivative_is_polished():
    def solve(centre):
        return jaxga.minimize(lambda x: miss(x, centre), BOX, **POLISHED).x[0]

    assert_found(jax.jit(jax.vmap(solve))(sharded(AxisType.Explicit)[1]))


def test_a_form_that_jax_forbids_is_answered_with_one_that_works():
    search = jaxga.search(miss, BOX, args=(1.0,), **QUICK)  # before there is a mesh
    solve = jax.jit(jax.vmap(lambda seed: search.advance(search.init(seed)).x[0]))
    with pytest.raises(ValueError, match=r"axis_types=\(AxisType.Auto"):
        solve(sharded(AxisType.Explicit, np.arange(4))[1])
    assert_found(solve(sharded(AxisType.Auto, np.arange(4))[1]), 1)


def test_a_loop_of_ones_own_with_sharded_keys():
    search = jaxga.search(miss, BOX, args=(1.0,), **QUICK)

    def run(seed):
        state = jax.lax.while_loop(lambda state: state.running, search.step, search.init(seed))
        return search.result(state).x[0]

    mesh, seeds = sharded(AxisType.Auto, np.arange(4))
    found = jax.jit(by_device(jax.vmap(run), mesh))(seeds)
    assert_found(found, 1)
    assert len(set(found.tolist())) > 1


def test_a_host_objective_inside_shard_map():
    def solve(centre):
        return jaxga.minimize(jaxga.host(lambda x, c: (x[0] - c) ** 2), BOX, args=(centre,), **QUICK).x[0]

    mesh, centres = sharded(AxisType.Auto)
    assert_found(jax.jit(by_device(jax.vmap(solve), mesh))(centres))


def test_an_objective_that_sums_over_the_devices_of_a_shard_map():
    def fit(share):
        return jaxga.minimize(lambda x: jax.lax.psum(jnp.sum((x - share) ** 2), "data"), BOX, **POLISHED).x

    mesh, centres = sharded(AxisType.Auto)
    assert_found(jax.jit(by_device(fit, mesh, out=P()))(centres), 1.5)


@either_axis
@pytest.mark.parametrize("form", ["plain", "runs", "jit", "closure"])
def test_an_objective_that_uses_shard_map(kind, form, tmp_path):
    mesh, centres = sharded(kind)

    @functools.partial(jax.shard_map, mesh=mesh, in_specs=(P(), P("data")), out_specs=P())
    def loss(x, share):
        return jax.lax.psum(jnp.sum((x - share) ** 2), "data")

    def fit(data, **options):
        return jaxga.minimize(loss, BOX, args=(data,), **POLISHED, **options)

    result = {
        "plain": lambda: fit(centres, checkpoint=tmp_path / "search.npz"),
        "runs": lambda: fit(centres, runs=3),
        "jit": lambda: jax.jit(fit)(centres),
        "closure": lambda: jaxga.minimize(lambda x: loss(x, centres), BOX, **POLISHED),
    }[form]()
    assert_found(result.x, 1.5)
    assert np.all(result.njev > 0)
    with pytest.raises(ValueError, match=r"devices cannot place .* leave it out"):
        fit(centres, devices=jax.devices()[:1])


@either_axis
@pytest.mark.parametrize("runs", [None, 3])
def test_one_search_on_sharded_data_under_a_mesh(kind, runs):
    mesh, centres = sharded(kind)
    fit = functools.partial(jaxga.minimize, lambda x, c: jnp.sum((x - c) ** 2), BOX, runs=runs, **QUICK)
    assert_found(fit(args=(centres,)).x, 1.5)
    with jax.set_mesh(mesh):
        assert_found(fit(args=(centres,)).x, 1.5)
        assert_found(fit(args=(2.0,)).x, 2)
        assert_found(jaxga.minimize(miss, BOX, args=(jnp.ones(1),), runs=runs, **POLISHED).x, 1)


def test_searches_along_one_axis_on_data_along_another():
    mesh = jax.make_mesh((2, 2), ("sets", "rows"))
    data = jax.device_put(np.arange(8.0).reshape(2, 4) / 2, NamedSharding(mesh, P("sets", "rows")))
    with jax.set_mesh(mesh):
        assert_found(jax.jit(jax.vmap(solve))(data), [0.75, 2.75])


def test_a_host_search_leaves_the_callers_mesh_and_device_to_the_objective():
    mesh, seen = sharded(AxisType.Explicit)[0], set()

    def score(x):
        seen.add((jax.sharding.get_mesh(), jax.config.jax_default_device))
        return x[0] ** 2

    with jax.set_mesh(mesh), jax.default_device(jax.devices()[3]):
        assert_found(jaxga.minimize(jaxga.host(score), BOX, **QUICK).x, 0)
    assert seen == {(mesh, jax.devices()[3])}
