"""An algorithm of a user's own, which configs/bbob.toml compares with the field."""

import jax
import jax.numpy as jnp

import jaxga
from jaxga.operators import Population


class CrossEntropy(jaxga.algorithms.Algorithm):
    """Samples from a normal distribution, and moves that towards the best samples."""

    population: int = jaxga.static(default=64)  # static, because it sets a shape
    elite: int = jaxga.static(default=12)
    rate: float = 0.3

    def init(self, key, space):
        members = Population.unevaluated(space.sample(key, self.population))
        return members, members.genomes[0], jnp.full(space.size, 0.3, space.dtype)

    def step(self, state, tally, key, evaluator):
        members, mean, std = state
        steps = std * jax.random.normal(key, members.genomes.shape, std.dtype)
        genomes = jnp.clip(mean + steps, 0, 1)
        costs, tally = evaluator(tally, genomes)
        members = Population(genomes, costs)
        moves = members.best(self.elite).genomes - mean
        variance = (1 - self.rate) * std**2 + self.rate * jnp.mean(moves**2, axis=0)
        return (members, mean + jnp.mean(moves, axis=0), jnp.sqrt(variance)), tally

    def members(self, state):
        return state[0]

    def default_stop(self):
        return jaxga.stop.Converged()
