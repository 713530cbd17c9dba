"""The answers of host functions since the last whole generation, so that none is paid for twice."""

import collections
import hashlib
from typing import Any

import jax
import numpy as np

from jaxga.checkpoints.saver import Saver

_NAME_BYTES = 16


class Journal:
    """A resumed search asks for the same points again, and gets each recorded answer once.

    An answer is a row of numbers, which are stored one after another under its name.
    """

    def __init__(self, saver: Saver) -> None:
        self._saver = saver
        self._recent: list[tuple[bytes, float]] = []
        self._inherited: dict[bytes, list[float]] = collections.defaultdict(list)

    @staticmethod
    def names(role: str, inputs: Any) -> np.ndarray:
        """A checksum for each row of a pytree of arrays."""
        columns = [np.reshape(leaf, (len(leaf), -1)).astype(float) for leaf in jax.tree.leaves(inputs)]
        rows = (role.encode() + row.tobytes() for row in np.concatenate(columns, axis=1))
        return np.array([hashlib.blake2b(row, digest_size=_NAME_BYTES).digest() for row in rows], object)

    def recall(self, names: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Fill in the values that an earlier process recorded, and mark their rows."""
        known, count = np.zeros(len(names), bool), values.shape[1]
        with self._saver.lock:
            for row, name in enumerate(names):
                if len(stored := self._inherited.get(name, [])) >= count:
                    known[row], values[row], self._inherited[name] = True, stored[:count], stored[count:]
                    self._recent.extend((name, number) for number in values[row])
        return known

    def record(self, names: np.ndarray, values: np.ndarray) -> None:
        with self._saver.lock:
            self._recent.extend(zip(np.repeat(names, values.shape[1]), values.ravel(), strict=True))
        self._saver.soon()

    def settle(self) -> None:
        """Forget the answers that the search's state now includes."""
        self._recent = []

    def arrays(self) -> dict[str, np.ndarray]:
        entries = self._recent + [(name, x) for name, values in self._inherited.items() for x in values]
        names = np.frombuffer(b"".join(name for name, _ in entries), np.uint8).reshape(-1, _NAME_BYTES)
        return {"journal.names": names, "journal.values": np.array([value for _, value in entries], float)}

    def inherit(self, arrays: dict[str, np.ndarray]) -> None:
        names, values = arrays.get("journal.names", ()), arrays.get("journal.values", ())
        for name, value in zip(names, values, strict=True):
            self._inherited[name.tobytes()].append(value)
