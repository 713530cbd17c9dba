"""Three constrained designs, in the forms of Cagnina, Esquivel and Coello Coello (2008).

Each solution lies a hair inside its active constraints, so that it is feasible in float64.
"""

from math import pi, sqrt

import jax.numpy as jnp
from jax import Array

from jaxga.problems.recipe import fixed

PLATE = 0.0625  # inch; the vessel's walls are whole multiples of it


def vessel_cost(x: Array) -> Array:
    shell, head, radius, length = PLATE * x[0], PLATE * x[1], x[2], x[3]
    material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    return material + 3.1661 * shell**2 * length + 19.84 * shell**2 * radius


def vessel_constraints(x: Array) -> Array:
    shell, head, radius, length = PLATE * x[0], PLATE * x[1], x[2], x[3]
    volume = pi * radius**2 * length + 4 / 3 * pi * radius**3
    return jnp.stack([0.0193 * radius - shell, 0.00954 * radius - head, 1_296_000 - volume, length - 240])


def beam_cost(x: Array) -> Array:
    weld, seam, height, width = x
    return 1.10471 * weld**2 * seam + 0.04811 * height * width * (14 + seam)


def beam_constraints(x: Array) -> Array:
    weld, seam, height, width = x
    load, span, young, rigidity = 6000.0, 14.0, 30e6, 12e6  # lb, inch, psi, psi

    throat = sqrt(2) * weld * seam
    arm = jnp.hypot(seam, weld + height) / 2
    polar_moment = 2 * throat * (seam**2 / 12 + (weld + height) ** 2 / 4)
    direct, torsional = load / throat, load * (span + seam / 2) * arm / polar_moment
    shear = jnp.sqrt(direct**2 + direct * torsional * seam / arm + torsional**2)

    bending = 6 * load * span / (width * height**2)
    deflection = 4 * load * span**3 / (young * height**3 * width)
    buckling = 4.013 * young * height * width**3 / (6 * span**2)
    buckling *= 1 - height / (2 * span) * sqrt(young / (4 * rigidity))
    return jnp.stack(
        [
            shear - 13_600,
            bending - 30_000,
            weld - width,
            0.10471 * weld**2 + 0.04811 * height * width * (14 + seam) - 5,
            0.125 - weld,
            deflection - 0.25,
            load - buckling,
        ]
    )


def spring_weight(x: Array) -> Array:
    wire, coil, turns = x
    return (turns + 2) * coil * wire**2


def spring_constraints(x: Array) -> Array:
    wire, coil, turns = x
    deflection = coil**3 * turns / (71_785 * wire**4)
    shear = (4 * coil**2 - wire * coil) / (12_566 * wire**3 * (coil - wire)) + 1 / (5108 * wire**2)
    surge = 140.45 * wire / (coil**2 * turns)
    return jnp.stack([1 - deflection, shear - 1, 1 - surge, (wire + coil) / 1.5 - 1])


SUITE = {
    "pressure-vessel": fixed(
        "Pressure vessel with discrete thicknesses (Cagnina et al. 2008)",
        vessel_cost,
        [(1, 99), (1, 99), (10, 200), (10, 200)],
        [13, 7, 42.09844559585, 176.6365958426],
        6059.714335048436,
        constraints=vessel_constraints,
        integer=[True, True, False, False],
        wall=1e5,
    ),
    "welded-beam": fixed(
        "Welded beam with seven constraints (Cagnina et al. 2008)",
        beam_cost,
        [(0.1, 2), (0.1, 10), (0.1, 10), (0.1, 2)],
        [0.20572963978587, 3.4704886656403, 9.0366239103667, 0.20572963978629],
        1.724852308597364,
        constraints=beam_constraints,
        wall=50,
    ),
    "tension-spring": fixed(
        "Tension/compression spring (Cagnina et al. 2008)",
        spring_weight,
        [(0.05, 2), (0.25, 1.3), (2, 15)],
        [0.051689061082911, 0.35671773980139, 11.288965751647],
        0.012665232788319,
        constraints=spring_constraints,
        wall=10,
    ),
}
