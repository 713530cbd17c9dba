"""Objectives for worker processes, which can import this module. It is light, so that they start quickly."""

import ctypes
import os
import signal
import subprocess
import sys
import time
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
