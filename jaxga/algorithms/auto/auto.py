"""The default algorithm, and its recipe: which stages make an epoch, for which problem."""

from jaxga.algorithms.auto.converge import Converge
from jaxga.algorithms.auto.descend import Descend
from jaxga.algorithms.auto.epoch import Stages
from jaxga.algorithms.auto.explore import Explore
from jaxga.algorithms.auto.hop import Hop
from jaxga.algorithms.auto.retest import Retest
from jaxga.algorithms.auto.scan import Scan
from jaxga.algorithms.auto.stage import Stage
from jaxga.algorithms.blocks import default_block
from jaxga.algorithms.cma import CMA, MAX_GENES
from jaxga.algorithms.de import DE
from jaxga.algorithms.ga import GA
from jaxga.algorithms.restarts import Restarts
from jaxga.checks import check_count
from jaxga.core.algorithm import Algorithm
from jaxga.core.evaluator import Evaluator
from jaxga.local import LBFGS
from jaxga.operators import Elitist
from jaxga.pytree import Count
from jaxga.stop import Converged

# Steps for each gene after which the first population hands over. A feasible edge is slow going.
_ALLOWANCE, _CONSTRAINED_ALLOWANCE = 5, 150
# Constraints tie genes together, so that most must move at once. Without them, DE is there for the axes.
_CROSSOVER_RATE, _CONSTRAINED_CROSSOVER_RATE = 0.3, 0.9
_SMALLEST_GA = 32


class Auto(Algorithm):
    """Restarts with growing populations of engines that suit the space, until independent epochs agree.

    Attributes:
        confirmations: How many more epochs must end at the best value. More cost more, and err less often.
    """

    confirmations: Count = 1

    def __post_init__(self) -> None:
        check_count("confirmations", self.confirmations)

    def specialize(self, evaluator: Evaluator) -> Algorithm:
        space = evaluator.space
        if space.size > MAX_GENES:
            return Restarts(GA(polish=_descent(evaluator)), confirmations=self.confirmations).specialize(
                evaluator
            )
        # With discrete genes, two epochs meet at a lesser optimum more easily.
        confirmations = self.confirmations + (not space.is_real)
        return Restarts(Stages.of(*recipe(evaluator)), confirmations=confirmations).specialize(evaluator)


def recipe(evaluator: Evaluator) -> tuple[dict[str, Stage], list[str]]:
    """The stages by name, in their order of precedence, and those that take turns to open an epoch."""
    space, constrained = evaluator.space, evaluator.constraints is not None
    kinds, local = set(space.kinds), _descent(evaluator)
    converged = Converged(patience=20 + 4 * space.size)
    allowance = (space.size + 2) * (_CONSTRAINED_ALLOWANCE if constrained else _ALLOWANCE) * space.is_real
    # Constraints and discrete genes make narrow optima, which a small population misses.
    block = default_block(space) * (1 if space.is_real and not constrained else 2)
    # CMA needs genes with an order, and crawls along the edge of a feasible region.
    cma_opens = kinds <= {"real", "integer"} and not constrained

    stages: dict[str, Stage] = {}
    if "permutation" not in kinds and kinds != {"categorical"}:
        rate = _CONSTRAINED_CROSSOVER_RATE if constrained else _CROSSOVER_RATE
        stages["de"] = Explore(DE(block, rate), converged, allowance)
    if not space.is_real:
        ga = GA(max(_SMALLEST_GA, default_block(space)), replacement=Elitist()).specialize(evaluator)
        stages["ga"] = Explore(ga, converged, until_stall=True)
    if local is not None:
        stages["descend"] = Descend(local)
    if "real" in kinds or cma_opens:
        # CMA hands over only to a gradient: without one, it is its own best finisher.
        stages["converge"] = Converge(CMA(), converged, 0 if local is None else allowance)
    stages["retest"] = Retest()
    if "real" in kinds and not evaluator.noisy:
        stages["scan"] = Scan(sparing=local is None)
    if space.is_real and not constrained and not evaluator.noisy:
        stages["hop"] = Hop(sparing=local is None)
    return stages, ["converge"] * cma_opens + ["de", "ga"]


def _descent(evaluator: Evaluator) -> LBFGS | None:
    """A gradient pays once there are a few variables, unless constraints cut the valley short."""
    reals = int(sum(evaluator.space.kinds == "real"))
    descends = evaluator.differentiable and evaluator.constraints is None and reals > 2
    return LBFGS(iterations=1000 + 20 * reals) if descends else None
