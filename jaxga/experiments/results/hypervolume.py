"""The hypervolume of a front: the size of the region that it dominates, up to a reference point."""

import functools

import numpy as np

_SAMPLES = 2**14


def hypervolume(points: np.ndarray, reference: np.ndarray) -> float:
    """Exact in up to three objectives. In more it is sampled, with a standard error below 0.4% of the box."""
    points = points[np.all(points < reference, axis=1)]
    if len(points) == 0:
        return 0.0
    if len(reference) > 3:
        return _sampled(points, reference)
    points = points[np.argsort(points[:, 0])]
    widths = np.diff(points[:, 0], append=reference[0])
    if len(reference) == 2:
        return float(widths @ (reference[1] - np.minimum.accumulate(points[:, 1])))
    levels = np.sort(points[:, 2])
    slices = np.where(points[:, 2] <= levels[:, None], points[:, 1], reference[1])
    areas = (reference[1] - np.minimum.accumulate(slices, axis=1)) @ widths
    return float(areas @ np.diff(levels, append=reference[2]))


def _sampled(points: np.ndarray, reference: np.ndarray) -> float:
    lowest = points.min(axis=0)
    samples = lowest[:, None] + (reference - lowest)[:, None] * _unit_samples(len(reference))
    dominated = np.zeros(_SAMPLES, bool)
    for point in points:
        dominated |= np.all(point[:, None] <= samples, axis=0)
    return float(dominated.mean() * np.prod(reference - lowest))


@functools.cache
def _unit_samples(objectives: int) -> np.ndarray:
    return np.random.default_rng(0).random((objectives, _SAMPLES))


def corners(points: np.ndarray) -> np.ndarray:
    """The best and the worst value of each objective among the points that no other dominates."""
    worst = []
    for objective in range(points.shape[1]):
        while True:
            extreme = points[np.argmax(points[:, objective])]
            better = points[np.all(points <= extreme, axis=1) & np.any(points < extreme, axis=1)]
            if len(better) == 0:
                break
            best = better[np.argmin(better.sum(axis=1))]
            points = points[~(np.all(best <= points, axis=1) & np.any(best < points, axis=1))]
        worst.append(extreme[objective])
    return np.array([points.min(axis=0), worst])
