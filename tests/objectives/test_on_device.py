"""A JAX function is taken as it is at each call, and shares programs with those that differ only in data."""

import collections
import dataclasses
import enum
import functools
import gc
import re
import sys
import types
import weakref

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxga
from jaxga.algorithms import GA
from jaxga.process import share_of_memory_maps_used
from jaxga.stop import Generations
from jaxga.tracing import programs
from tests.compilations import compilations

BOX, QUICK = [(-5, 5)], {"algorithm": GA(16), "stop": Generations(80)}
TABLE, POINT = jnp.arange(5.0), np.float32([0.7])
level = 0.0


def read(fun, *args):
    return jaxga.search(fun, BOX, args=args, **QUICK).evaluator.objective


def found(fun, **options):
    result = jaxga.minimize(fun, BOX, **QUICK, **options)
    return pytest.approx(np.asarray(result.x).ravel()[0], abs=0.01)


def reads_a_global(x):
    return jnp.sum((x - level) ** 2)


@pytest.mark.parametrize("entry", ["minimize", "runs", "constraints", "search", "vmap"])
def test_a_changed_global_is_seen_by_every_entry_point(entry, monkeypatch):
    def in_own_loop():
        search = jaxga.search(reads_a_global, BOX, **QUICK)
        return pytest.approx(float(search.advance(search.init(0)).x[0]), abs=0.01)

    def mapped():
        results = jax.vmap(lambda key: jaxga.minimize(reads_a_global, BOX, key, **QUICK))(jnp.arange(2))
        return pytest.approx(float(results.x[0, 0]), abs=0.01)

    def floor(x):
        return level - x

    solve = {
        "minimize": lambda: found(reads_a_global),
        "runs": lambda: found(reads_a_global, runs=2),
        "constraints": lambda: found(jnp.sum, constraints=floor),
        "search": in_own_loop,
        "vmap": mapped,
    }[entry]
    monkeypatch.setitem(globals(), "level", 1.0)
    assert solve() == 1
    monkeypatch.setitem(globals(), "level", 3.0)
    with compilations() as compiled:
        assert solve() == 3
    assert compiled == []


@dataclasses.dataclass
class Model:
    target: object = None

    def __call__(self, x):
        return jnp.sum((x - self.target) ** 2)


@pytest.mark.parametrize("held", [Model(), types.SimpleNamespace(unpicklable=lambda: None)], ids=type)
def test_an_object_in_args_is_read_again(held):
    for held.target in (1.0, 3.0):
        assert found(lambda x, held: jnp.sum((x - held.target) ** 2), args=(held,)) == held.target


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_array_that_changes_in_place_is_read_again_but_a_search_keeps_what_it_saw(dtype):
    model, searches = Model(np.zeros(1, dtype)), []
    for model.target[0] in (1.0, 3.0):
        assert found(model) == model.target[0]
        assert found(lambda x, target: jnp.sum((x - target) ** 2), args=(model.target,)) == model.target[0]
        searches.append(read(model))
    assert [function.at(np.float32([0])) for function in searches] == [1, 9]


def by_while(x, c):
    return lax.while_loop(lambda y: y < 9 + c, lambda y: y + c, jnp.abs(x[0]))


FORMS = {
    "a number": lambda c: lambda x: jnp.sum((x - c) ** 2.0),
    "a whole number": lambda c: lambda x: jnp.sum(x - int(c)),
    "an exponent": lambda c: lambda x: jnp.sum(x ** (c + 0.25)),
    "a NumPy array": lambda c: lambda x: jnp.sum(x * np.full(3, c)),
    "a JAX array": lambda c: functools.partial(lambda data, x: jnp.sum(x * data), jnp.full(3, c)),
    "a row of a table": lambda c: lambda x: x[0] * TABLE[int(c)] + (2 * TABLE)[int(c) + 1],
    "a key": lambda c: lambda x: x[0] + jax.random.normal(jax.random.key(int(c))),
    "jit": lambda c: jax.jit(lambda x: jnp.sum(c * x + np.full(2, c))),
    "scan": lambda c: lambda x: lax.scan(lambda y, t: (c * y + t, y), x[0], TABLE, reverse=True)[1][0],
    "while": lambda c: functools.partial(by_while, c=c),
    "a mapped while": lambda c: lambda x: jnp.sum(jax.vmap(by_while, (0, None))(x[None], 1.0) * c),
    "cond": lambda c: lambda x: lax.cond(x[0] > 0, lambda: c * x[0], lambda: x[0] - c),
    "a library's custom derivative": lambda c: lambda x: jax.nn.softplus(c * x[0]),
    "a callback": lambda c: (
        lambda x: c * jax.pure_callback(lambda y: 2 * y, x[0], x[0], vmap_method="expand_dims")
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_functions_that_differ_in_their_data_have_one_structure_and_their_own_values(form):
    functions = [read(FORMS[form](c)) for c in (1.0, 3.0)]
    assert jax.tree.structure(functions[0]) == jax.tree.structure(functions[1])
    for c, function in zip((1.0, 3.0), functions, strict=True):
        assert np.isclose(function.at(POINT), FORMS[form](c)(jnp.asarray(POINT)), rtol=1e-6)


def with_slope(kind, slope):
    """The identity, but with another derivative."""
    function = kind(lambda x: x)
    if kind is jax.custom_jvp:
        function.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
    else:
        function.defvjp(lambda x: (x, None), lambda _, change: (slope * change,))
    return lambda x: function(x[0])


@pytest.mark.parametrize("kind", [jax.custom_jvp, jax.custom_vjp])
def test_functions_that_differ_only_in_a_custom_derivative_keep_their_own(kind):
    assert [jax.grad(read(with_slope(kind, slope)).at)(POINT)[0] for slope in (2.0, 3.0)] == [2, 3]


def test_a_custom_derivative_that_reads_a_changed_global_is_read_again(monkeypatch):
    identity = jax.custom_vjp(lambda x: x)
    identity.defvjp(lambda x: (x, None), lambda _, change: (level * change,))
    for slope in (2.0, 3.0):
        monkeypatch.setitem(globals(), "level", slope)
        assert jax.grad(read(lambda x: identity(x[0])).at)(POINT)[0] == slope


def test_a_jitted_functions_custom_derivative_is_traced_once(monkeypatch):
    solver = jax.jit(with_slope(jax.custom_vjp, 2.0))
    first = read(lambda x: 3 * solver(x))
    monkeypatch.setattr("jaxga.tracing.trace._derivative_key", None)
    assert read(lambda x: 4 * solver(x)).formula is first.formula


@pytest.mark.parametrize(
    "make",
    [
        lambda c: jax.checkpoint(lambda x: c * x[0]),
        lambda c: lambda x: jax.pure_callback(lambda y: c * y, x[0], x[0], vmap_method="expand_dims"),
    ],
    ids=["remat", "callback"],
)
def test_numbers_that_cannot_be_taken_out_still_count(make):
    assert [read(make(c)).at(np.float32([1])) for c in (2.0, 3.0)] == [2, 3]


def test_a_dict_in_args_keeps_its_order_and_may_have_any_keys():
    Side = enum.Enum("Side", "LEFT RIGHT")

    def first_less_second(x, table):
        first, second = table.values()
        return x[0] + first - second

    for table in ({"b": 5.0, "a": 1.0}, collections.defaultdict(float, {Side.RIGHT: 5.0, Side.LEFT: 1.0})):
        assert read(first_less_second, table).at(np.float32([0])) == 4


def test_numbers_within_a_named_tuple_are_traced():
    Data = collections.namedtuple("Data", "table label")
    function = read(lambda x, data: data.table[x[0].astype(int)], Data(np.arange(3.0, 6.0), "text"))
    assert function.at(np.float32([1])) == 4


def test_a_closures_data_is_freed():
    kept = []
    for value in (1.0, 2.0):
        data = np.full(3, value, np.float32)
        kept.append(weakref.ref(data))
        assert found(lambda x, data=data: jnp.sum((x - data) ** 2)) == value
    del data
    gc.collect()
    assert [reference() for reference in kept] == [None, None]


def test_compiled_programs_do_not_pile_up(monkeypatch):
    monkeypatch.setattr(programs, "KEPT", 8)
    monkeypatch.setattr(programs, "_store", collections.OrderedDict())
    counts = []
    for rows in range(1, 6):
        data = np.ones(rows)
        assert found(lambda x, data=data: jnp.sum((x[0] - data) ** 2)) == 1
        gc.collect()
        counts.append(len(jax.devices()[0].client.live_executables()))
    assert counts[-1] == counts[1]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits a process's memory maps")
def test_old_programs_are_dropped_before_the_memory_maps_run_out(monkeypatch):
    monkeypatch.setattr(programs, "_store", collections.OrderedDict())

    def share_after_search(size):
        objective = jaxga.host(lambda x: float(np.sum(x**2)))
        jaxga.minimize(objective, [(-1, 2)] * size, algorithm=GA(4), stop=jaxga.stop.Generations(2))
        gc.collect()
        return share_of_memory_maps_used()

    first, second = share_after_search(1), share_after_search(2)
    one_search = second - first
    assert one_search > 0
    monkeypatch.setattr(programs, "SHARE_OF_MAPS", second)
    assert max(map(share_after_search, range(3, 9))) < second + 3 * one_search


@pytest.mark.parametrize("collects", [True, False])
def test_compiling_leaves_the_garbage_collector_as_it_was(collects):
    (gc.enable if collects else gc.disable)()
    try:
        jaxga.minimize(lambda x: jnp.sum(x**2), BOX, algorithm=GA(4), history=11 + collects)
        assert gc.isenabled() == collects
    finally:
        gc.enable()


def precisions(fun):
    program = jax.jit(lambda: jaxga.minimize(fun, BOX * 3, algorithm=GA(4, polish=jaxga.local.LBFGS())))
    text = jax.export.export(program, platforms=["cuda"])().mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    return {tuple(re.findall(r"HIGHEST|HIGH|DEFAULT", line)[:1]) for line in products}


def test_products_of_matrices_have_full_precision_unless_the_user_has_chosen_one():
    matrix = np.arange(9.0).reshape(3, 3)

    def rotated(x):
        looped = lax.scan(lambda y, _: (matrix @ y, None), x, length=2)[0]
        return jnp.sum(matrix @ x + looped + jax.checkpoint(lambda y: matrix @ y)(x))

    assert precisions(rotated) == {("HIGHEST",)}
    assert ("HIGH",) in precisions(lambda x: jnp.sum(jnp.matmul(matrix, x, precision="high")))
    with jax.default_matmul_precision("high"):
        assert ("HIGH",) in precisions(rotated)


def test_an_operation_keeps_the_settings_under_which_it_was_traced():
    def drawing(partitionable):
        def fun(x):
            with jax.threefry_partitionable(partitionable):
                return jnp.sum(x * jax.random.uniform(jax.random.key(0), (3,)))

        return fun

    functions = [drawing(True), drawing(False)]
    assert functions[0](POINT) != functions[1](POINT)
    for fun in functions:
        result = jaxga.minimize(fun, BOX, **QUICK)
        assert result.fun == pytest.approx(fun(result.x))


def test_a_parameter_called_name_counts():
    chosen = jax.extend.core.Primitive("chosen")
    chosen.def_abstract_eval(lambda x, name: x)
    first, second = (read(lambda x, name=name: chosen.bind(x[0], name=name)) for name in ("sin", "cos"))
    assert jax.tree.structure(first) != jax.tree.structure(second)


@pytest.mark.parametrize("forward_only", [False, True])
def test_a_custom_derivative_counts_in_any_output_and_either_mode(forward_only):
    def structure(slope):
        def residuals(x):
            x = lax.while_loop(lambda x: x[0] > 9, lambda x: x / 2, x) if forward_only else x
            return x[0], with_slope(jax.custom_jvp, slope)(x)

        return jax.tree.structure(jaxga.search(residuals, BOX, residuals=True, **QUICK))

    assert structure(2.0) == structure(2.0) != structure(3.0)
