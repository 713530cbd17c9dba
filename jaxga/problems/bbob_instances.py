"""The random numbers behind BBOB's instances. They are COCO's, so results compare with its archive."""

import numpy as np

_MODULUS, _MULTIPLIER = 2**31 - 1, 16_807
_TABLE, _WARM_UP = 32, 8


def uniform(count: int, seed: int) -> np.ndarray:
    """Park and Miller's minimal standard generator, with the shuffle of Bays and Durham."""
    states = [max(seed, 1)]
    for _ in range(_WARM_UP + _TABLE + count):
        states.append(states[-1] * _MULTIPLIER % _MODULUS)
    table, drawn = states[_WARM_UP + _TABLE : _WARM_UP : -1], []
    last = table[0]
    for state in states[_WARM_UP + _TABLE + 1 :]:
        place = last // (_MODULUS // _TABLE + 2)
        last, table[place] = table[place], state
        drawn.append(last)
    return np.array(drawn) / _MODULUS


def normal(count: int, seed: int) -> np.ndarray:
    radii, angles = uniform(2 * count, seed).reshape(2, count)
    return np.sqrt(-2 * np.log(radii)) * np.cos(2 * np.pi * angles)


def rotation(dim: int, seed: int) -> np.ndarray:
    orthogonal, triangle = np.linalg.qr(normal(dim * dim, seed).reshape(dim, dim).T)
    return orthogonal * np.sign(np.diag(triangle))


def location(dim: int, seed: int) -> np.ndarray:
    """A point in [-4, 4] with no coordinate at 0."""
    point = 8 * np.floor(1e4 * uniform(dim, seed)) / 1e4 - 4
    return np.where(point == 0, -1e-5, point)


def lowest_value(seed: int) -> float:
    """Drawn from a Cauchy distribution, and rounded to hundredths."""
    ratio = normal(1, seed)[0] / normal(1, seed + 1)[0]
    return float(np.clip(np.floor(1e4 * ratio + 0.5) / 100, -1000, 1000))
