"""A user's function with its wrappers taken off, and where it will run."""

import copy
import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxga.checkpoints.identity import numbers_checksum, objects_checksum
from jaxga.checks import check_size, is_key, is_traced
from jaxga.core.function import Function
from jaxga.drivers.supervisor import Supervisor
from jaxga.engine.new_args import numbers_in
from jaxga.local import levenberg_marquardt
from jaxga.objectives.aux import WithoutAux
from jaxga.objectives.binding import Binding
from jaxga.objectives.callback import HostFunction
from jaxga.objectives.constraint_forms import as_one_function
from jaxga.objectives.data_sets import DataSets
from jaxga.objectives.dispatch import Dispatcher
from jaxga.objectives.fit_options import FitOptions, nan_where_masked
from jaxga.objectives.host import Host
from jaxga.objectives.joint import Handover, Part
from jaxga.objectives.noise import Noisy
from jaxga.objectives.on_device import JaxFunction
from jaxga.objectives.several import Objectives
from jaxga.objectives.vectorized import Vectorized, WrongRows, at_one_point
from jaxga.process import check_not_forked
from jaxga.pytree import with_dtype
from jaxga.settings import Settings, is_tracing, own_arithmetic
from jaxga.spaces import Space
from jaxga.spaces.skeleton import Completing, Skeleton
from jaxga.tracing.arguments import Template, with_fixed_sizes
from jaxga.tracing.reading import constants, equations
from jaxga.tracing.trace import Trace


class Callee:
    """A user's function, and where it will run: on the device if JAX can trace it, else on the host."""

    def __init__(
        self,
        role: str,
        fun: Any,
        args: Any,
        space: Space,
        options: Any,
        on_host: bool = False,
        data: DataSets | None = None,
        objectives: Objectives | None = None,
        fit: FitOptions | None = None,
        has_aux: bool = False,
        skeleton: Skeleton | None = None,
        is_joint: bool = False,
    ) -> None:
        if not callable(fun):
            name = "fun" if objectives else role
            raise TypeError(f"{name} must be callable, got {fun!r}; pass one function {name}(x, *args)")
        self.role, self.args, self.samples = role, args if isinstance(args, tuple) else (args,), 0
        if isinstance(fun, Host) and isinstance(fun.fun, Noisy):
            fun = dataclasses.replace(fun.fun, fun=dataclasses.replace(fun, fun=fun.fun.fun))
        self.shares_noise = isinstance(fun, Noisy) and fun.shared
        if isinstance(fun, Noisy):
            if role != "fun":
                raise TypeError(f"{role} cannot be noisy; only the objective of minimize or maximize can")
            fun, self.samples = fun.fun, fun.samples
        self.data, self.objectives, self.fit = data, objectives, fit
        whole = fun if isinstance(fun, Host) else Host(fun)
        if isinstance(whole.fun, Vectorized):
            whole = dataclasses.replace(whole, fun=whole.fun.fun, vectorized=True)
        if skeleton is not None:
            whole = dataclasses.replace(whole, fun=Completing(whole.fun, skeleton))
        self.whole, self.has_aux = whole, has_aux  # as it was given, with any aux
        self.host = dataclasses.replace(whole, fun=WithoutAux(whole.fun)) if has_aux else whole
        self.handover = Handover() if is_joint else None  # it returns its constraints too
        self.partner: Callee | None = None  # of such constraints, the objective
        self._joint_constraints: JaxFunction | None = None
        self.binding: Binding | None = None
        if is_joint:
            self.host = self.part("both")
        self.on_device: JaxFunction | None = None
        self.obstacle: str | None = None
        self.settings = Settings.current()  # the caller's, under which a host function runs
        self.first_checksum: bytes | None = None
        # What the trace shows of the function's need for float64, and of its fitness for it.
        self.constants: list[Any] = []
        self.literals: list[tuple[str, float]] = []  # with the operation that each goes into
        self.draws_in_64_bits = self.has_side_effects = False
        if not (on_host or isinstance(fun, Host)):
            self._try_device(space, options)
            if self.on_device is None:
                self._try_fixed_sizes(space, options)

    def part(self, wanted: str) -> Host:
        """The function on the host, with only some of what it returns. See `Part`."""
        if self.handover is None:
            return self.whole
        is_noisy = wanted == "constraints" and self.samples > 0
        return dataclasses.replace(self.whole, fun=Part(self.whole.fun, self.has_aux, wanted, is_noisy))

    def own_constraints(self) -> "Callee":
        """Those that it returns. They are served by its own calls."""
        other = copy.copy(self)
        other.role, other.host, other.on_device = (
            "constraints",
            self.part("constraints"),
            self._joint_constraints,
        )
        other.samples, other.has_aux, other.objectives, other.fit = 0, False, None, None
        other.whole, other.obstacle, other.partner = (
            dataclasses.replace(self.whole, vectorized=False),
            None,
            self,
        )
        return other

    def _trace(self, space: Space, options: Any, points: int = 0) -> tuple[Trace, list[Any]]:
        """Of one point or a block, with the arrays that stand for a data set."""
        rows = [] if self.data is None else [jnp.array(row) for row in self.data.rows(0)]
        args, fun = self.args if self.data is None else self.data.filled(rows), self.whole.fun
        if self.fit is not None:
            template, masked = Template.split(args, np.ma.isMaskedArray)
            args = template.fill(list(map(nan_where_masked, masked)))
        if self.whole.vectorized and not points:
            fun = functools.partial(at_one_point, fun)
        return Trace.of(fun, args, space, self.samples > 0, options, points), rows

    def _traced_function(self, traced: Trace, rows: list[Any], space: Space, role: str = "") -> JaxFunction:
        role, fit = role or self.role, None if role else with_dtype(self.fit, space.dtype)
        function = JaxFunction.of(traced, role, rows, fit, self.has_aux, self.handover is not None)
        # The formula's first slots hold the numbers in the function itself, and then those in its args.
        slots = tuple(range(len(traced.numbers) - len(numbers_in(self.args)), len(traced.numbers)))
        return function.replace(arg_slots=slots, shares_noise=self.shares_noise)

    def for_blocks(self, function: Function, space: Space, points: int) -> Function:
        """A vectorized JAX function, ready to be given so many points at once."""
        if not (isinstance(function, JaxFunction) and self.whole.vectorized and points > 1):
            return function
        return function.replace(of_block=self._traced_function(*self._trace(space, (), points), space))

    def _try_device(self, space: Space, options: Any) -> None:
        if space.is_labelled:
            self.obstacle = "a Categorical has choices that no JAX array can hold"
            return
        try:
            traced, rows = self._trace(space, options)
            if self.fit is not None and callable(self.fit.loss):  # it may be written for NumPy alone
                with own_arithmetic():
                    jax.eval_shape(self.fit.softened, jax.ShapeDtypeStruct((2,), space.dtype))
        except WrongRows as error:
            raise ValueError(str(error)) from None
        except Exception as error:  # if the function is at fault, it raises again on the host, as itself
            self.obstacle = f"{type(error).__name__}: {error}".splitlines()[0].rstrip(". ")
            return
        self.on_device = self._traced_function(traced, rows, space)
        if self.handover is not None:
            checks = self._traced_function(traced, rows, space, "constraints")
            self._joint_constraints = checks.replace(needs_key=self.samples > 0)
        self._note_numbers(traced)
        if self.objectives is not None:
            self.objectives.note(self.on_device.terms)
            self.objectives.note_names(traced.output[0] if self.has_aux or self.handover else traced.output)

    def _try_fixed_sizes(self, space: Space, options: Any) -> None:
        """A whole number in a `Partial`, such as a config's, cannot be traced if it sets a shape."""
        whole, obstacle = self.whole, self.obstacle
        if (fixed := with_fixed_sizes(whole.fun)) is not whole.fun:
            self.whole = dataclasses.replace(whole, fun=fixed)
            self._try_device(space, options)
            if self.on_device is None:
                self.whole = whole
            self.obstacle = obstacle if self.on_device is None else None

    def _note_numbers(self, traced: Trace) -> None:
        held, steps = list(constants(traced.jaxpr)), list(equations(traced.jaxpr.jaxpr))
        scalars = (
            (name, value) for name, value in held if name and np.ndim(value) == 0 and not is_key(value)
        )
        self.literals = [
            (name, float(value)) for name, value in scalars if np.asarray(value).dtype.kind == "f"
        ]
        self.constants = [value for _, value in held if isinstance(value, np.ndarray | jax.Array)]
        self.draws_in_64_bits = any(step.params.get("bit_width") == 64 for step in steps)
        self.has_side_effects = any(step.effects or "callback" in step.params for step in steps)

    def named(self, result: Any) -> Any:
        """A front, with the names that the function gives its objectives."""
        names = self.objectives and self.objectives.names
        return result.changed(names=names) if names else result

    def arrays(self) -> list[Any]:
        """Those that the function closes over. Single numbers are left to `literals` and to its values."""
        return [array for array in self.constants if array.size > 1]

    def remember_args(self, space: Space) -> None:
        """Let a checkpoint tell later whether `args` have changed."""
        if self.on_device is None:
            self.first_checksum = objects_checksum(self.host, self.args)
        else:
            self.on_device = self.on_device.replace(args_checksum=numbers_checksum(self.args, space.dtype))

    def function(self, space: Space, supervisor: Supervisor | None) -> Function:
        if self.on_device is not None:
            return self.on_device
        if self.has_aux and (supervisor is None or self.objectives is not None):
            raise TypeError(
                "has_aux needs a JAX objective under jit, in jaxga.search and for a front"
                + f", and JAX cannot trace this one ({self.obstacle})" * bool(self.obstacle)
            )
        if supervisor is None and self.objectives is not None:
            self.objectives.require_count()
        delegate = None if supervisor is None else supervisor.delegate
        dispatcher = (
            Dispatcher(self.host)
            if supervisor is None
            else Dispatcher(self.host, lambda: supervisor.stopping)
        )
        args = self.args if self.data is None else self.data.filled(self.data.rows(0))
        dispatcher.check(self.role, () if is_tracing() else args)
        binding = Binding(
            self.host, dispatcher, self.args, self.role, space, self.settings, delegate, self.obstacle
        )
        binding.first_checksum, binding.data, binding.objectives = (
            self.first_checksum,
            self.data,
            self.objectives,
        )
        if is_traced(self.fit):
            raise TypeError("f_scale cannot be traced for a host function; pass a Python number")
        binding.fit = self.fit and self.fit.replace(f_scale=float(self.fit.f_scale))
        self.binding, binding.handover = binding, self.handover
        if self.partner is not None and self.partner.binding is not None:
            self.partner.binding.partner = binding
        if supervisor is None:  # the calls will come on a thread of JAX's, far from the user's line
            binding.warn_once()
        return HostFunction.bind(binding)


def is_declared_host(fun: Any) -> bool:
    return isinstance(fun.fun if isinstance(fun, Noisy) else fun, Host)


def callees(
    fun: Any,
    constraints: Any,
    args: Any,
    space: Space,
    options: Any,
    savable: bool,
    role: str = "fun",
    data: DataSets | None = None,
    objectives: int | None = None,
    fit: FitOptions | None = None,
    has_aux: bool = False,
    skeleton: Skeleton | None = None,
) -> list[Callee]:
    """The objective, and the constraints if there are any, which follow it to the host.

    `options` is a pytree of the search's other inputs.
    """
    check_not_forked()
    if role == "residuals":
        check_size("the number of variables in a fit", space.size, high=levenberg_marquardt.MAX_GENES)
        fit = fit or FitOptions()
        if Template.split(args, np.ma.is_masked)[1]:  # the search makes NaN of masked data
            fit = fit.replace(nan_policy="omit")
    is_joint = isinstance(constraints, bool | np.bool_) and bool(constraints)
    several = Objectives(objectives) if role == "objectives" else None
    called = [Callee(role, fun, args, space, options, False, data, several, fit, has_aux, skeleton, is_joint)]
    if is_joint:
        called.append(called[0].own_constraints())
    elif (constraints := as_one_function(constraints)) is not None:
        on_host, options = called[0].on_device is None, (options, called[0].on_device)
        called.append(
            Callee("constraints", constraints, args, space, options, on_host, data, skeleton=skeleton)
        )
    if savable and not is_tracing():
        for callee in called:
            callee.remember_args(space)
    return called
