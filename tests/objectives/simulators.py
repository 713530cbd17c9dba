"""Objectives for worker processes, which can import this module. It is light, so that they start quickly."""

import ctypes
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path


def bowl(x, *unused):
    return float(((x - 1) ** 2).sum())


def _is_first(folder):
    try:
        Path(folder, "struck").touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


def killed_once(x, folder):
    if _is_first(folder):
        os.kill(os.getpid(), signal.SIGKILL)
    return bowl(x)


def crashing_at_the_edge(x):
    return os._exit(1) if x[0] == 5 else bowl(x)


def always_crashing(x):
    os._exit(1)


def hanging_at_the_edge(x):
    if x[0] == 5:
        time.sleep(600)
    return bowl(x)


def holding_the_gil_at_the_edge(x):
    if x[0] == 5:
        ctypes.PyDLL(None).sleep(600)
    return bowl(x)


def leaving_a_child(file):
    child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
    Path(file).write_text(str(child.pid))
    child.wait()


def frozen_at_the_edge(x):
    if x[0] == 5:
        os.kill(os.getpid(), signal.SIGSTOP)
    return bowl(x)


def frozen_once(x, folder):
    if _is_first(folder):
        os.kill(os.getpid(), signal.SIGSTOP)
    return bowl(x)


class SolverError(Exception):
    """It cannot be unpickled, since its arguments are not its `args`."""

    def __init__(self, code, text):
        super().__init__(f"{code}: {text}")
        self.code = code


def raising(x, kind):
    class Local(Exception):
        pass

    if kind == "returned":
        return SolverError(7, "inverted mesh")
    error = {"local": Local, "pool": BrokenProcessPool}.get(kind, lambda text: SolverError(7, text))(
        "inverted mesh"
    )
    if kind == "lock":
        error.lock = threading.Lock()
    raise error


def raising_while_another_works(x, folder):
    """The first call is slow, and the second raises. Each that returns leaves a file."""
    if _is_first(folder):
        time.sleep(2)
    elif _is_first(Path(folder, "second")):
        raise KeyError("inverted mesh")
    else:
        time.sleep(1)
    Path(folder, f"{x[0]}.answer").touch()
    return bowl(x)
