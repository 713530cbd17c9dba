"""JAX's settings: those of the caller, and those under which our own code is traced."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp

_THREAD_LOCAL = (
    "enable_x64",
    "default_device",
    "default_matmul_precision",
    "default_prng_impl",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
    "threefry_partitionable",
    "disable_jit",
    "log_compiles",
)


def is_tracing() -> bool:
    """Whether a JAX transformation is under way, even one that touches none of our arguments."""
    current = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return current != jax.extend.core.get_opaque_trace_state()


@dataclasses.dataclass(frozen=True)
class Settings:
    """What JAX's context managers have set. They hold for one thread, so another must enter them again."""

    values: dict[str, Any]

    @classmethod
    def current(cls) -> "Settings":
        values = {name: getattr(jax.config, f"jax_{name}") for name in _THREAD_LOCAL}
        # A mesh can be neither read nor set under a transformation.
        return cls(values if is_tracing() else values | {"set_mesh": jax.sharding.get_mesh()})

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        with contextlib.ExitStack() as stack:
            for name, value in self.values.items():
                stack.enter_context(getattr(jax, name)(value))
            return function(*args)

    def differing(self) -> "Settings":
        """Those that do not hold here already. Entering all would slow each block of a host function."""
        present = Settings.current().values
        return Settings({name: value for name, value in self.values.items() if present.get(name) != value})


@contextlib.contextmanager
def own_arithmetic() -> Iterator[None]:
    """Our code broadcasts and promotes as NumPy does, and multiplies matrices at full precision.

    A user's stricter promotion is meant for the user's code, so no objective is called in here.
    """
    precision = jax.config.jax_default_matmul_precision or "highest"  # type: ignore[attr-defined]
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision(precision),
    ):
        yield


def precise_matmul(left: jax.Array, right: jax.Array) -> jax.Array:
    """A matrix product in full precision. By default, a GPU rounds float32 factors to ten bits."""
    return jnp.matmul(left, right, precision="highest")
