from typing import Any

import numpy as np

from jaxga.algorithms.auto import screening
from jaxga.algorithms.auto.abreast.restarts import MAX_WORKERS, Abreast
from jaxga.algorithms.auto.anneal import Anneal
from jaxga.algorithms.auto.cliff import Cliff
from jaxga.algorithms.auto.converge import Converge
from jaxga.algorithms.auto.descend import Descend
from jaxga.algorithms.auto.epoch import Stages
from jaxga.algorithms.auto.exhaust import Exhaust
from jaxga.algorithms.auto.explore import Explore
from jaxga.algorithms.auto.front.epochs import FrontEpochs
from jaxga.algorithms.auto.front.probe import starting_at
from jaxga.algorithms.auto.guess import Guess
from jaxga.algorithms.auto.hop import Hop
from jaxga.algorithms.auto.kick import Kick
from jaxga.algorithms.auto.multistart import Multistart
from jaxga.algorithms.auto.neighbour import Neighbour
from jaxga.algorithms.auto.retest import Retest
from jaxga.algorithms.auto.scan import Scan
from jaxga.algorithms.auto.stage import Stage
from jaxga.algorithms.blocks import default_block
from jaxga.algorithms.cma import CMA, MAX_GENES
from jaxga.algorithms.de import DE, GenerationalDE
from jaxga.algorithms.ga import GA
from jaxga.algorithms.restarts import Restarts
from jaxga.checks import check_count, check_size
from jaxga.core.algorithm import Algorithm
from jaxga.core.evaluator import Evaluator
from jaxga.local import BFGS, LBFGS, SQP, LocalSearch, sqp
from jaxga.local.levenberg_marquardt import LevenbergMarquardt
from jaxga.moves import Repertoire
from jaxga.operators import Elitist
from jaxga.pytree import Count, static
from jaxga.stop import Converged

# Steps for each gene after which the first population hands over: to a descent, to SQP, to annealing, and
# where it must crawl along the edge of a feasible region by itself.
_ALLOWANCE, _EDGED_ALLOWANCE, _GA_ALLOWANCE, _CRAWLING_ALLOWANCE = 5, 3, 2, 150
_SLOW_GROWTH = 2.0  # of an allowance, where the stages that follow do most of the work
_SLACK = 0.02  # of a constraint's size: wide enough for a population to move along an equality
# Constraints tie genes together, so that most must move at once. Without them, DE is there for the axes.
_CROSSOVER_RATE, _CONSTRAINED_CROSSOVER_RATE = 0.3, 0.9
_SMALLEST_GA = 32  # fewer members lose the variety that discrete genes cannot regain by small steps
# Discrete genes, noise and crawling slow a population down, so their epochs get so many times the funds.
_SLOW_FUNDS = 5
_EDGED_STARTS = 3  # in a calm epoch: constraints cut a bowl into valleys that no scan shows
_FIT_STARTS = 3  # in an epoch of a fit; each is the best of a block, and a scan follows
_WALK, _PATIENCE = 4, 2  # the first annealing, and a local search, try so many times a point's neighbours
_OVERTIME = 8  # along a bent valley with a flat bottom, BFGS gains a decade in a quarter of CMA's calls


class Auto(Algorithm):
    """Independent epochs of stages that suit the problem, with growing populations, until they agree.

    Attributes:
        confirmations: How many more epochs must end at the best value. More cost more, and err less often.
        workers: How many points can be evaluated at once. More save rounds of evaluations, and cost calls.
    """

    confirmations: Count = 1
    workers: int = static(default=1, kw_only=True)

    def __post_init__(self) -> None:
        check_count("confirmations", self.confirmations)
        check_size("workers", self.workers, high=MAX_WORKERS)

    def specialize(self, evaluator: Evaluator) -> Algorithm:
        space = evaluator.space
        if evaluator.objectives:
            return FrontEpochs.of(_probe_recipe(evaluator), self.confirmations, self.workers, evaluator)
        if space.size > MAX_GENES:
            members = self.workers * -(-GA().population // self.workers)
            ga = GA(members, polish=_gradient_descent(evaluator))
            return Restarts(ga, confirmations=self.confirmations).specialize(evaluator)
        # With discrete genes, two epochs meet at a lesser optimum more easily.
        confirmations = self.confirmations + (not space.is_real)
        stages = recipe(evaluator, self.workers)
        if self.workers == 1:
            return Restarts(stages, confirmations=confirmations).specialize(evaluator)
        return Abreast(stages, confirmations=confirmations, workers=self.workers).specialize(evaluator)


def recipe(evaluator: Evaluator, workers: int = 1) -> Stages:
    """The stages for a problem, in their order of precedence."""
    space, constrained = evaluator.space, evaluator.constraints is not None
    size, kinds, descent = space.size, set(space.kinds), _exact_descent(evaluator)
    exact = "real" in kinds and not evaluator.noisy
    plain = space.is_real and exact and not constrained
    costly = evaluator.is_costly and exact and not constrained
    edged = constrained and exact and size <= sqp.MAX_GENES
    fitted = plain and evaluator.objective.has_residuals
    discrete = not space.is_real and not evaluator.noisy

    # A stall must outlast the time that a population takes to learn the shape of its valley.
    converged = Converged(patience=20 + 4 * size)
    allowance = (size + 2) * (_CRAWLING_ALLOWANCE if constrained else _ALLOWANCE) * space.is_real
    # Constraints and discrete genes make narrow optima, which a small population misses.
    block = default_block(space) * (1 if space.is_real and not constrained else 2)
    members = max(_SMALLEST_GA, default_block(space))
    # CMA needs genes with an order, and crawls along the edge of a feasible region.
    cma_opens = kinds <= {"real", "integer"} and not constrained
    cma = screening.ScreenedCMA() if costly and plain and size <= screening.MAX_GENES else CMA()

    def explore(engine: Algorithm, steps: int, **options: Any) -> Explore:
        return Explore(engine, converged, steps * (size + 2), growth=_SLOW_GROWTH, **options)

    stages: dict[str, Stage] = {}
    if "permutation" not in kinds and kinds != {"categorical"}:
        kind = GenerationalDE if workers > block else DE
        de = kind(block, _CONSTRAINED_CROSSOVER_RATE if constrained else _CROSSOVER_RATE)
        stages["de"] = (
            explore(de, _EDGED_ALLOWANCE, slack=_SLACK) if edged else Explore(de, converged, allowance)
        )
    if not space.is_real:
        ga = GA(members, replacement=Elitist()).specialize(evaluator)
        brief = edged or (discrete and kinds == {"permutation"})
        stages["ga"] = explore(ga, _GA_ALLOWANCE * brief, until_stall=True)
    if discrete:
        stages["exhaust"] = Exhaust(members)
    if descent is not None:
        stages["descend"] = Descend(descent)
    elif costly:  # a bowl takes about two iterations for each gene, and a bent valley ten
        stages["bfgs"] = Descend(BFGS(50 + 20 * size, default_block(space), _OVERTIME), sparing=True)
    if edged:
        stages["sqp"] = Descend(SQP(100 + 20 * size, default_block(space)).specialize(evaluator))
    if "real" in kinds or cma_opens:  # CMA hands over only to a gradient, and is else its own best finisher
        stages["converge"] = Converge(cma, converged, 0 if descent is None else allowance)
    stages["retest"] = Retest()
    if "real" in kinds and space.starts is not None:
        stages["guess"] = Guess(len(space.starts))
    if exact:
        stages["scan"] = Scan(sparing=descent is None or fitted)
    if edged:
        stages["cliff"] = Cliff()
    if plain:
        stages["hop"] = Hop(sparing=descent is None)
    if discrete:
        steps = -(-Repertoire.neighbours(space) // members)
        stages["anneal"] = Anneal(0 if "real" in kinds else _WALK * steps, 1 + _PATIENCE * steps, members)
    if discrete and edged:
        stages["neighbour"] = Neighbour()
    if fitted:
        stages["multistart"] = Multistart(quota=_FIT_STARTS)
    elif space.is_real and (costly or edged):
        stages["multistart"] = Multistart(_EDGED_STARTS) if edged else Multistart()
        stages["kick"] = Kick()

    # About twice what CMA needs to learn the shape of a badly conditioned valley and to reach its bottom.
    funds = (100 * size**2 + 1000 * size) * (1 if plain or (edged and space.is_real) else _SLOW_FUNDS)
    openers = ["converge"] * cma_opens + ["de", "ga"]
    if fitted:  # descents do the finding, and populations check them
        openers = ["multistart", "de", "multistart", "converge"]
    late = {"retest", "hop", "cliff", "kick"}
    if "multistart" in stages:
        late |= {"de", "converge"}
    return Stages.of(stages, openers, funds, "multistart", "guess", late)


def _probe_recipe(evaluator: Evaluator) -> Stages:
    """For one point of a front, from a given start."""
    space = evaluator.space
    if space.size > MAX_GENES:
        raise ValueError(
            f"for several objectives, the default algorithm takes at most {MAX_GENES:,} variables, "
            f"got {space.size:,}; use algorithm=jaxga.algorithms.NSGA2()"
        )
    guided = evaluator.replace(space=starting_at(space, np.zeros(space.size)))
    # The front is listed as a whole, and the rare stages are not worth their time to compile.
    return recipe(guided).without("exhaust", "hop", "cliff")


def _exact_descent(evaluator: Evaluator) -> LocalSearch | None:
    """One that knows enough of the problem to follow every lead at little cost."""
    has_reals = "real" in evaluator.space.kinds
    if evaluator.objective.has_residuals and evaluator.constraints is None and has_reals:
        return LevenbergMarquardt(200 + 50 * evaluator.space.size)
    return _gradient_descent(evaluator)


def _gradient_descent(evaluator: Evaluator) -> LBFGS | None:
    """A gradient pays once there are a few variables, unless constraints cut the valley short."""
    reals = int(sum(evaluator.space.kinds == "real"))
    descends = evaluator.differentiable and evaluator.constraints is None and reals > 2
    return LBFGS(iterations=1000 + 20 * reals) if descends else None
