"""The tasks of networks.py. Each hides its gradient, and has a score in which lower is better."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Task(NamedTuple):
    loss: Callable[..., Any]  # of the weights and a key
    start: Callable[[int], Any]  # from a seed
    score: Callable[[Any], Any]
    evaluations: int
    steps: tuple[float, ...]  # the grid of step sizes that the peers try
    noise: str | None = None  # "shared" or "independent"


def layers(sizes, seed):
    random = np.random.default_rng(seed)
    return [
        {"w": jnp.float32(random.normal(size=(wide, high)) / wide**0.5), "b": jnp.zeros(high, np.float32)}
        for wide, high in itertools.pairwise(sizes)
    ]


def forward(weights, inputs):
    *hidden, last = jax.lax.stop_gradient(weights)
    for layer in hidden:
        inputs = jnp.tanh(inputs @ layer["w"] + layer["b"])
    return inputs @ last["w"] + last["b"]


def digits():
    """A 64-64-10 network on minibatches of 32. The score is minus the accuracy on held-out images, in %."""
    from sklearn.datasets import load_digits

    images, labels = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))
    images, labels, split = jnp.float32(images[order] / 16), jnp.int32(labels[order]), 1400

    def loss(weights, key):
        rows = jax.random.randint(key, (32,), 0, split)
        logs = jax.nn.log_softmax(forward(weights, images[rows]))
        return -jnp.mean(jnp.take_along_axis(logs, labels[rows, None], axis=1))

    def score(weights):
        return -100 * jnp.mean(jnp.argmax(forward(weights, images[split:]), axis=1) == labels[split:])

    return Task(loss, lambda seed: layers((64, 64, 10), seed), score, 20_000, (0.01, 0.03, 0.1), "shared")


def swing_up(hidden, evaluations, noise="independent"):
    """A pole that hangs from a cart, for 100 steps of 0.05 s. The score is minus the return out of 100."""
    cart, pole, length, friction, gravity, step, track = 0.5, 0.5, 0.6, 0.1, 9.82, 0.05, 2.4

    def loss(weights, key):
        def advance(carry, _):
            (place, speed, angle, spin), alive = carry
            sin, cos = jnp.sin(angle), jnp.cos(angle)
            push = 10 * jnp.tanh(forward(weights, jnp.stack([place, speed / 3, cos, sin, spin / 6]))[0])
            push -= friction * speed
            mass = 4 * (cart + pole) - 3 * pole * cos**2
            speed += (
                step * (-2 * pole * length * spin**2 * sin + 3 * pole * gravity * sin * cos + 4 * push) / mass
            )
            turning = (
                -3 * pole * length * spin**2 * sin * cos + 6 * (cart + pole) * gravity * sin + 6 * push * cos
            )
            spin = jnp.clip(spin + step * turning / (length * mass), -20, 20)
            place, angle = place + step * speed, angle + step * spin
            alive &= jnp.abs(place) < track
            reward = alive * (1 + jnp.cos(angle)) / 2 * jnp.cos(place / track * jnp.pi / 2)
            return (jnp.stack([place, speed, angle, spin]), alive), reward

        first = jnp.array([0, 0, jnp.pi, 0]) + 0.2 * jax.random.normal(
            key if noise else jax.random.key(1), (4,)
        )
        return -jnp.sum(jax.lax.scan(advance, (first, jnp.bool_(True)), length=100)[1])

    def score(weights):
        return jnp.mean(jax.vmap(loss, (None, 0))(weights, jax.random.split(jax.random.key(99), 256)))

    return Task(
        loss, lambda seed: layers((5, *hidden, 1), seed), score, evaluations, (0.01, 0.03, 0.1, 0.3), noise
    )


def smooth(name, size, evaluations):
    """The minimum is 0, at a random point within 3 of the start in each variable."""
    optimum = jnp.float32(np.random.default_rng(size).uniform(-3, 3, size))
    weights = jnp.float32(np.logspace(0, 6, size))

    def value(x):
        z = jax.lax.stop_gradient(x) - optimum
        if name == "rosenbrock":
            return jnp.sum(100 * (z[1:] - z[:-1] ** 2 - 2 * z[:-1]) ** 2 + z[:-1] ** 2)
        if name == "coupled":  # an ellipsoid whose axes are not those of the variables
            z = jnp.fft.rfft(z, norm="ortho")
            return jnp.sum(jnp.abs(z) ** 2 * jnp.logspace(0, 3, len(z)))
        return jnp.sum((weights if name == "ellipsoid" else 1) * z**2)

    return Task(
        lambda x, key: value(x), lambda seed: jnp.zeros(size), value, evaluations, (0.03, 0.1, 0.3, 1.0)
    )


TASKS = {
    "digits": digits,
    "swing-up-197": lambda: swing_up((28,), 20_000),
    "swing-up-4885": lambda: swing_up((66, 66), 10_000),
    "swing-up-50161": lambda: swing_up((220, 220), 10_000),
    "swing-up-197-fixed-start": lambda: swing_up((28,), 20_000, None),
    "swing-up-4885-fixed-start": lambda: swing_up((66, 66), 10_000, None),
    **{
        f"{name}-{size}": lambda name=name, size=size, cap=cap: smooth(name, size, cap)
        for name in ("sphere", "ellipsoid", "rosenbrock", "coupled")
        for size, cap in [(200, 20_000), (2_000, 20_000), (10_000, 50_000)]
    },
}
