"""Fit the rates of a predator and its prey to noisy counts. It needs diffrax."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxga

jax.config.update("jax_enable_x64", True)
times = np.linspace(0, 8, 25)


def change(time, counts, rates):
    (prey, predators), (birth, predation, feeding, death) = counts, rates
    return jnp.stack([prey * (birth - predation * predators), predators * (feeding * prey - death)])


@jax.jit
def populations(rates):
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(change),
        diffrax.Bosh3(),
        times[0],
        times[-1],
        0.05,
        jnp.array([4.0, 1.0]),
        rates,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(rtol=1e-5, atol=1e-7),
        adjoint=diffrax.ForwardMode(),  # the cheaper way to the slopes of many residuals in few rates
        max_steps=600,
        throw=False,
    )
    # A search tries wild rates. A solve that fails there must count as worst, and neither raise nor pass.
    return jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys, jnp.nan)


truth = np.array([1.1, 0.6, 0.3, 0.9])
counts = populations(truth) + np.random.default_rng(0).normal(0, 0.1, (len(times), 2))
result = jaxga.least_squares(lambda rates: populations(rates) - counts, jaxga.Real(0.05, 10, 4, log=True))
print(result)
print("The true rates are", truth)
