"""A host function's residuals, whose number a compiled program cannot know."""

from typing import Any

import numpy as np

from jaxga.core.function import ResidualSums
from jaxga.objectives.answers import AnswerReader, AnswerStore, PointBlock, is_answered
from jaxga.objectives.fit_options import FitOptions, first_nan
from jaxga.objectives.host import read_residuals

GAP_COLUMNS, SUM_COLUMNS = 2, len(ResidualSums._fields)


class ResidualReader(AnswerReader):
    """A point's row has its sum of squares, and last the number of missing residuals and the first NaN.

    If the terms are wanted, the number of residuals and their stand-ins lie between; and after those, for a
    block that is examined, its `ResidualSums`.
    """

    def __init__(
        self,
        fit: FitOptions,
        block: PointBlock,
        values: np.ndarray,
        flags: np.ndarray,
        journal: AnswerStore | None,
    ) -> None:
        end = values.shape[1] - GAP_COLUMNS - SUM_COLUMNS * (block.examined is not None)
        super().__init__("residuals", block, values[:, : min(end, 2)], flags, journal, None)
        self._stand_ins, self._sums = values[:, 2:end], values[:, end:-GAP_COLUMNS]
        self._gaps, self._fit, self._whole = values[:, -GAP_COLUMNS:], fit, end > 1
        self._gaps[:] = 0, -1
        self._vectors: dict[int, np.ndarray] = {}  # with zeros for the missing ones, and before any loss

    @np.errstate(all="ignore")
    def finish(self) -> None:
        for lane in np.unique(self.block.lanes) if self._whole else ():
            places = np.flatnonzero((self.block.lanes == lane) & is_answered(self.flags))
            vectors = [self._vectors[place] for place in places.tolist()]
            if self.block.examined is None:
                vectors = list(map(self._fit.softened, vectors))
            elif vectors:
                # A call that has failed as a whole may have given a lone NaN.
                first = vectors[0]
                rows = np.array([each if len(each) == len(first) else np.nan * first for each in vectors])
                self._sums[places[0]] = self._fit.sums(first, np.any(rows != 0, axis=0))
                vectors = list(self._fit.linearised(rows))
            self._stand_ins[places, : len(places)] = in_own_basis(vectors)

    def entry(self, place: int) -> np.ndarray:
        return np.concatenate([self.values[place, :1], self._gaps[place], self._vectors.get(place, ())])

    def restore(self, place: int, entry: np.ndarray) -> bool:
        # An entry of an older checkpoint has only the sum.
        gaps, vector = entry[1 : 1 + GAP_COLUMNS], entry[1 + GAP_COLUMNS :]
        self.values[place, 0], self._gaps[place, : len(gaps)] = entry[0], gaps
        if self._whole:
            self.values[place, 1], self._vectors[place] = len(vector), vector
        return len(vector) > 0 or not self._whole

    @np.errstate(all="ignore")
    def _read(self, output: Any, rows: Any, places: Any) -> None:
        residuals, masked = read_residuals(output, rows)
        if np.isnan(residuals).any():
            residuals, self._gaps[places, 0] = self._fit.without_missing(residuals, masked)
            self._gaps[places, 1] = first_nan(residuals)
        self.values[places, 0] = np.square(self._fit.softened(residuals)).sum(axis=-1)
        if self._whole:
            self.values[places, 1] = residuals.shape[-1]
            self._vectors.update(zip(np.ravel(places), np.atleast_2d(residuals), strict=True))

    def _recall(self, journal: AnswerStore) -> np.ndarray:
        known = super()._recall(journal)
        inputs = self.block.points, self.block.data_sets
        self._gap_names = journal.names("gaps", inputs)
        journal.recall(self._gap_names, self._gaps)
        if self._whole:
            self._vector_names = journal.names("each residual", inputs)
            for place in np.flatnonzero(known).tolist():
                self._vectors[place] = np.zeros(int(self.values[place, 1]))
                known[place] = journal.recall(self._vector_names[[place]], self._vectors[place][None])[0]
        return known

    def _record(self, journal: AnswerStore, places: np.ndarray) -> None:
        super()._record(journal, places)
        if len(gapped := places[np.any(self._gaps[places] != (0, -1), axis=1)]):
            journal.record(self._gap_names[gapped], self._gaps[gapped])
        if self._whole:
            journal.record(self._vector_names[places], np.array([self._vectors[place] for place in places]))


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
