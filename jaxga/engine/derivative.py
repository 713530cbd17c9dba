"""Derivatives of a result: of `fun` by the envelope theorem, and of `x` by the implicit function theorem.

The search itself is never differentiated. It runs on `frozen` inputs, and `with_derivatives` joins its result
to the live ones by a rule that JAX traces only when it is asked for a derivative.
"""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.flatten_util import ravel_pytree

from jaxga.checks import is_traced, warn
from jaxga.core.evaluator import Evaluator
from jaxga.engine.kkt import Corner
from jaxga.engine.optimum import Optimum, restricted, solve
from jaxga.engine.result import Result
from jaxga.process import cpu_devices
from jaxga.spaces.unbounded import Unbounded
from jaxga.tracing.programs import program

T = TypeVar("T")


def frozen(tree: T) -> T:
    """The same values, without derivatives."""
    return (
        jax.tree.map(lambda x: lax.stop_gradient(x) if is_traced(x) else x, tree) if is_traced(tree) else tree
    )


def with_derivatives(evaluator: Evaluator, result: Result) -> Result:
    """The result, of one run or a batch, with `x` and `fun` as functions of the evaluator's inputs."""
    if not is_traced(evaluator):
        return result
    x, fun = _attach(evaluator, *frozen((result.x, result.fun)))
    return result.replace(x=x, fun=fun)


@jax.custom_jvp
def _attach(evaluator: Evaluator, x: Any, fun: Array) -> tuple[Any, Array]:
    return x, fun


@functools.partial(_attach.defjvp, symbolic_zeros=True)
def _attach_jvp(primals: Any, tangents: Any) -> Any:
    evaluator, change = primals[0], tangents[0]
    x, fun = _attach(*primals)  # so that higher derivatives see x move too
    if not _moves((change.objective, change.constraints, change.space.variables)):
        return (x, fun), zero_from_primal((x, fun), symbolic_zeros=True)  # x0 does not move an optimum
    _check_defined(evaluator)
    changes = [leaf if _moves(leaf) else None for leaf in jax.tree.leaves(change)]
    optimum = _examine(frozen(evaluator), frozen(x), frozen(fun))
    # Only concrete values can tell beforehand that a warning may be due; a compiled program needs no host.
    warns = not is_traced(optimum) and not np.all(optimum.regular)
    if warns and not cpu_devices():  # JAX's callbacks need that backend, so we cannot wait to see x used
        _warn_if(True)
        warns = False
    return (x, fun), _tangents(evaluator, changes, optimum, x, fun, bool(warns))


def _moves(tangent: Any) -> bool:
    return any(
        not isinstance(leaf, SymbolicZero) and leaf.dtype != jax.dtypes.float0
        for leaf in jax.tree.leaves(tangent)
    )


def _check_defined(evaluator: Evaluator) -> None:
    obstacles = [
        (evaluator.objectives > 0, "it is a front; minimize a weighted sum of the objectives instead"),
        (not evaluator.objective.on_device, "fun runs on the host; write it with jax.numpy"),
        (not evaluator.space.is_real, "bounds has discrete variables; fix them and search the real ones"),
        (evaluator.noisy, "fun is noisy; average over fixed keys passed in args"),
        (not evaluator.differentiable, "jax.grad cannot differentiate fun itself"),
        (not evaluator.has_derivatives, "jax.grad cannot differentiate the constraints"),
    ]
    for present, obstacle in obstacles:
        if present:
            raise TypeError(
                f"the optimum cannot be differentiated: {obstacle}. To treat it as a constant, "
                "apply jax.lax.stop_gradient to what goes into the search."
            )


def _flat(evaluator: Evaluator, x: Any) -> tuple[Any, Array, Array, Array]:
    """The cost as a function of a vector, with x and its bounds as such vectors."""
    objective, variables = evaluator.objective, evaluator.space.variables
    point, unravel = ravel_pytree(x)
    low, high = (
        jnp.concatenate([jnp.broadcast_to(getattr(v, end), v.gene_shape).ravel() for v in variables])
        for end in ("low", "high")
    )
    if any(isinstance(variable, Unbounded) for variable in variables):  # a distant bound serves for none
        pairs = zip(variables, evaluator.space.structure.flatten_up_to(x), strict=True)
        spans = [v.local_span(value) if isinstance(v, Unbounded) else value for v, value in pairs]
        here, span = lax.stop_gradient((point, ravel_pytree(spans)[0]))
        low, high = jnp.where(jnp.isinf(low), here - span, low), jnp.where(jnp.isinf(high), here + span, high)
    return lambda point: evaluator.sign * objective.at(unravel(point)).astype(point.dtype), point, low, high


def _constrained(evaluator: Evaluator, x: Any) -> tuple[Any, Any, Array]:
    """The cost, and the constraints with the bounds, as functions of a move from x, and a move's unit."""
    cost, point, low, high = _flat(evaluator, x)
    unit, unravel = lax.stop_gradient(jnp.where(high > low, high - low, 1)), ravel_pytree(x)[1]

    def limits(move: Array) -> Array:
        assert evaluator.constraints is not None
        there = point + unit * move
        own = evaluator.constraints.terms_at(unravel(there)).astype(point.dtype)
        return jnp.concatenate([own, low - there, there - high])

    return lambda move: cost(point + unit * move), limits, unit


@program()
def _examine(evaluator: Evaluator, x: Any, fun: Array) -> Optimum | Corner:
    def one(x: Any, fun: Array) -> Optimum | Corner:
        if evaluator.constraints is not None:
            cost, limits, unit = _constrained(evaluator, x)
            corner = Corner.of(cost, limits, 0 * unit, ~evaluator.space.free)
            return corner.replace(regular=corner.regular & jnp.isfinite(fun))
        optimum = Optimum.of(*_flat(evaluator, x), genes=evaluator.space.encode(x))
        return optimum.replace(regular=optimum.regular & jnp.isfinite(fun))

    return _over_runs(one, fun)(x, fun)


@program(5, differentiable=True)
def _tangents(
    evaluator: Evaluator, changes: list[Any], optimum: Optimum | Corner, x: Any, fun: Array, warns: bool
) -> Any:
    leaves, structure = jax.tree.flatten(evaluator)
    inputs = {index: leaves[index] for index, change in enumerate(changes) if change is not None}
    direction = {index: changes[index] for index in inputs}

    def varied(inputs: dict[int, Array]) -> Evaluator:
        return jax.tree.unflatten(structure, [inputs.get(index, leaf) for index, leaf in enumerate(leaves)])

    def gain_by(cost: Any, defined: Array, fun: Array) -> Array:
        slopes = jax.grad(cost)(inputs)  # reverse mode, which a function with a custom_vjp has too
        gain = sum(jnp.sum(slopes[index] * direction[index]).real for index in inputs)
        return jnp.asarray(gain * jnp.where(defined & jnp.isfinite(fun), evaluator.sign, jnp.nan), fun.dtype)

    def under_constraints(corner: Corner, x: Any, fun: Array) -> tuple[Any, Array]:
        cost, limits, unit = _constrained(evaluator, x)
        here = 0 * unit
        multipliers, (system, scale) = (
            corner.multipliers(cost, limits, here),
            corner.system(cost, limits, here),
        )

        def lagrangian(inputs: dict[int, Array]) -> Array:
            return corner.lagrangian(*_constrained(varied(inputs), x)[:2], multipliers)(here)

        def residual(inputs: dict[int, Array]) -> Array:
            return corner.residual(*_constrained(varied(inputs), x)[:2], multipliers, here, scale)

        _, push = jax.jvp(residual, (inputs,), (direction,))
        move = -_solve_if_regular(system, push, corner.regular, warns, jnp.linalg.solve)[: len(unit)]
        return ravel_pytree(x)[1](unit * move), gain_by(lagrangian, corner.feasible, fun)

    def within_bounds(optimum: Optimum, x: Any, fun: Array) -> tuple[Any, Array]:
        def problem(inputs: dict[int, Array]) -> Any:
            return _flat(varied(inputs), x)

        def held(inputs: dict[int, Array]) -> Array:
            """x, whose entries on active bounds move with them."""
            _, point, low, high = problem(inputs)
            bound = jnp.where(optimum.at_low, low, jnp.where(optimum.at_high, high, 0))
            return point + (bound - lax.stop_gradient(bound))

        cost, point, _, _ = problem(inputs)
        gain = gain_by(lambda inputs: problem(inputs)[0](held(inputs)), jnp.bool_(True), fun)
        _, (push, shift) = jax.jvp(
            lambda inputs: (jax.grad(problem(inputs)[0])(held(inputs)), held(inputs)), (inputs,), (direction,)
        )
        hessian = restricted(jax.hessian(cost)(point), optimum.free)
        move = shift - _solve_if_regular(
            hessian, jnp.where(optimum.free, push, 0), optimum.regular, warns, solve
        )
        return ravel_pytree(x)[1](move), gain

    return _over_runs(within_bounds if evaluator.constraints is None else under_constraints, fun)(
        optimum, x, fun
    )


def _solve_if_regular(hessian: Array, vector: Array, regular: Array, warns: bool, solve: Any) -> Array:
    """NaN for a singular Hessian, except for a vector of zeros: an x that is not used must spoil nothing."""
    hessian = jnp.where(regular, hessian, jnp.eye(len(vector), dtype=hessian.dtype))

    def guarded(_: Any, vector: Array) -> Array:
        undefined = ~regular & jnp.any(vector != 0)
        if warns:
            flag = jax.ShapeDtypeStruct((), bool)
            undefined = jax.pure_callback(_warn_if, flag, undefined, vmap_method="expand_dims")
        return jnp.where(undefined, jnp.nan, solve(hessian, vector))

    product = functools.partial(jnp.matmul, hessian, precision="highest")
    return lax.custom_linear_solve(product, vector, guarded, symmetric=True)


def _warn_if(undefined: Any) -> Any:
    if np.any(undefined):
        warn(
            "the derivative of result.x is NaN, because x is not an isolated, smooth optimum: the Hessian is "
            "singular there, or the search ended too early. Add a small quadratic term, or search for longer."
        )
    return undefined


def _over_runs(function: Any, fun: Array) -> Any:
    for _ in range(fun.ndim):
        function = jax.vmap(function)
    return function
