"""Rank tests for methods that were measured on the same blocks, such as the same problems."""

import math

import numpy as np

# Up to these numbers of pairs, without and with ties, SciPy's test is exact too.
_MOST_EXACT, _MOST_EXACT_WITH_TIES = 50, 13


def ranks(values: np.ndarray) -> np.ndarray:
    """Along the last axis, from 1 for the lowest. Equal values share the mean of their ranks."""
    order = np.argsort(values, axis=-1)
    ordered, places = np.take_along_axis(values, order, -1), np.arange(1, values.shape[-1] + 1)
    is_first = np.insert(ordered[..., 1:] != ordered[..., :-1], 0, True, axis=-1)
    first = np.maximum.accumulate(np.where(is_first, places, 0), axis=-1)
    lasts = np.where(np.roll(is_first, -1, axis=-1), places, len(places))
    last = np.minimum.accumulate(lasts[..., ::-1], axis=-1)[..., ::-1]
    return np.take_along_axis((first + last) / 2, np.argsort(order, axis=-1), -1)


def friedman(scores: np.ndarray) -> float:
    """The p-value of Friedman's test that no column tends to be lower than another. Each row is a block."""
    centred = ranks(scores) - (scores.shape[1] + 1) / 2
    if not centred.any():
        return 1.0
    degrees = scores.shape[1] - 1
    return _chi_squared_tail(degrees * np.sum(centred.sum(axis=0) ** 2) / np.sum(centred**2), degrees)


def _chi_squared_tail(statistic: float, degrees: int) -> float:
    if (half := statistic / 2) == 0:
        return 1.0
    powers = np.arange(degrees // 2) + degrees % 2 / 2
    series = sum(math.exp(power * math.log(half) - half - math.lgamma(power + 1)) for power in powers)
    return min(series + degrees % 2 * math.erfc(math.sqrt(half)), 1.0)


def wilcoxon(differences: np.ndarray) -> float:
    """The two-sided p-value of the signed-rank test. Differences of zero are left out."""
    unequal = differences[differences != 0]
    if unequal.size == 0:
        return 1.0
    sizes = ranks(np.abs(unequal))
    lesser = min(sizes[unequal > 0].sum(), sizes[unequal < 0].sum())
    has_ties = len(np.unique(sizes)) < len(differences)
    if len(differences) > (_MOST_EXACT_WITH_TIES if has_ties else _MOST_EXACT):
        return math.erfc((sizes.sum() / 2 - lesser) / math.sqrt(np.sum(sizes**2) / 2))
    chances = np.ones(1)  # of each doubled sum of ranks, if every sign is tossed
    for doubled in (2 * sizes).astype(int):
        chances = (np.pad(chances, (0, doubled)) + np.pad(chances, (doubled, 0))) / 2
    return min(2 * float(chances[: int(2 * lesser) + 1].sum()), 1.0)


def signed_rank_sum(differences: np.ndarray) -> float:
    """Its sign is the direction of the difference that `wilcoxon` tests."""
    unequal = differences[differences != 0]
    return float(np.sign(unequal) @ ranks(np.abs(unequal))) if unequal.size else 0.0


def holm(p_values: np.ndarray) -> np.ndarray:
    """Corrected so that the chance of any false finding among them all stays below the level."""
    order = np.argsort(p_values)
    corrected = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(corrected, 1)[np.argsort(order)]
