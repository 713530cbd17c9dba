"""Aim a throw through a slow simulator, whose calls run side by side on a pool of processes."""

import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jaxga


def distance_thrown(angle, drag):
    """Follow a ball thrown at 30 m/s, in steps of a millisecond, until it lands."""
    x, y, vx, vy = 0.0, 0.0, 30 * math.cos(math.radians(angle)), 30 * math.sin(math.radians(angle))
    while y >= 0:
        slowing = 1 - 1e-3 * drag * math.hypot(vx, vy)
        vx, vy = vx * slowing, vy * slowing - 1e-3 * 9.81
        x, y = x + 1e-3 * vx, y + 1e-3 * vy
    return x - y * vx / vy


if __name__ == "__main__":  # the workers import this file, and must not start searches of their own
    # JAX has threads, so a forked worker could hang.
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        simulator = jaxga.host(distance_thrown, executor=pool, timeout=60)
        result = jaxga.maximize(
            simulator, jaxga.Real(1, 89), args=(0.02,), max_evaluations=300, max_seconds=600
        )
    print(f"An angle of {result.x:.1f}° throws the ball {result.fun:.2f} m.")
