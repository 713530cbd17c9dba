"""Every algorithm and rule that the guarantees are tested on. A new public one belongs here."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from hypothesis import Phase, settings

import jaxga
from jaxga import algorithms, local, operators, stop

# Each example is a whole batch of searches, so shrinking a failure would take minutes.
few_examples = settings(max_examples=6, phases=[Phase.generate])


class Case(NamedTuple):
    usual: Any
    retuned: Any  # the same with other numbers, so it must share the compiled program
    aftermath: int  # generations to run on for, whatever the algorithm's own rule says


def case(usual, aftermath=300, **numbers):
    return Case(usual, usual.replace(**numbers), aftermath)


ALGORITHMS = {
    "Auto": case(algorithms.Auto(), 10_000, confirmations=2),
    "GA": case(algorithms.GA(16, crossover_rate=0.9, polish=local.LBFGS()), 10_000, crossover_rate=0.5),
    "CMA": case(algorithms.CMA(), 3000, scale=0.1),
    "ES": case(algorithms.ES(16), 3000),
    "DE": case(algorithms.DE()),
    "Restarts": case(algorithms.Restarts(algorithms.GA(16), stop.Stall(40)), until=stop.Stall(80)),
    "Evosax distribution": case(algorithms.Evosax("SNES", 16, std_init=1.0), 3000, params={"std_init": 2.0}),
    "Evosax population": case(
        algorithms.Evosax("DifferentialEvolution", crossover_rate=0.9), params={"crossover_rate": 0.8}
    ),
    "Tsoulos": case(algorithms.Tsoulos(population=24, offspring=8), mutation_rate=0.3),
    "GAGLM": case(algorithms.GAGLM(), crossover_rate=0.9),
    "PreciseGA": case(algorithms.PreciseGA(), mutation_rate=0.05),
    "StandardGA": case(algorithms.StandardGA(elitist=True, mutation_rate=0.02), crossover_rate=0.9),
    # Finer mutants tie with the best member in float32, and then its copies need not pile up for Markov.
    "RankGA": case(algorithms.RankGA(50, 0.5, mutation=operators.Multiscale(decades=2)), crossover_rate=0.9),
}

FRONT_ALGORITHMS = {"Auto": ALGORITHMS["Auto"], "NSGA2": case(algorithms.NSGA2(), crossover_rate=0.5)}

# The retuned rule is the more patient one.
RULES = {
    "Generations": case(stop.Generations(10), limit=20),
    "Evaluations": case(stop.Evaluations(500), limit=900),
    "Target": case(stop.Target(3.0), value=1.1),
    "Stall": case(stop.Stall(10), patience=30),
    "Spread": case(stop.Spread(40.0), tolerance=10.0),
    "Variance": case(stop.Variance(0.1), warmup=150),
    "Converged": case(stop.Converged(3), patience=20),
    "Agreement": case(stop.Agreement(), confirmations=3),
    "Andi": case(stop.Andi(block=10, tolerance=1.0), block=40),
    "Markov": case(stop.Markov(probability=1e-3), probability=1e-5),
    "GeneMatrix": case(stop.GeneMatrix(patience=5, extra=1, cells=10), patience=15, extra=9),
    "Landmarks": case(stop.Landmarks(patience=5, extra=1, landmarks=10), patience=15, extra=9),
}


def own_rule(algorithm, fun, bounds, args=()):
    return jaxga.search(fun, bounds, args=args, algorithm=algorithm).stop


class Watched(stop.Rule):
    """`rule`, held back until generation `earliest`. It fails a run whose genes or costs go astray.

    With a traced `earliest`, one program serves with and without the rule.
    """

    rule: stop.Rule
    earliest: int

    def init(self, seen):
        return self.rule.init(seen)

    def update(self, state, seen):
        state, fired = self.rule.update(state, seen)
        sound = jnp.all((seen.genomes >= 0) & (seen.genomes <= 1)) & ~jnp.any(jnp.isnan(seen.costs))
        return state, jnp.where(sound, fired * (seen.generation >= self.earliest), len(self.reasons))

    @property
    def reasons(self):
        return (*self.rule.reasons, stop.Reason("astray", "A member is NaN or outside the box.", False))

    @property
    def needs(self):
        return self.rule.needs

    @property
    def samples(self):
        return self.rule.samples

    def specialize(self, algorithm):
        return self.replace(rule=self.rule.specialize(algorithm))

    def prepare(self, *arguments):
        return self.rule.prepare(*arguments)
