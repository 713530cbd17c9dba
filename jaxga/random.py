"""The search's random numbers: ordinary JAX keys on a generator that is fast on a CPU too.

The generator is Threefry-2x32 with 13 rounds (Salmon, Moraes, Dror and Shaw, 2011). JAX's own has 20 rounds
and is a slow rolled loop on a CPU. Every `jax.random` sampler but `poisson` takes these keys.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import define_prng_impl

from jaxga.checks import is_key
from jaxga.fusion import compute_once

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
# The counter's second word keeps the three uses of one key apart.
_BITS, _SPLIT, _FOLD = np.arange(3, dtype=np.uint32)


def threefry(key: Array, first: Any, second: Any, rounds: int = 13) -> tuple[Array, Array]:
    """Encrypt the counter (first, second) under a key of two uint32 words."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    left, right = jnp.broadcast_arrays(first + schedule[0], second + schedule[1])
    for index in range(rounds):
        rotation = np.uint32(_ROTATIONS[index % 8])
        left = lax.add(left, right)
        right = lax.shift_left(right, rotation) | lax.shift_right_logical(right, 32 - rotation)
        right = lax.bitwise_xor(right, left)
        if index % 4 == 3:
            injection = index // 4 + 1
            left = lax.add(left, schedule[injection % 3])
            right = lax.add(right, schedule[(injection + 1) % 3] + np.uint32(injection))
    return left, right


def _counters(shape: tuple[int, ...]) -> Array:
    return lax.iota(np.uint32, math.prod(shape)).reshape(shape)


def _bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    high, low = threefry(key, _counters(shape), _BITS)
    if width == 64:
        return compute_once((high.astype(np.uint64) << np.uint64(32)) | low.astype(np.uint64))
    return compute_once(high).astype(f"uint{width}")


def _split(key: Array, shape: tuple[int, ...]) -> Array:
    return compute_once(jnp.stack(threefry(key, _counters(shape), _SPLIT), axis=-1))


def _fold_in(key: Array, number: Array) -> Array:
    return compute_once(jnp.stack(threefry(key, number.astype(np.uint32), _FOLD), axis=-1))


def _seed(number: Array) -> Array:
    unsigned = number.astype(jax.dtypes.canonicalize_dtype(np.uint64))
    return jnp.stack([unsigned >> 16 >> 16, unsigned]).astype(np.uint32)


_GENERATOR = define_prng_impl(
    key_shape=(2,),
    seed=_seed,
    split=jax.jit(_split, static_argnums=1),
    random_bits=jax.jit(_bits, static_argnums=(1, 2)),
    fold_in=jax.jit(_fold_in),
    name="jaxga_threefry2x32_13",
    tag="fry13",
)


def seed_words(key: Any) -> Any:
    """The two uint32 words of a user's seed or JAX key. `3` and `jax.random.key(3)` give the same."""
    if isinstance(key, np.ndarray) and key.shape == () and key.dtype.kind in "iu":
        key = key.item()
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        # Without float64 JAX takes a seed as int32. One that does not fit keeps its upper half here.
        narrow = -(2**31) <= key < 0 and not jax.config.jax_enable_x64  # type: ignore[attr-defined]
        return np.array(divmod(int(key) % 2 ** (32 if narrow else 64), 2**32), np.uint32)
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            words = jax.random.key_data(key)
            return words if words.shape == (2,) else jax.random.bits(key, (2,), np.uint32)
        if key.shape == (2,) and key.dtype == np.uint32:
            return key
        if key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
            return _seed(jnp.asarray(key))
    raise TypeError(f"key must be an integer or one JAX key, got {key!r}; for many runs use runs= or vmap")


def stored_seed_words(key: Any) -> list[Any]:
    """The words that a checkpoint may have for a key. Older files have a negative seed as int64."""
    words = seed_words(key)
    if np.ndim(key) or is_key(key) or key >= 0:
        return [words]
    return [words, np.array(divmod(int(key) % 2**64, 2**32), np.uint32)]


def as_key(words: Array) -> Array:
    """The inverse of `jax.random.key_data`, for our generator."""
    return jax.random.wrap_key_data(words, impl=_GENERATOR)


def stream(words: Array, number: Any) -> Array:
    """The key of stream `number` under two seed words."""
    return jax.random.fold_in(as_key(words), number)


def words_at(key: Array, places: Array) -> Array:
    """Some entries of `jax.random.bits(key, shape, np.uint32)`, by their places in its flat order."""
    return compute_once(threefry(jax.random.key_data(key), places.astype(np.uint32), _BITS)[0])


def perturbations(seed: Array, numbers: Array, size: int, dtype: Any) -> Array:
    """For each number, `size` values of mean 0 and variance 1 that depend only on it and two seed words.

    They are uniform, at eight bits each. Normal ones cost many times as much, and estimate a slope no better.
    """
    counters = lax.iota(np.uint32, -(-size // 8))
    left, right = threefry(seed, counters, numbers.astype(np.uint32)[:, None] + np.uint32(_FOLD + 1))
    words = compute_once(jnp.concatenate([left, right], axis=1))
    levels = lax.bitcast_convert_type(words, np.uint8).reshape(len(numbers), -1)[:, :size]
    return (levels.astype(dtype) - 127.5) * (12 / (256**2 - 1)) ** 0.5


def integers(key: Array, shape: tuple[int, ...], count: Any) -> Array:
    """Uniform integers in [0, count), from half the bits that `jax.random.randint` draws."""
    bits = jax.random.bits(key, shape, np.uint32)
    return _high_word(bits, jnp.asarray(count).astype(np.uint32)).astype(np.int32)


def _high_word(first: Array, second: Array) -> Array:
    """The upper half of a product of uint32. JAX 0.10.2 cannot compile `lax.mulhi` for several devices."""
    (a, b), (c, d) = ((word >> 16, word & 0xFFFF) for word in (first, second))
    middle = a * d + (b * d >> 16)
    return a * c + (middle >> 16) + ((b * c + (middle & 0xFFFF)) >> 16)


def coins(key: Array, shape: tuple[int, int]) -> Array:
    """Fair booleans, at one bit each."""
    rows, columns = shape
    words = jax.random.bits(key, (rows, -(-columns // 32), 1), np.uint32)
    bits = (words >> np.arange(min(columns, 32), dtype=np.uint32)) & 1
    return bits.reshape(rows, -1)[:, :columns] == 1
