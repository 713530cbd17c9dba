"""A host function's answers, so that a search which comes back to a point does not pay for it again."""

import collections
import hashlib
from typing import Any

import jax
import numpy as np

MOST_BYTES = 2**27
_BYTES_PER_ENTRY = 200  # what Python adds to the numbers
_NAME_BYTES = 16


class Memo:
    """Each run has answers of its own, so that its counts do not depend on the others.

    An answer is stamped with the run's count of evaluations, and is known only to later counts. So a step
    that is taken twice, as after a checkpoint, counts the same both times. The least recently used go first.
    """

    def __init__(self) -> None:
        self._runs: collections.OrderedDict[bytes, collections.OrderedDict[bytes, bytes]]
        self._runs, self._bytes = collections.OrderedDict(), 0

    @staticmethod
    def names(arrays: Any, salt: bytes = b"") -> list[bytes]:
        """A checksum for each row of a pytree of arrays."""
        rows = np.concatenate([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(arrays)], axis=1)
        return [hashlib.blake2b(salt + row.tobytes(), digest_size=_NAME_BYTES).digest() for row in rows]

    @staticmethod
    def runs(seeds: np.ndarray, data_sets: np.ndarray | None, salt: bytes = b"") -> list[bytes]:
        return Memo.names((seeds, data_sets), salt)

    def begin(self, run: bytes) -> None:
        """The run starts afresh, and the function may have changed."""
        self._bytes -= sum(map(_size, self._runs.pop(run, {}).values()))

    def recall(self, run: bytes, count: int, point: bytes) -> np.ndarray | None:
        """The point's numbers, if the run has paid for them."""
        entry = self._runs.get(run, {}).get(point)  # type: ignore[call-overload]
        if entry is None or (numbers := np.frombuffer(entry))[0] >= count:
            return None
        self._runs[run].move_to_end(point)
        return numbers[1:]

    def record(self, run: bytes, count: int, point: bytes, numbers: np.ndarray) -> None:
        self._put(run, point, np.float64(count).tobytes() + numbers.tobytes())

    def _put(self, run: bytes, point: bytes, entry: bytes) -> None:
        entries = self._runs.setdefault(run, collections.OrderedDict())
        self._runs.move_to_end(run)
        self._bytes += _size(entry) - (_size(entries[point]) if point in entries else 0)
        entries[point] = entry
        while self._bytes > MOST_BYTES:
            oldest = next(iter(self._runs.values()))
            self._bytes -= _size(oldest.popitem(last=False)[1])
            if not oldest:
                self._runs.popitem(last=False)

    def arrays(self, runs: list[bytes] | None = None) -> dict[str, np.ndarray]:
        """Of some runs or of all, for a checkpoint, which may ask while the search goes on."""
        rows = [
            (run + point, entry)
            for run in (list(self._runs) if runs is None else runs)
            for point, entry in list(self._runs.get(run, collections.OrderedDict()).items())
        ]
        return {
            "names": np.frombuffer(b"".join(name for name, _ in rows), np.uint8),
            "lengths": np.array([len(entry) for _, entry in rows], np.int32),
            "entries": np.frombuffer(b"".join(entry for _, entry in rows), np.uint8),
        }

    def inherit(self, names: np.ndarray, lengths: np.ndarray, entries: Any) -> None:
        pieces = np.split(entries, np.cumsum(lengths))
        for (run, point), entry in zip(names.reshape(-1, 2, _NAME_BYTES), pieces, strict=False):
            self._put(run.tobytes(), point.tobytes(), entry.tobytes())


def _size(entry: bytes) -> int:
    return len(entry) + _BYTES_PER_ENTRY
