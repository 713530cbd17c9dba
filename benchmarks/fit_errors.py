"""How often a fit's 95% intervals cover the truth, beside `curve_fit`'s on clean data from the truth."""

import argparse
import dataclasses
import time
import warnings
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.optimize import curve_fit

import jaxga

TIMES = np.linspace(0, 4, 60)
DOSES = np.array([0, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100]).repeat(2)
DAYS = 2460000.4 + np.linspace(0, 0.3, 60)


# The parameters lie along the first axis, so that a host function can take a block of points.
def decay(p, t, xp):
    return p[0] * xp.exp(-p[1] * t) + p[2]


def hill(p, dose, xp):
    return p[0] / (1 + (dose / p[1]) ** p[2])


def transit(p, day, xp):
    return 1 - p[0] * xp.exp(-0.5 * ((day - p[1]) / p[2]) ** 2)


def ringing(p, t, xp):
    return p[0] * xp.exp((1j * p[1] - p[2]) * t)


def in_float32(p, t, xp):
    return decay(p.astype(np.float32), t.astype(np.float32), xp)


def in_six_digits(p, t, xp):
    values = decay(p, t, xp)
    unit = 10.0 ** (np.floor(np.log10(np.abs(values) + 1e-300)) - 5)
    return np.round(values / unit) * unit


@dataclasses.dataclass
class Case:
    """`flaw` is what is wrong with the data: "padding", "nan", "masked" or "outliers"."""

    model: Callable = decay
    truth: tuple = (3, 1.2, 0.4)
    box: tuple = ((0, 10), (0, 5), (-2, 2))
    inputs: np.ndarray = dataclasses.field(default_factory=TIMES.copy)
    noise: float = 0.05
    host: bool = False
    flaw: str | None = None
    options: dict = dataclasses.field(default_factory=dict)


JULIAN = {"truth": (0.02, 2460000.55, 0.03), "box": ((0, 0.1), (2460000.5, 2460000.6), (0.01, 0.1))}
WIDE = {"truth": (3, 0.008, 0.4), "box": ((0, 1e6), (0, 1e6), (-2, 2)), "inputs": 150 * TIMES}
CASES = {
    "plain": Case(),
    "box 1e6 too wide, host": Case(
        **WIDE, host=True, options={"x0": [2, 0.01, 0], "stop": jaxga.stop.Generations(60)}
    ),
    "box of 1e9": Case(box=((0, 1e9), (0, 5), (-2, 2))),
    "float32 model, host": Case(in_float32, host=True),
    "six digits, host": Case(in_six_digits, host=True),
    "Julian day": Case(transit, **JULIAN, inputs=DAYS, noise=0.001),
    "Julian day, host": Case(transit, **JULIAN, inputs=DAYS, noise=0.001, host=True),
    "zero dose": Case(hill, (100, 1.5, 0.8), ((0, 200), (0.01, 100), (0.1, 5)), DOSES, 2),
    "padding": Case(flaw="padding"),
    "padding, host": Case(flaw="padding", host=True),
    "NaN": Case(flaw="nan", options={"nan_policy": "omit"}),
    "NaN, host": Case(flaw="nan", host=True, options={"nan_policy": "omit"}),
    "masked": Case(flaw="masked"),
    "complex": Case(ringing, (2, 7, 0.5), ((0, 5), (-20, 20), (0, 3))),
    "absolute_sigma": Case(options={"absolute_sigma": True}),
    **{
        f"outliers, {loss}": Case(flaw="outliers", options={"loss": loss, "f_scale": 2})
        for loss in ("soft_l1", "huber", "cauchy", "arctan")
    },
    "outliers, huber, host": Case(flaw="outliers", host=True, options={"loss": "huber", "f_scale": 2}),
    "outliers, huber, absolute_sigma": Case(
        flaw="outliers", options={"loss": "huber", "f_scale": 2, "absolute_sigma": True}
    ),
}


def simulate(case, count, rng):
    """The clean data, the data as the fit gets it with its weights, and which points are sound."""
    exact = case.model(np.array(case.truth, float), case.inputs, np)
    shape = (count, len(exact))
    noise = rng.normal(size=shape) + (1j * rng.normal(size=shape) if np.iscomplexobj(exact) else 0)
    clean = exact + case.noise * noise
    data, weights = clean, np.full(shape, 1 / case.noise)
    sound = rng.random(shape) < (1 if case.flaw is None else 0.9 if case.flaw == "outliers" else 0.5)
    if case.flaw == "padding":
        weights *= sound
    elif case.flaw == "nan":
        data = np.where(sound, clean, np.nan)
    elif case.flaw == "masked":
        data = np.ma.masked_array(clean + 99 * ~sound, ~sound)
    elif case.flaw == "outliers":
        data = clean + ~sound * rng.normal(0, 20 * case.noise, shape)
    return clean, data, weights, sound


def ours(case, data, weights):
    def on_device(p, inputs, y, weight):
        return weight * (case.model(p, inputs, jnp) - y)

    def on_host(points, inputs, y, weight):
        return weight * (case.model(points.T[..., None], inputs, np) - y)

    fun = jaxga.host(on_host, vectorized=True) if case.host else on_device
    args = (case.inputs, data, weights)
    return jaxga.least_squares(fun, case.box, args=args, in_axes=(None, 0, 0), **case.options)


def scipys(case, y, sound):
    """The parameters, their errors and the degrees of freedom. The parameters are offsets from the truth."""
    model = decay if case.model in (in_float32, in_six_digits) else case.model
    truth, inputs = np.array(case.truth, float), case.inputs[sound]
    units = np.minimum(truth, np.ptp(case.box, axis=1))

    def real(values):
        return np.r_[values.real, values.imag] if np.iscomplexobj(values) else values

    y = real(y[sound])
    with warnings.catch_warnings(action="ignore"):
        found, covariance = curve_fit(
            lambda _, *p: real(model(truth + units * (np.array(p) - 1), inputs, np)),
            None,
            y,
            np.ones(3),
            epsfcn=1e-10,
        )
    return truth + units * (found - 1), units * np.sqrt(np.diag(covariance)), len(y) - 3


def coverage(case, x, stderr, dof):
    reach = stats.t.ppf(0.975, np.asarray(dof))[:, None]
    if case.options.get("absolute_sigma"):
        reach = stats.norm.ppf(0.975)
    covered = np.isfinite(stderr) & (np.abs(np.asarray(x, float) - case.truth) <= reach * stderr)
    return ", ".join(f"{100 * share:.1f}" for share in np.mean(np.asarray(covered), axis=0))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=1000)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES), metavar="CASE")
    options = parser.parse_args()
    print("| Case | Covered, % for each parameter | `curve_fit`, clean | Succeed | Evaluations | Seconds |")
    for name in options.only:
        case, start = CASES[name], time.perf_counter()
        clean, data, weights, sound = simulate(case, options.data_sets, np.random.default_rng(0))
        result = ours(case, data, weights)
        seconds = time.perf_counter() - start
        peer = map(np.array, zip(*map(scipys, [case] * len(clean), clean, sound), strict=True))
        print(
            f"| {name} | {coverage(case, result.x, np.asarray(result.fit.stderr), result.fit.dof)} "
            f"| {coverage(dataclasses.replace(case, options={}), *peer)} | {np.mean(result.success):.1%} "
            f"| {np.median(result.nfev):,.0f} | {seconds:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
