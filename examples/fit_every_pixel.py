"""Fit a damped oscillation to every pixel of a synthetic image, and draw the maps in fit_every_pixel.png."""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxga

SIDE = 20
t = np.linspace(0, 4, 40)


def model(p):
    return p["amplitude"] * jnp.exp(-p["damping"] * t) * jnp.sin(p["frequency"] * t)


def residuals(p, recording):
    return model(p) - recording


rows, columns = np.mgrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j].reshape(2, -1)
truth = {
    "amplitude": 1 + 2 * np.exp(-3 * (rows**2 + columns**2)),
    "damping": np.where(np.hypot(rows - 0.3, columns + 0.3) < 0.45, 0.9, 0.2),
    "frequency": 10 + 7 * np.sin(2 * rows + columns),
}
recordings = np.array(jax.vmap(model)(truth)) + np.random.default_rng(0).normal(0, 0.05, (SIDE**2, len(t)))
recordings[30] = np.nan  # a dead pixel fails alone

bounds = {"amplitude": jaxga.Real(0.1, 5), "damping": jaxga.Real(0, 2), "frequency": jaxga.Real(1, 20)}
result = jaxga.least_squares(residuals, bounds, args=(recordings,), in_axes=0, progress=True)
print(result.message)

figure = Figure(figsize=(10, 5.6), layout="constrained")
for name, panels in zip(bounds, figure.subplots(2, 3).T, strict=True):
    maps = {name: result.x[name], f"standard error of the {name}": result.fit.stderr[name]}
    for axes, (title, values) in zip(panels, maps.items(), strict=True):
        figure.colorbar(axes.imshow(np.where(result.success, values, np.nan).reshape(SIDE, SIDE)))
        axes.set(title=title, xticks=[], yticks=[])
figure.savefig("fit_every_pixel.png", dpi=110)
