import collections
import ctypes
import dataclasses
import enum
import functools
import json
import os
import subprocess
import sys
import threading
import types
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

from jaxga.checkpoints.contents import Contents

Side = enum.Enum("Side", "LEFT RIGHT")


@dataclasses.dataclass(slots=True)
class Settings:
    target: float


def linked(value):
    node = types.SimpleNamespace(value=value, lock=threading.Lock())
    node.next = node
    return node


KINDS = {
    "dataclass": Settings,
    "path": lambda n: Path(f"data/{n}.csv"),
    "bytes": bytes,
    "key of a dict": lambda n: {Side(n): 0, "other": 1},
    "set": lambda n: {"one", "two", "three", n},
    "queue": lambda n: collections.deque([n]),
    "decimal": Decimal,
    "large number": lambda n: 2**70 + n,
    "array of text": lambda n: np.array([str(n)]),
    "array of objects": lambda n: np.array([Settings(n)]),
    "mask": lambda n: np.ma.masked_equal([1, 2], n),
    "JAX key": jax.random.key,
    "text in a table": lambda n: pd.DataFrame({"name": [str(n)], "size": [1.0]}),
    "a table's heading": lambda n: pd.DataFrame({str(n): [1.0]}),
    "closure": lambda n: lambda x: x + n,
    "lambda": lambda n: (lambda x: x + 1) if n == 1 else (lambda x: x - 1),
    "partial": lambda n: functools.partial(max, n),
    "jitted": lambda n: jax.jit(lambda x: x + n),
    "method": lambda n: Settings(n).__eq__,
    "beside an address": lambda n: [ctypes.pointer(ctypes.c_int()), ctypes.pythonapi, n],
    "cycle beside a lock": linked,
}


def checksum(value):
    return Contents().checksum(value).hex()


@pytest.mark.parametrize("kind", KINDS)
def test_equal_objects_agree_and_others_differ(kind):
    assert checksum(KINDS[kind](1)) == checksum(KINDS[kind](1)) != checksum(KINDS[kind](2))


def test_machinery_counts_by_its_type():
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(2) as second:
        assert checksum([first, np.random.default_rng()]) == checksum([second, np.random.default_rng()])


def test_a_very_long_chain_is_no_obstacle():
    def chain(first):
        return first, functools.reduce(lambda rest, n: types.SimpleNamespace(rest=rest), range(5000), None)

    assert checksum(chain(1)) == checksum(chain(1)) != checksum(chain(2))


def checksums():
    return {kind: checksum(make(1)) for kind, make in KINDS.items()}


def test_another_process_gets_the_same():
    printed = subprocess.check_output([sys.executable, __file__], env=os.environ | {"PYTHONHASHSEED": "7"})
    assert json.loads(printed) == checksums()


if __name__ == "__main__":
    print(json.dumps(checksums()))
