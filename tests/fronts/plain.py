"""Slow, plain versions to check against."""

import numpy as np


def beats(values):
    """Whether row i dominates row j."""
    values = np.asarray(values)
    return (values[:, None] <= values).all(axis=2) & (values[:, None] < values).any(axis=2)


def front_of(values):
    """The distinct rows that none dominates, in order."""
    values = np.unique(values, axis=0)
    return values[~beats(values).any(axis=0)]


def uncovered(found, truth):
    """In shares of the true range, how far the found points must move to dominate every true one."""
    return ((np.asarray(found)[:, None] - truth) / np.ptp(truth, axis=0)).max(axis=2).min(axis=0).max()


def distances(found, truth):
    """In shares of the true range: how far the worst point is behind, and the widest miss of a true one."""
    apart = (np.asarray(found)[:, None] - truth) / np.ptp(truth, axis=0)
    return apart.min(axis=2).max(), np.linalg.norm(apart, axis=2).min(axis=0).max()
