"""Which numbers lose too much in 32 bits. Each `loss_` function says what is lost, or gives None."""

from typing import Any

import jax
import numpy as np

from jaxga.checks import is_key, warn

REMEDY = 'call jax.config.update("jax_enable_x64", True) at the start of the program'
_FLOAT32 = np.finfo(np.float32)
EPS, TINY = float(_FLOAT32.eps), float(_FLOAT32.tiny)
_NORMAL = TINY, float(_FLOAT32.max)
# The sizes that suit float32. Residuals may be 1e-7 of the data, and are squared. An objective may fall to
# 1e-14 of its typical value.
_DATA, _VALUES = (1e-12, 1e18), (1e-24, 1e30)
# The largest share of their spread by which data, and bounds or objective values, may be rounded.
_DATA_SHARE, _RANGE_SHARE = 1e-5, 1e-4
_RUINOUS_SHARE = 1e-3  # 32-bit data as coarse as this has most likely been cut down
LARGE = 1e5  # a number above this that has over seven digits may be a date or a frequency, not a factor
_CONSTANT = 1e-13  # a smaller relative spread is only float64's own rounding
_SHORTEST_SERIES = 8  # fewer numbers may be close together by chance
_SAMPLE = 2**18  # entries of a large array that are examined


def warn_of(loss: str, hindrance: str | None) -> None:
    warn(f"{loss}. The result may be wrong, since {hindrance}. For float64, {REMEDY}.")


def loss_in_data(value: Any) -> str | None:
    """Of a number or an array in 64 bits."""
    if type(value) is int:
        return None if -(2**31) <= value < 2**31 else f"is {value}, which overflows int32"
    if not isinstance(value, float | complex | np.ndarray | np.generic | jax.Array) or not _is_concrete(
        value
    ):
        return None
    kind = value.dtype if hasattr(value, "dtype") else np.dtype(type(value))
    if kind not in (np.int64, np.uint64, np.float64, np.complex128) or np.size(value) == 0:
        return None
    if kind.kind in "iu" and ((array := np.asarray(value)) != array.astype(f"{kind.kind}4")).any():
        return f"reaches {max(array.min().item(), array.max().item(), key=abs)}, which overflows 32 bits"
    if np.size(value) == 1:
        number = np.asarray(value).real.item()
        return None if kind.kind in "iu" else loss_of_size(number) or loss_of_digits(number)
    array = _sample(value)
    if _is_outside(size := _largest(array), _DATA):
        return f"is of size {size:.2g}, whose square float32 cannot resolve"
    with np.errstate(all="ignore"):
        errors = np.abs(array - array.astype(np.float32))
    return _loss_of_spread(array, errors, _DATA_SHARE)


def loss_of_size(number: float) -> str | None:
    return f"is {number:.3g}, beyond the range of float32" if _is_outside(abs(number), _NORMAL) else None


def loss_of_digits(number: float) -> str | None:
    if not LARGE < abs(number) < _NORMAL[1] or number in (float(np.float32(number)), float(f"{number:.6g}")):
        return None
    return f"is {number!r}, which float32 rounds to {np.float32(number):.10g}"


def looks_like_a_date(number: float) -> bool:
    """Whether a float32 is large, and does not stand for a round number."""
    return LARGE < abs(number) < _NORMAL[1] and np.float32(f"{number:.6g}") != np.float32(number)


def loss_in_interval(low: Any, high: Any, log: bool) -> str | None:
    """Of the bounds of a real variable."""
    low, high = (end.astype(float).ravel() for end in np.broadcast_arrays(low, high))
    size, width = np.maximum(np.abs(low), np.abs(high)), high / 2 - low / 2
    narrow = (width > 0) & (EPS * size > 2 * _RANGE_SHARE * width)
    extreme = (size > _NORMAL[1]) | ((size > 0) & (size < _NORMAL[0])) | (log & (low < _NORMAL[0]))
    for faulty, fault in [(extreme, "are beyond the range of"), (narrow, "are too close together for")]:
        if faulty.any():
            return f"({low[faulty][0]}, {high[faulty][0]}) {fault} float32"
    return next(filter(None, map(loss_of_digits, low[(width == 0) & (size > LARGE)].tolist())), None)


def loss_in_values(values: np.ndarray) -> str | None:
    """Of an objective's float64 values at points all over the box."""
    values = values[np.isfinite(values)]
    if len(values) < 2 or np.ptp(values) == 0:
        return None
    if np.abs(values).max() < _VALUES[0] or np.abs(values).min() > _VALUES[1]:
        return f"is of size {np.abs(values).max():.2g}, which float32 cannot resolve"
    with np.errstate(over="ignore"):
        errors = np.abs(values - values.astype(np.float32))
    return _loss_of_spread(values, np.where(np.isfinite(errors), errors, 0), _RANGE_SHARE / 2)


def values_look_rounded(values: np.ndarray) -> bool:
    """Whether `loss_in_values` might object to the float64 values for which these float32 ones stand."""
    values = values[np.isfinite(values)].astype(float)
    if len(values) < 2:
        return True
    sizes = np.abs(values)
    return bool(
        sizes.max() < _VALUES[0]
        or sizes.min() > _VALUES[1]
        or EPS * sizes.max() > _RANGE_SHARE * np.ptp(values)
    )


def data_looks_rounded(value: Any) -> bool:
    """Whether `loss_in_data` might object to the 64-bit numbers for which these 32-bit ones stand."""
    if not _is_concrete_in_32_bits(value):
        return False
    array = _sample(value)
    size = _largest(array)
    if value.dtype.kind in "iu":  # one that has wrapped round is almost surely large
        return size > 1 / EPS
    if array.size == 1:
        return size > LARGE
    coarse = _loss_of_spread(array, EPS * np.abs(array), _DATA_SHARE)
    return bool(coarse or size > LARGE or _is_outside(size, _DATA))


def loss_in_rounded_data(value: Any) -> str | None:
    """Of an array in float32 that is so coarse that we object without having seen the original."""
    if not _is_concrete_in_32_bits(value) or value.dtype.kind != "f" or value.size < _SHORTEST_SERIES:
        return None
    array = _sample(value)
    return _loss_of_spread(array, EPS * np.abs(array) * (np.abs(array) > LARGE), _RUINOUS_SHARE)


def _loss_of_spread(array: np.ndarray, errors: np.ndarray, share: float) -> str | None:
    """A table may hold a series in each row or in each column, with an offset of its own."""
    long = [axis for axis, length in enumerate(array.shape) if length >= _SHORTEST_SERIES and array.ndim > 1]
    finite = np.isfinite(array)
    for axis in (None, *long):
        low, high, error = (
            np.ravel(reduce(part, axis, where=finite, initial=start))
            for reduce, part, start in [
                (np.min, array, np.inf),
                (np.max, array, -np.inf),
                (np.max, errors, 0),
            ]
        )
        with np.errstate(all="ignore"):
            spread = high - low
            coarse = (spread > _CONSTANT * np.abs(high)) & (error > share * spread)
        if coarse.any():
            near, by, error = (part[coarse][0] for part in (low, spread, error))
            return f"varies by {by:.3g} near {near:.9g}, where float32 rounds by up to {error:.2g}"
    return None


def _sample(value: Any) -> np.ndarray:
    """Evenly spaced rows, as real float64 numbers."""
    step = -(-np.size(value) // _SAMPLE)
    return np.asarray(value[::step] if step > 1 else value).real.astype(float)


def _largest(array: np.ndarray) -> float:
    return float(np.max(np.abs(array), where=np.isfinite(array), initial=0))


def _is_outside(size: float, limits: tuple[float, float]) -> bool:
    return 0 < size < limits[0] or limits[1] < size < np.inf


def _is_concrete(value: Any) -> bool:
    return (
        not isinstance(value, jax.core.Tracer)
        and not is_key(value)
        and getattr(value, "is_fully_addressable", True)
    )


def _is_concrete_in_32_bits(value: Any) -> bool:
    is_array = isinstance(value, np.ndarray | np.generic | jax.Array) and _is_concrete(value)
    return is_array and value.dtype in (np.float32, np.int32, np.complex64) and value.size > 0
