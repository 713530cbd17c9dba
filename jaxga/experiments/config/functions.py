"""A user's function with what a config says of it: its parameters, and where it runs."""

import dataclasses
import inspect
from typing import Any

import jax

import jaxga
from jaxga.experiments.config.spelling import respell
from jaxga.objectives.host import Host
from jaxga.objectives.noise import Noisy
from jaxga.objectives.vectorized import Vectorized


def spelled(parameters: dict[str, Any], fun: Any, name: str, makers: list[Any]) -> dict[str, Any]:
    """The parameters as `fun` spells them, or as one of the `makers` of its bounds and its start does."""
    if _takes_any_keyword(fun):
        return parameters
    known = [*keywords(fun), *(each.name for maker in makers for each in _signature(maker))]
    return respell(parameters, dict.fromkeys(known), f"{name} parameter")


def made(value: Any, parameters: dict[str, Any]) -> Any:
    """Bounds or a start, which may be a function of some of the parameters."""
    if not inspect.isfunction(value):
        return value
    wanted = [parameter.name for parameter in _signature(value)]
    return value(**{k: v for k, v in parameters.items() if k in wanted or _takes_any_keyword(value)})


def keywords(fun: Any) -> list[str]:
    return [parameter.name for parameter in _signature(fun)[1:]]


def with_parameters(fun: Any, parameters: dict[str, Any], only_named: bool = False) -> Any:
    """`fun`, with those of the parameters that it accepts bound as keywords."""
    if only_named or not _takes_any_keyword(fun):
        parameters = {key: value for key, value in parameters.items() if key in keywords(fun)}
    if not parameters:
        return fun
    if isinstance(fun, Host | Noisy | Vectorized):
        return dataclasses.replace(fun, fun=with_parameters(fun.fun, parameters))
    return jax.tree_util.Partial(fun, **parameters)  # a pytree, so that new numbers do not recompile


def on_host(fun: Any, vectorized: bool, timeout: Any) -> Any:
    """It keeps what its file has declared."""
    if isinstance(fun, Noisy):
        return dataclasses.replace(fun, fun=on_host(fun.fun, vectorized, timeout))
    own = fun if isinstance(fun, Host) else Host(fun)
    return jaxga.host(
        fun, vectorized or own.vectorized, own.executor, timeout=own.timeout if timeout is None else timeout
    )


def without_gradient(fun: Any) -> Any:
    if isinstance(fun, Noisy | Vectorized):
        return dataclasses.replace(fun, fun=without_gradient(fun.fun))
    return jax.tree_util.Partial(_values_only, fun) if callable(fun) and not isinstance(fun, Host) else fun


def _values_only(fun: Any, x: Any, *args: Any) -> Any:
    return fun(jax.tree.map(lambda leaf: _opaque(leaf) if isinstance(leaf, jax.Array) else leaf, x), *args)


@jax.custom_jvp
def _opaque(x: Any) -> Any:
    return x


@_opaque.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError("the config has gradients = false")


def _signature(fun: Any) -> list[inspect.Parameter]:
    if isinstance(fun, Host | Noisy | Vectorized):
        return _signature(fun.fun)
    try:
        return list(inspect.signature(fun).parameters.values())
    except ValueError:  # compiled functions may not tell
        return []


def _takes_any_keyword(fun: Any) -> bool:
    return any(parameter.kind is parameter.VAR_KEYWORD for parameter in _signature(fun))
