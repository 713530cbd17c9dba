"""A user's JAX function as it is at one call, applied to blocks of points."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga.core.function import Answer, DataSet, Function
from jaxga.objectives.aux import as_pair
from jaxga.objectives.fit_options import FitOptions, as_real, first_nan
from jaxga.objectives.joint import parts_of
from jaxga.objectives.vectorized import check_rows
from jaxga.pytree import static
from jaxga.spaces import Space
from jaxga.tracing.formula import Formula, interned
from jaxga.tracing.meshes import MeshUse
from jaxga.tracing.programs import Program, program
from jaxga.tracing.reading import equations, operations_in
from jaxga.tracing.sharding import as_traced
from jaxga.tracing.trace import Trace

# How the terms that a function returns make one number, for each of its roles.
_TOTALS = {
    "fun": lambda terms: terms[0],
    "residuals": lambda terms: jnp.sum(terms**2),
    "objectives": jnp.sum,
    "constraints": lambda terms: jnp.sum(jnp.maximum(terms, 0)),
}


class JaxFunction(Function):
    """Runs on the device. All its numbers are `data`: those in `args`, and those that it closes over."""

    data: list[Any]
    mesh_use: MeshUse
    args_checksum: Any  # for a checkpoint to compare, or zeros
    formula: Formula = static()
    role: str = static()  # a key of _TOTALS
    terms: int = static()
    footprint: int = static()  # bytes of the largest array in one point's evaluation
    mapped: tuple[int, ...] = static(default=())  # the places in `data` of a data set's rows
    fit: FitOptions | None = None  # of residuals
    operations: float = static(default=math.inf)
    uses_fft: bool = static(default=False)
    is_examined: bool = static(default=False)
    aux: Any = static(default=None)  # the structure of what it returns beside its value
    arg_slots: tuple[int, ...] = static(default=())  # the formula's, for the numbers in `args`
    of_block: "JaxFunction | None" = None  # a vectorized function, as it was traced for the usual block
    rows: int = static(default=0)  # of that block
    shares_noise: bool = static(default=False)
    # If the formula also gives the constraints: which outputs are this function's, and where both end.
    own_outputs: tuple[int, int] | None = static(default=None)
    joint_outputs: int | None = static(default=None)
    needs_key: bool = static(default=False)  # it is the constraints of a noisy function

    on_device: ClassVar[bool] = True

    @classmethod
    def of(
        cls,
        trace: Trace,
        role: str,
        rows: Sequence[Array] = (),
        fit: FitOptions | None = None,
        has_aux: bool = False,
        is_joint: bool = False,
    ) -> "JaxFunction":
        """`rows` are the arrays that stood for a data set in the trace."""
        output, checks = parts_of(trace.output, has_aux) if is_joint else (trace.output, None)
        output, aux = as_pair(output) if has_aux else (output, None)
        middle, end = len(jax.tree.leaves(output)), len(jax.tree.leaves((output, checks)))
        gives_constraints = is_joint and role == "constraints"
        output, own = (checks, (middle, end)) if gives_constraints else (output, (0, middle))
        if trace.rows:
            check_rows(output, trace.rows)
            output = jax.tree.map(lambda part: jax.ShapeDtypeStruct(part.shape[1:], part.dtype), output)
        _check_output(output, role)
        formula, data = trace.formula()
        steps = list(equations(trace.jaxpr.jaxpr))
        arrays = [output.aval for step in steps for output in step.outvars if hasattr(output.aval, "dtype")]
        footprint = max((array.size * array.dtype.itemsize for array in arrays), default=0)
        terms = sum(math.prod(part.shape) for part in jax.tree.leaves(output))
        terms *= 1 + any(jnp.issubdtype(part.dtype, jnp.complexfloating) for part in jax.tree.leaves(output))
        places = {id(array): place for place, array in enumerate(data)}
        mapped = tuple(places[id(row)] for row in rows)
        return cls(
            data,
            trace.mesh_use,
            np.zeros(8, np.uint8),
            interned(formula),
            role,
            terms,
            footprint,
            mapped,
            fit,
            operations_in(trace.jaxpr.jaxpr),
            any(step.primitive.name == "fft" for step in steps),
            aux=jax.tree.structure(aux) if has_aux and not gives_constraints else None,
            rows=trace.rows,
            own_outputs=own if is_joint else None,
            joint_outputs=end if is_joint else None,
        )

    @property
    def has_residuals(self) -> bool:
        return self.role == "residuals"

    @property
    def objectives(self) -> int:
        return self.terms * (self.role == "objectives")

    @property
    def work(self) -> float:
        return self.operations

    @property
    def has_fft(self) -> bool:
        return self.uses_fft

    @property
    def omits(self) -> bool:
        return self.fit is not None and self.fit.omits

    @property
    def has_absolute_sigma(self) -> bool:
        return self.fit is not None and self.fit.absolute_sigma

    def examined(self) -> "JaxFunction":
        return self.replace(is_examined=True)

    def sums_at(self, point: Any, moving: Array) -> Array:
        assert self.fit is not None
        residuals, _ = self._present(self._returned(point, None))
        return self.fit.sums(residuals, moving | (residuals != 0))

    def reading(self, data_set: DataSet) -> "JaxFunction":
        rows = dict(zip(self.mapped, data_set.rows, strict=True))
        data = [rows.get(*pair) for pair in enumerate(self.data)]
        return self.replace(data=data, of_block=self.of_block and self.of_block.reading(data_set))

    def with_args(self, numbers: list[Any]) -> "JaxFunction":
        data = self.formula.with_constants(self.data, dict(zip(self.arg_slots, numbers, strict=True)))
        return self.replace(data=data, of_block=self.of_block and self.of_block.with_args(numbers))

    def numbers_in_args(self) -> list[Any]:
        constants = self.formula.constants(self.data)
        return [constants[slot] for slot in self.arg_slots]

    @property
    def has_aux(self) -> bool:
        return self.aux is not None

    def aux_at(self, point: Any, seed: Array | None = None) -> Any:
        outputs = _outputs(self, point, seed)
        return self.aux.unflatten(outputs[len(outputs) - self.aux.num_leaves :])

    def at(self, point: Any, seed: Array | None = None) -> Array:
        return _TOTALS[self.role](self.terms_at(point, seed))

    def terms_at(self, point: Any, seed: Array | None = None) -> Array:
        returned = self._returned(point, seed)
        return returned if self.fit is None else self.fit.softened(self._present(returned)[0])

    def _returned(self, point: Any, seed: Array | None) -> Array:
        seed = jnp.zeros(2, np.uint32) if self.needs_key else seed
        return _joined(self._own(_outputs(self, point, seed)))

    def _own(self, outputs: list[Array]) -> list[Array]:
        if self.own_outputs is not None:
            return outputs[slice(*self.own_outputs)]
        return outputs[: len(outputs) - (self.aux.num_leaves if self.aux else 0)]

    def _returned_rows(self, points: Any, seeds: Array | None) -> Array:
        block, count = self.of_block, len(jax.tree.leaves(points)[0])

        def singly() -> Array:
            return jax.vmap(self._returned)(points, seeds)

        if block is None or count != block.rows:
            return singly()

        def at_once() -> Array:
            outputs = _outputs(block, points, None if seeds is None else seeds[0])
            return jax.vmap(_joined)(block._own(outputs))

        if seeds is None or not self.shares_noise:
            return at_once()
        # With one key the function would give all rows the same noise, which not every request wants.
        return lax.cond(jnp.all(seeds == seeds[0]), at_once, singly)

    def _present(self, residuals: Array) -> tuple[Array, Array | None]:
        """With zeros for any that are left out, and how many those are."""
        assert self.fit is not None
        residuals = residuals.astype(jnp.result_type(residuals.dtype, 1.0))
        return self.fit.without_missing(residuals) if self.omits else (residuals, None)

    def __call__(self, points: Any, valid: Array, seeds: Array | None, dtype: Any, terms: Any) -> Answer:
        return self._answer(self._returned_rows(points, seeds), valid, dtype, terms is not None)

    def with_constraints(self, constraints: Any, order: Any, dtype: Any, terms: Any) -> tuple[Answer, Answer]:
        # Complex residuals would make all outputs complex.
        if self.joint_outputs is None or self.has_residuals:
            return super().with_constraints(constraints, order, dtype, terms)
        (points, valid, seeds), both = order, {"own_outputs": (0, self.joint_outputs)}
        whole = self.replace(**both, of_block=self.of_block and self.of_block.replace(**both))
        own, others = jnp.split(whole._returned_rows(points, seeds), [self.terms], axis=1)
        return self._answer(own, valid, dtype, terms is not None), constraints._answer(
            others, valid, dtype, True
        )

    def _answer(self, terms: Array, valid: Array, dtype: Any, whole: bool) -> Answer:
        extras: dict[str, Any] = {}
        if self.fit is not None:
            residuals, omitted = self._present(terms)
            # One point of each block is enough to find a residual that is always NaN.
            terms, extras = (
                self.fit.softened(residuals),
                {"omitted": omitted, "first_nan": first_nan(residuals[0])},
            )
        values = jax.vmap(_TOTALS[self.role])(terms).astype(dtype)
        if self.fit is not None and self.is_examined:
            counted = jnp.any((residuals != 0) & valid[:, None], axis=0)
            terms, extras["sums"] = (
                self.fit.linearised(residuals),
                self.fit.sums(residuals[0], counted).astype(dtype),
            )
        return Answer(values, valid, terms=terms.astype(dtype) if whole else None, **extras)

    def term_count(self, space: Space) -> int:
        return self.terms

    def has_gradient(self, space: Space) -> bool:
        return self._allows(_gradient_at_blank_point, space)

    def has_tangents(self, space: Space) -> bool:
        return self._allows(_tangents_at_blank_point, space)

    def _allows(self, derivative: Program, space: Space) -> bool:
        if not self.mesh_use.allows_gradient:
            return False
        try:
            derivative.eval_shape(self, space)
        except Exception:  # while loops, callbacks and integer values each fail in a way of their own
            return False
        return True


def _joined(outputs: list[Array]) -> Array:
    return as_real(jnp.concatenate([jnp.ravel(part) for part in outputs])) if outputs else jnp.zeros(0)


def _check_output(output: Any, role: str) -> None:
    if role == "fun":
        if output is None:
            raise ValueError("fun must return one scalar, got None; return it, or nan where a call fails")
        if not hasattr(output, "shape") or math.prod(output.shape) != 1:
            found = f"shape {output.shape}" if hasattr(output, "shape") else repr(output)
            raise ValueError(
                f"fun must return one scalar, got {found}; reduce it, say with jnp.sum, or use pareto"
            )
    elif output is None:
        wanted = "an array that is ≤ 0 where feasible" if role == "constraints" else "an array"
        raise ValueError(f"{role} must return {wanted}, got None")
    elif role == "residuals" and not any(math.prod(part.shape) for part in jax.tree.leaves(output)):
        raise ValueError("residuals must return at least one number, got an empty array")
    for part in jax.tree.leaves(output):
        if role != "residuals" and jnp.issubdtype(part.dtype, jnp.complexfloating):
            raise ValueError(f"{role} must return real numbers, got {part.dtype}")
        if role == "constraints" and part.dtype == bool:
            raise ValueError("constraints must return numbers that are ≤ 0 where feasible, got booleans")


@program(differentiable=True)  # so that the formula is read once, however often a search calls it
def _outputs(function: JaxFunction, point: Any, seed: Array | None) -> list[Array]:
    return as_traced(function.formula, function.mesh_use, function.data, jax.tree.leaves((point, seed)))


@program()
def _gradient_at_blank_point(function: JaxFunction, space: Space) -> Array:
    return jax.grad(lambda genome: function.at(space.decode(genome)))(jnp.zeros(space.size, space.dtype))


@program()
def _tangents_at_blank_point(function: JaxFunction, space: Space) -> Array:
    genome = jnp.zeros(space.size, space.dtype)
    return jax.jacfwd(lambda genome: function.terms_at(space.decode(genome)).astype(space.dtype))(genome)
