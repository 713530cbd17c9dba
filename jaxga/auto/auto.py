from typing import Any

import numpy as np

from jaxga.algorithms.blocks import default_block
from jaxga.algorithms.cma import CMA, MAX_GENES
from jaxga.algorithms.de import DE, GenerationalDE
from jaxga.algorithms.ga import GA
from jaxga.algorithms.restarts import Restarts
from jaxga.auto import screening
from jaxga.auto.anneal import Anneal
from jaxga.auto.cliff import Cliff
from jaxga.auto.converge import Converge
from jaxga.auto.descend import Descend
from jaxga.auto.exhaust import Exhaust
from jaxga.auto.explore import Explore
from jaxga.auto.front.phases import FrontPhases
from jaxga.auto.front.restarts import FrontRestarts
from jaxga.auto.front.scalarised import starting_at
from jaxga.auto.guess import Guess
from jaxga.auto.hop import Hop
from jaxga.auto.kick import Kick
from jaxga.auto.multistart import Multistart
from jaxga.auto.neighbour import Neighbour
from jaxga.auto.parallel.restarts import ParallelRestarts
from jaxga.auto.restart import Stages
from jaxga.auto.retest import Retest
from jaxga.auto.scan import Scan
from jaxga.auto.stage import Stage
from jaxga.checks import MAX_WORKERS, check_count, check_size
from jaxga.core.algorithm import Algorithm
from jaxga.core.evaluator import Evaluator
from jaxga.core.method import Method
from jaxga.local import BFGS, LBFGS, SQP, LocalSearch, sqp
from jaxga.local.levenberg_marquardt import LevenbergMarquardt
from jaxga.moves import Repertoire
from jaxga.operators import Elitist
from jaxga.pytree import Count, static
from jaxga.stop import Converged

# The steps per gene after which the first population hands over to a local search, to SQP, or to annealing.
# The last number applies where it must follow the boundary of a feasible region without SQP.
_ALLOWANCE, _SQP_ALLOWANCE, _GA_ALLOWANCE, _BOUNDARY_ALLOWANCE = 5, 3, 2, 150
_SLOW_GROWTH = 2.0  # the growth of those steps where the later stages do most of the work
_SLACK = 0.02  # as a fraction of a constraint's size; wide enough for a population to move along an equality
# Constraints couple the genes, so most genes must change together. Without constraints, DE's job is to search
# along the axes.
_CROSSOVER_RATE, _CONSTRAINED_CROSSOVER_RATE = 0.3, 0.9
_SMALLEST_GA = 32  # a smaller GA loses diversity, which discrete genes cannot regain by small steps
# Discrete genes, noise and following a constraint's boundary all slow a population down. The budget of such a
# restart is multiplied by this factor.
_SLOW_BUDGET_FACTOR = 5
# The random starts per restart while a constrained problem appears unimodal. Constraints can cut one basin
# into several that no scan detects.
_SQP_STARTS = 3
_FIT_STARTS = 3  # random starts per restart of a fit; each is the best of a block, and a scan follows
# The length of the first annealing, and the patience of the discrete local search, in multiples of the number
# of a point's neighbours.
_WALK, _PATIENCE = 4, 2
# BFGS may run this many times longer in a curved basin with a flat minimum. There it gains a factor of ten in
# a quarter of the calls that CMA needs.
_OVERTIME = 8


class Auto(Algorithm):
    """Independent restarts with growing populations, until they agree. Their stages suit the problem.

    Attributes:
        confirmations: How many further restarts must end at the best value. A larger number costs more
            evaluations, and claims success falsely less often.
        workers: How many points can be evaluated at once. A larger number takes fewer rounds of evaluations,
            but more evaluations in total.
    """

    confirmations: Count = 1
    workers: int = static(default=1, kw_only=True)

    def __post_init__(self) -> None:
        check_count("confirmations", self.confirmations)
        check_size("workers", self.workers, high=MAX_WORKERS)

    def specialize(self, evaluator: Evaluator) -> Algorithm:
        space = evaluator.space
        if evaluator.objectives:
            phases = FrontPhases.of(_scalarised_recipe(evaluator), self.workers, evaluator)
            return FrontRestarts(phases, self.confirmations)
        if space.size > MAX_GENES:
            members = self.workers * -(-GA().population // self.workers)
            ga = GA(members, polish=_gradient_descent(evaluator))
            return Restarts(ga, confirmations=self.confirmations).specialize(evaluator)
        # With discrete genes, two restarts agree on a local optimum more easily.
        confirmations = self.confirmations + (not space.is_real)
        stages = recipe(evaluator, self.workers)
        if self.workers == 1:
            return Restarts(stages, confirmations=confirmations).specialize(evaluator)
        return ParallelRestarts(stages, confirmations=confirmations, workers=self.workers).specialize(
            evaluator
        )


def recipe(evaluator: Evaluator, workers: int = 1) -> Stages:
    """The stages for a problem, in their order of precedence."""
    space, constrained = evaluator.space, evaluator.constraints is not None
    size, kinds, descent = space.size, set(space.kinds), _exact_descent(evaluator)
    exact = "real" in kinds and not evaluator.noisy
    plain = space.is_real and exact and not constrained
    expensive = evaluator.is_costly and exact and not constrained
    uses_sqp = constrained and exact and size <= sqp.MAX_GENES
    fitted = plain and evaluator.objective.has_residuals
    discrete = not space.is_real and not evaluator.noisy

    # The patience must exceed the time that a population takes to learn the shape of its basin.
    converged = Converged(patience=20 + 4 * size)
    allowance = (size + 2) * (_BOUNDARY_ALLOWANCE if constrained else _ALLOWANCE) * space.is_real
    # Constraints and discrete genes make narrow optima, which a small population misses.
    block = default_block(space) * (1 if space.is_real and not constrained else 2)
    members = max(_SMALLEST_GA, default_block(space))
    # CMA needs ordered genes, and is slow along the boundary of a feasible region.
    cma_opens = kinds <= {"real", "integer"} and not constrained
    cma = screening.ScreenedCMA() if expensive and plain and size <= screening.MAX_GENES else CMA()

    def explore(engine: Method, steps: int, **options: Any) -> Explore:
        return Explore(engine, converged, steps * (size + 2), growth=_SLOW_GROWTH, **options)

    stages: dict[str, Stage] = {}
    if "permutation" not in kinds and kinds != {"categorical"}:
        kind = GenerationalDE if workers > block else DE
        de = kind(block, _CONSTRAINED_CROSSOVER_RATE if constrained else _CROSSOVER_RATE)
        stages["de"] = (
            explore(de, _SQP_ALLOWANCE, slack=_SLACK) if uses_sqp else Explore(de, converged, allowance)
        )
    if not space.is_real:
        ga = GA(members, replacement=Elitist()).specialize(evaluator)
        brief = uses_sqp or (discrete and kinds == {"permutation"})
        stages["ga"] = explore(ga, _GA_ALLOWANCE * brief, until_stall=True)
    if discrete:
        stages["exhaust"] = Exhaust(members)
    if descent is not None:
        stages["descend"] = Descend(descent)
    elif expensive:  # a round basin takes about two iterations per gene, and a curved one ten
        stages["bfgs"] = Descend(BFGS(50 + 20 * size, default_block(space), _OVERTIME), expensive=True)
    if uses_sqp:
        stages["sqp"] = Descend(SQP(100 + 20 * size, default_block(space)).specialize(evaluator))
    # An opening CMA hands over only to a gradient method. Without one, it is best left to finish by itself.
    if "real" in kinds or cma_opens:
        stages["converge"] = Converge(cma, converged, 0 if descent is None else allowance)
    stages["retest"] = Retest()
    if "real" in kinds and space.starts is not None:
        stages["guess"] = Guess(len(space.starts))
    if exact:
        stages["scan"] = Scan(expensive=descent is None or fitted)
    if uses_sqp:
        stages["cliff"] = Cliff()
    if plain:
        stages["hop"] = Hop(expensive=descent is None)
    if discrete:
        steps = -(-Repertoire.neighbours(space) // members)
        stages["anneal"] = Anneal(0 if "real" in kinds else _WALK * steps, 1 + _PATIENCE * steps, members)
    if discrete and uses_sqp:
        stages["neighbour"] = Neighbour()
    if fitted:
        stages["multistart"] = Multistart(quota=_FIT_STARTS)
    elif space.is_real and (expensive or uses_sqp):
        stages["multistart"] = Multistart(_SQP_STARTS) if uses_sqp else Multistart()
        stages["kick"] = Kick()

    # About twice what CMA needs to learn the shape of an ill-conditioned basin and reach its minimum.
    budget = (100 * size**2 + 1000 * size) * (
        1 if plain or (uses_sqp and space.is_real) else _SLOW_BUDGET_FACTOR
    )
    opening_stages = ["converge"] * cma_opens + ["de", "ga"]
    if fitted:  # local searches find the optimum, and populations check it
        opening_stages = ["multistart", "de", "multistart", "converge"]
    late = {"retest", "hop", "cliff", "kick"}
    if "multistart" in stages:
        late |= {"de", "converge"}
    elif evaluator.is_costly and not space.is_real:  # a host search compiles its two programs side by side
        late |= {"converge", "anneal", "sqp"}
    return Stages.of(stages, opening_stages, budget, "multistart", "guess", late)


def _scalarised_recipe(evaluator: Evaluator) -> Stages:
    """The stages that find one point of a Pareto front from a given start."""
    space = evaluator.space
    if space.size > MAX_GENES:
        raise ValueError(
            f"for several objectives, the default algorithm takes at most {MAX_GENES:,} variables, "
            f"got {space.size:,}; use algorithm=jaxga.algorithms.NSGA2()"
        )
    guided = evaluator.replace(space=starting_at(space, np.zeros(space.size)))
    # A small space is enumerated once for the whole front. The rare stages are not worth their compile time.
    return recipe(guided).without("exhaust", "hop", "cliff")


def _exact_descent(evaluator: Evaluator) -> LocalSearch | None:
    """A local search with enough information about the problem to refine every start point cheaply."""
    has_reals = "real" in evaluator.space.kinds
    if evaluator.objective.has_residuals and evaluator.constraints is None and has_reals:
        return LevenbergMarquardt(200 + 50 * evaluator.space.size)
    return _gradient_descent(evaluator)


def _gradient_descent(evaluator: Evaluator) -> LBFGS | None:
    """L-BFGS, if there is a gradient, more than two real variables, and no constraint to block its way."""
    reals = int(sum(evaluator.space.kinds == "real"))
    descends = evaluator.differentiable and evaluator.constraints is None and reals > 2
    return LBFGS(iterations=1000 + 20 * reals) if descends else None
