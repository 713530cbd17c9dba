"""The default algorithm."""

from jaxga.algorithms.algorithm import Algorithm
from jaxga.algorithms.blocks import default_block
from jaxga.algorithms.cma import CMA, MAX_GENES
from jaxga.algorithms.de import DE
from jaxga.algorithms.ga import GA
from jaxga.algorithms.relay import Relay
from jaxga.algorithms.restarts import Restarts
from jaxga.checks import check_count
from jaxga.engine.evaluator import Evaluator
from jaxga.local import LBFGS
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
        local = LBFGS(iterations=200 + 20 * reals) if descends else None
        if space.size > MAX_GENES:
            return Restarts(GA(polish=local), confirmations=self.confirmations).specialize(evaluator)
        engines: list[Algorithm] = []
        if "permutation" not in kinds and kinds != {"categorical"}:
            # Constraints and discrete genes make for many narrow optima, which a small population misses.
            plain = space.is_real and evaluator.constraints is None
            engines.append(DE(block=None if plain else 2 * default_block(space)))
        if not space.is_real:
            engines.append(GA(population=max(32, default_block(space))).specialize(evaluator))
        patience, ordered = 20 + 4 * space.size, kinds <= {"real", "integer"}
        relay = Relay(CMA(), tuple(engines), local, Converged(patience), cma_explores=ordered)
        # With discrete genes, two epochs meet at a lesser optimum more easily.
        return Restarts(relay, confirmations=self.confirmations + (not space.is_real)).specialize(evaluator)
