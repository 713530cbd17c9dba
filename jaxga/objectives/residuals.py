"""A host function's residuals, whose number a compiled program cannot know."""

import numpy as np


def in_own_basis(vectors: list[np.ndarray]) -> np.ndarray:
    """A square matrix whose rows have the same products with one another as the vectors have.

    Least squares needs no more. A vector that is not finite gives a row of NaN.
    """
    finite = np.array([np.isfinite(vector).all() for vector in vectors], bool)
    kept = [vector for vector, usable in zip(vectors, finite, strict=True) if usable]
    if len(lengths := sorted({len(vector) for vector in kept})) > 1:
        raise ValueError(f"residuals must be as many at every point, got {lengths[0]} and {lengths[-1]}")
    rows = np.where(finite[:, None], np.zeros(len(vectors)), np.nan)
    if kept:
        # Differences are factored, so that the small ones between close points keep their digits.
        with np.errstate(all="ignore"):
            columns = np.transpose([kept[0], *(vector - kept[0] for vector in kept[1:])])
            factor = np.transpose(np.linalg.qr(columns, "r"))
            factor[1:] += factor[0]
        rows[finite, : factor.shape[1]] = factor
    return rows
