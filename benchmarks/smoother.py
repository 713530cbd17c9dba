"""Time the paper's largest fit, 3,125 points in 5-D, compilation included: python benchmarks/smoother.py"""

import itertools
import time

import jax
import numpy as np

from jaxga import smoother


def main() -> None:
    x = np.array(list(itertools.product(np.linspace(-2, 2, 5), repeat=5)))
    noise = np.random.default_rng(0).uniform(-0.1, 0.1, len(x))
    y = (10 + np.sin(x).sum(axis=1) + x[:, 0] * x[:, 1]) * (1 + noise)
    start = time.perf_counter()
    fitted = jax.block_until_ready(smoother.fit(x, y))
    seconds = time.perf_counter() - start
    print(f"{len(x):,} points in 5-D: {seconds:.1f} s on {jax.default_backend()}, JAX {jax.__version__}")
    print(f"lambda {fitted.lam:.3g}, Adf {fitted.adf:.1f}")


if __name__ == "__main__":
    main()
