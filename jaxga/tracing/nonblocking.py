"""Keeping a program from waiting for XLA's CPU threads while it occupies one of them.

XLA runs a program's operations on a pool with a thread for each core. A large FFT, and before JAX 0.12 a
large batch of matrix factorisations, hands parts of its work to that same pool and blocks until they are
done. Once every thread is blocked like that, none is left to do the parts, and the process hangs.

The pool's size is fixed when JAX starts, and any size can be filled. But a small batch is never split. So
on a CPU, each such operation is rewritten as a loop over small batches.
"""

import functools
import math
import weakref
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import Jaxpr, jaxpr_as_fun

from jaxga.tracing.formula import map_jaxprs

# One large FFT cannot be split. This option keeps it on one thread, but only the outermost jit takes it.
OPTIONS = {"xla_cpu_multi_thread_eigen": False}

_FACTORISATIONS = (
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu", "ormqr", "qr"),
    *("schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"),
)
_BLOCKING = frozenset(("fft", *(_FACTORISATIONS if jax.__version_info__ < (0, 12) else ())))
# The sizes from which the libraries split a batch: entries for an FFT, and estimated operations for LAPACK.
_FFT_ENTRIES, _LAPACK_OPERATIONS = 32_768, 200_000
_OPERATIONS_PER_CUBE = 100  # an upper limit on that estimate, for a matrix of n rows, in units of n³

_rewritten: weakref.WeakKeyDictionary[Jaxpr, Jaxpr | None] = weakref.WeakKeyDictionary()


def call(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)` with such loops, also under a later `vmap`. It has no reverse-mode derivative."""
    traced, results = jax.make_jaxpr(lambda: function(*args), return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(results), jaxpr_as_fun(map_jaxprs(_rewrite, traced))())


def _rewrite(jaxpr: Jaxpr) -> Jaxpr:
    """A trace with nothing to rewrite stays the same object, by which JAX's caches know it."""
    if jaxpr not in _rewritten:
        equations = list(map(_rewrite_equation, jaxpr.eqns))
        changed = any(new is not old for new, old in zip(equations, jaxpr.eqns, strict=True))
        _rewritten[jaxpr] = jaxpr.replace(eqns=equations) if changed else None
    return _rewritten[jaxpr] or jaxpr


def _rewrite_equation(equation: Any) -> Any:
    if equation.primitive.name in _BLOCKING:
        types = [atom.aval for atom in equation.invars]
        with equation.ctx.manager:
            (looped,) = jax.make_jaxpr(_looped(equation.primitive, equation.params))(*types).eqns
        return equation.replace(primitive=looped.primitive, params=looped.params)
    params = {name: map_jaxprs(_rewrite, value) for name, value in equation.params.items()}
    changed = any(params[name] is not value for name, value in equation.params.items())
    return equation.replace(params=params) if changed else equation


def _looped(primitive: Any, params: dict[str, Any]) -> Callable[..., Any]:
    plain = functools.partial(primitive.bind, **params)

    @jax.custom_batching.custom_vmap
    def looped(*operands: Any) -> Any:
        batch, limit = _batch_and_limit(primitive.name, params, operands)
        count = math.prod(batch)
        if count <= limit:
            return plain(*operands)
        size = next(size for size in range(limit, 0, -1) if count % size == 0)

        def in_parts(*operands: Any) -> Any:
            parts = [
                operand.reshape(count // size, size, *operand.shape[len(batch) :]) for operand in operands
            ]
            results = lax.map(lambda part: plain(*part), parts)
            return jax.tree.map(lambda result: result.reshape(*batch, *result.shape[2:]), results)

        return lax.platform_dependent(*operands, cpu=in_parts, default=plain)

    @looped.def_vmap
    def mapped(count: int, is_mapped: list[bool], *operands: Any) -> tuple[Any, Any]:
        results = call(jax.vmap(plain, tuple(0 if each else None for each in is_mapped)), *operands)
        return results, jax.tree.map(lambda _: True, results)

    return looped


def _batch_and_limit(name: str, params: dict[str, Any], operands: Any) -> tuple[tuple[int, ...], int]:
    """The shape of an operation's batch, and how many of its members are sure to stay on one thread."""
    if name == "fft":
        lengths = params["fft_lengths"]
        return operands[0].shape[: -len(lengths)], max((_FFT_ENTRIES - 1) // max(math.prod(lengths), 1), 1)
    batch = operands[-1 if name == "tridiagonal_solve" else 0].shape[:-2]
    shapes = [operand.shape[len(batch) :] for operand in operands]
    operations = _OPERATIONS_PER_CUBE * max(map(math.prod, shapes)) * max(map(max, shapes))
    return batch, max(_LAPACK_OPERATIONS // max(operations, 1), 1)
