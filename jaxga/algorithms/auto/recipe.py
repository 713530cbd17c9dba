"""The default algorithm."""

from jaxga.algorithms.auto.relay import Relay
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
        kinds, reals = set(space.kinds), int(sum(space.kinds == "real"))
        # A gradient pays once there are a few variables, unless constraints cut the valley short.
        descends = evaluator.differentiable and evaluator.constraints is None and reals > 2
        local = LBFGS(iterations=1000 + 20 * reals) if descends else None
        if space.size > MAX_GENES:
            return Restarts(GA(polish=local), confirmations=self.confirmations).specialize(evaluator)
        constrained = evaluator.constraints is not None
        engines: list[Algorithm] = []
        if "permutation" not in kinds and kinds != {"categorical"}:
            # Constraints and discrete genes make narrow optima, which a small population misses, and
            # constraints tie genes together, so that they must move at once.
            block = default_block(space) * (1 if space.is_real and not constrained else 2)
            engines.append(DE(block, crossover_rate=0.9 if constrained else 0.3))
        if not space.is_real:
            engines.append(GA(max(32, default_block(space)), replacement=Elitist()).specialize(evaluator))
        relay = Relay(
            CMA(),
            tuple(engines),
            local,
            Converged(patience=20 + 4 * space.size),
            allowance=(space.size + 2) * (150 if constrained else 5),
            # CMA needs genes with an order, and crawls along the edge of a feasible region.
            cma_explores=kinds <= {"real", "integer"} and not constrained,
        )
        # With discrete genes, two epochs meet at a lesser optimum more easily.
        return Restarts(relay, confirmations=self.confirmations + (not space.is_real)).specialize(evaluator)
