"""Tune a NumPy kernel regression over a choice of kernel, a count of features and two log-scaled numbers."""

import numpy as np

import jaxga

rng = np.random.default_rng(0)
inputs = rng.uniform(-2, 2, (120, 6))  # only the first two columns matter
outputs = np.sin(2 * inputs[:, 0]) * np.cos(inputs[:, 1]) + rng.normal(0, 0.05, 120)

KERNELS = {
    "gaussian": lambda distance: np.exp(-(distance**2)),
    "laplace": lambda distance: np.exp(-distance),
    "box": lambda distance: 1.0 * (distance < 1),
}


def validation_error(p):
    features = inputs[:, : p["features"]] / p["length"]
    gram = KERNELS[p["kernel"]](np.linalg.norm(features[:, None] - features[:80], axis=-1))
    weights = np.linalg.solve(gram[:80] + p["ridge"] * np.eye(80), outputs[:80])
    return np.sqrt(np.mean((gram[80:] @ weights - outputs[80:]) ** 2))


space = {
    "kernel": jaxga.Categorical(list(KERNELS)),
    "features": jaxga.Integer(1, 6),
    "length": jaxga.Real(0.1, 10, log=True),
    "ridge": jaxga.Real(1e-6, 10, log=True),
}
result = jaxga.minimize(jaxga.host(validation_error), space, max_evaluations=1000)
print(result)
