"""Fit a damped oscillation to each of 32 recordings at once with vmap. Its frequency has many false fits."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxga

t = jnp.linspace(0, 4, 60)


def model(p):
    return p["amplitude"] * jnp.exp(-p["damping"] * t) * jnp.sin(p["frequency"] * t)


def fit(key, recording):
    bounds = {"amplitude": jaxga.Real(0.1, 5), "damping": jaxga.Real(0, 2), "frequency": jaxga.Real(1, 20)}
    return jaxga.minimize(lambda p: jnp.mean((model(p) - recording) ** 2), bounds, key)


rng = np.random.default_rng(0)
truth = {
    "amplitude": rng.uniform(1, 3, 32),
    "damping": rng.uniform(0.1, 0.8, 32),
    "frequency": rng.uniform(2, 18, 32),
}
recordings = jax.vmap(model)(truth) + rng.normal(0, 0.05, (32, len(t)))

result = jax.jit(jax.vmap(fit))(jax.random.split(jax.random.key(0), 32), recordings)
print(result.message)
print(f"The largest error in a frequency is {jnp.max(abs(result.x['frequency'] - truth['frequency'])):.3f}.")
