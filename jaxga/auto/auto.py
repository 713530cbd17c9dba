from typing import Any

import numpy as np

from jaxga.algorithms.blocks import default_block
from jaxga.algorithms.cma import CMA, MAX_GENES
from jaxga.algorithms.de import DE, GenerationalDE
from jaxga.algorithms.es import ES
from jaxga.algorithms.ga import GA
from jaxga.algorithms.large_cma import MEMORY, LargeCMA
from jaxga.algorithms.noise import Resolved
from jaxga.algorithms.restarts import Restarts
from jaxga.auto import screening, surrogate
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
from jaxga.auto.kick import Kick
from jaxga.auto.multistart import Multistart
from jaxga.auto.neighbour import Neighbour
from jaxga.auto.parallel.wide import WideRestarts
from jaxga.auto.parallel.workers import ParallelRestarts
from jaxga.auto.probe import Probe
from jaxga.auto.recombine import Recombine
from jaxga.auto.restart import Stages
from jaxga.auto.retest import Retest
from jaxga.auto.roam import Roam
from jaxga.auto.scan import Scan, WideScan
from jaxga.auto.stage import Stage
from jaxga.auto.sweep import Sweep
from jaxga.checks import MAX_COUNT, MAX_WORKERS, check_count, check_risk, check_size
from jaxga.core.algorithm import Algorithm
from jaxga.core.evaluator import MANY_GENES, Evaluator
from jaxga.core.method import Method
from jaxga.local import BFGS, LBFGS, SQP, LocalSearch, sqp
from jaxga.local.lbfgs import FullMemoryBFGS
from jaxga.local.levenberg_marquardt import LevenbergMarquardt
from jaxga.moves import Repertoire
from jaxga.operators import Elitist
from jaxga.pytree import Count, Scalar, added_number, static
from jaxga.spaces import Space
from jaxga.stop import Converged
from jaxga.stop.agreement import FrontAgreement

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
_MOST_BLOCKS = 27  # in one wide step of a restart; CMA's population is that large after three triplings
_WIDE_MEMBERS = 256  # in a wide step of a search that has only one population
_MOST_FULL_MEMORY_GENES = 64  # beyond this, a square matrix costs more than the memory of L-BFGS
_QUIET_ROUNDS = 2  # end a noisy restart; fewer than for a single run, since another restart must agree
_MOST_NOISY_FULL_GENES = 32  # beyond this, noise hides a basin's shape for longer than knowing it would save
_MOST_LIMITED_MEMORY_GENES = 20_000  # beyond this, no run is long enough to learn a direction


class Auto(Algorithm):
    """Independent restarts with growing populations, until they agree. Their stages suit the problem.

    Attributes:
        confirmations: How many further restarts must end at the best value. A larger number costs more
            evaluations, and claims success falsely less often.
        risk: The accepted chance that a claim of success is false; 0.04 by default. The search goes on until
            `result.evidence.risk` is below it.
        workers: How many points can be evaluated at once. A larger number takes fewer rounds of evaluations,
            but more evaluations in total.
        wide: Spend many evaluations to save steps, as suits an accelerator. By default a single run does so
            there, if it is called from plain Python and has no budget.
    """

    confirmations: Count = 1
    risk: Scalar | None = added_number()
    workers: int = static(default=1, kw_only=True)
    wide: bool | None = static(default=None, kw_only=True)

    def __post_init__(self) -> None:
        check_count("confirmations", self.confirmations)
        check_risk(self.risk)
        check_size("workers", self.workers, high=MAX_WORKERS)
        if not isinstance(self.wide, bool | None):
            raise TypeError(f"wide must be True, False or None, got {self.wide!r}")
        if self.wide and self.workers > 1:
            raise ValueError(f"wide=True sets its own number of points in a step, got workers={self.workers}")

    def specialize(self, evaluator: Evaluator) -> Algorithm:
        space, workers = evaluator.space, _WIDE_MEMBERS if self.wide else self.workers
        if evaluator.objectives:
            FrontAgreement(risk=self.risk)  # raises an error if a risk was given
            phases = FrontPhases.of(_scalarised_recipe(evaluator), workers, evaluator)
            return FrontRestarts(phases, self.confirmations)
        if _follows_mean(evaluator):
            return self._restarts(_for_noise(space, workers), evaluator, until=Resolved(_QUIET_ROUNDS))
        if evaluator.shares_noise:  # a block that is split or joined with others would lose its common key
            return self.replace(wide=False, workers=1)._in_stages(evaluator, 1)
        return self._in_stages(evaluator, workers)

    def needs_box(self, evaluator: Evaluator) -> bool:
        if _follows_mean(evaluator):
            return evaluator.space.size <= _MOST_NOISY_FULL_GENES
        return bool(evaluator.objectives) or not _is_large(evaluator) or evaluator.objective.has_residuals

    def _in_stages(self, evaluator: Evaluator, workers: int) -> Algorithm:
        space = evaluator.space
        if space.size > MAX_GENES and not _is_large(evaluator):
            members = workers * -(-GA().population // workers)
            ga = GA(members, polish=_gradient_descent(evaluator))
            return self._restarts(ga, evaluator)
        if space.size > MAX_GENES:  # restarts side by side would each hold many copies of so large a point
            return self._restarts(recipe(evaluator, population=workers), evaluator)
        stages = recipe(evaluator, workers, bool(self.wide))
        if self.wide:
            return self._restarts(stages, evaluator, WideRestarts)
        if workers > 1:
            return self._restarts(stages, evaluator, ParallelRestarts, workers=workers)
        return self._restarts(stages, evaluator)

    def _restarts(
        self, inner: Algorithm, evaluator: Evaluator, kind: type = Restarts, **options: Any
    ) -> Algorithm:
        return kind(inner, confirmations=self.confirmations, risk=self.risk, **options).specialize(evaluator)


def _is_plain(evaluator: Evaluator) -> bool:
    return evaluator.space.is_real and evaluator.constraints is None and not evaluator.is_former


def _follows_mean(evaluator: Evaluator) -> bool:
    return evaluator.noisy and _is_plain(evaluator)


def _is_large(evaluator: Evaluator) -> bool:
    return _is_plain(evaluator) and evaluator.space.size > MANY_GENES


def _for_noise(space: Space, workers: int) -> Algorithm:
    if space.size <= _MOST_NOISY_FULL_GENES:
        return CMA(_rounded_up(default_block(space), workers))
    return _strategy(workers)


def _strategy(workers: int) -> ES:
    return ES(_rounded_up(ES().population, workers))


def _rounded_up(points: int, workers: int) -> int:
    """To whole rounds of the workers, and to pairs."""
    unit = workers * (1 + workers % 2)
    return unit * -(-points // unit)


def is_wide_in(settings: dict[str, str]) -> bool:
    """Whether a checkpoint's settings are those of `Auto(wide=True)`."""
    owners = ("algorithm.algorithm", "algorithm.algorithm.engine")
    widths = (settings.get(f"{owner}.{name}") for owner in owners for name in ("block", "population"))
    return settings.get("algorithm") == WideRestarts.__name__ or str(_WIDE_MEMBERS) in widths


def recipe(
    evaluator: Evaluator,
    workers: int = 1,
    wide_lines: bool = False,
    population: int = 1,
    is_front: bool = False,
) -> Stages:
    """The stages for a problem, in their order of precedence.

    A step has about as many points as there are `workers`, where they do not depend on one another's values.
    With `wide_lines`, a line search that has autodiff makes all its trials in one step. `population` is like
    `workers`, for `ES` alone. `is_front` says that the problem is that of one point of a front.
    """
    space, constrained = evaluator.space, evaluator.constraints is not None
    size, kinds, descent = space.size, set(space.kinds), _exact_descent(evaluator)
    exact = "real" in kinds and not evaluator.noisy
    plain = space.is_real and exact and not constrained
    expensive = evaluator.is_costly and exact and not constrained
    uses_sqp = constrained and exact and size <= sqp.MAX_GENES
    fitted = plain and evaluator.objective.has_residuals
    discrete = not space.is_real and not evaluator.noisy

    # The patience must exceed the time that a population takes to learn the shape of its basin. `LargeCMA`
    # lengthens it by itself.
    converged = Converged(patience=20 + 4 * (min(size, MANY_GENES) if _is_large(evaluator) else size))
    allowance = (size + 2) * (_BOUNDARY_ALLOWANCE if constrained else _ALLOWANCE) * space.is_real
    # Constraints and discrete genes make narrow optima, which a small population misses.
    block = default_block(space) * (1 if space.is_real and not constrained else 2)
    members = max(_SMALLEST_GA, default_block(space))
    blocks = min(-(-workers // default_block(space)), _MOST_BLOCKS)
    differences = max(default_block(space), min(workers, 2 * size + 1))
    # CMA needs ordered genes, and is slow along the boundary of a feasible region.
    cma_opens = kinds <= {"real", "integer"} and not constrained
    cma: Any = screening.ScreenedCMA() if expensive and plain and size <= screening.MAX_GENES else CMA()
    # Stages that keep a square matrix or sample the whole box serve only up to a size, and only in a box.
    is_large, is_boxed = _is_large(evaluator), size <= MAX_GENES and not space.is_open
    if is_large:
        cma = LargeCMA(default_block(space) * blocks, memory=MEMORY * (size <= _MOST_LIMITED_MEMORY_GENES))
    expensive &= is_boxed

    def explore(engine: Method, steps: int, **options: Any) -> Explore:
        return Explore(engine, converged, steps * (size + 2), growth=_SLOW_GROWTH, **options)

    stages: dict[str, Stage] = {}
    saves_calls = evaluator.is_costly and not evaluator.noisy and not space.is_open
    if saves_calls and exact and not is_large:
        stages["probe"] = Probe()
    has_model = saves_calls and size <= surrogate.MAX_GENES and "permutation" not in kinds
    if has_model and not evaluator.objective.has_residuals:
        stages["surrogate"] = surrogate.Surrogate(workers)
    if "permutation" not in kinds and kinds != {"categorical"} and is_boxed:
        kind = GenerationalDE if workers > block else DE
        de = kind(block, _CONSTRAINED_CROSSOVER_RATE if constrained else _CROSSOVER_RATE)
        stage = explore(de, _SQP_ALLOWANCE, slack=_SLACK) if uses_sqp else Explore(de, converged, allowance)
        stages["de"] = stage.replace(is_wide=workers > block)
    if not space.is_real:
        ga = GA(members, replacement=Elitist()).specialize(evaluator)
        brief = uses_sqp or (discrete and kinds in ({"permutation"}, {"integer", "real"}))
        stages["ga"] = explore(ga, _GA_ALLOWANCE * brief, until_stall=True)
    if discrete:
        stages["exhaust"] = Exhaust(workers * -(-members // workers))
    if descent is not None:
        on_trial = (is_large or space.is_endless) and not fitted
        stages["descend"] = Descend(
            descent, is_wide=wide_lines and evaluator.differentiable, on_trial=on_trial
        )
    if is_large and not fitted:
        stages["sweep"] = Sweep()
    if descent is None and expensive:
        # A round basin takes about two iterations per gene, and a curved one ten.
        stages["bfgs"] = Descend(BFGS(50 + 20 * size, differences, _OVERTIME), expensive=True)
    if "sweep" in stages:
        stages["roam"] = Roam(_strategy(max(workers, population)))
    if uses_sqp:
        stages["sqp"] = Descend(
            SQP(100 + 20 * size, differences).specialize(evaluator),
            is_wide=wide_lines and evaluator.has_derivatives,
        )
    # An opening CMA hands over only to a gradient method. Without one, it is best left to finish by itself.
    if "real" in kinds or cma_opens:
        hands_over = descent is not None or is_large
        stages["converge"] = Converge(cma, converged, allowance * hands_over, 1 if is_large else blocks)
    stages["retest"] = Retest()
    if "real" in kinds and space.starts is not None:
        stages["guess"] = Guess(len(space.starts), blocks)
    if exact and not space.is_open:
        is_expensive = descent is None or fitted
        stages["scan"] = (
            WideScan(is_expensive, lines) if (lines := min(blocks, 2 * size)) > 1 else Scan(is_expensive)
        )
    if plain and is_boxed and not (is_large or fitted or is_front):
        stages["recombine"] = Recombine()
    if uses_sqp:
        stages["cliff"] = Cliff()
    if discrete:
        steps = -(-Repertoire.neighbours(space) // members)
        stages["anneal"] = Anneal(0 if "real" in kinds else _WALK * steps, 1 + _PATIENCE * steps, members)
    if discrete and uses_sqp:
        stages["neighbour"] = Neighbour()
    # Wide steps make a population's evaluations cheap in steps, but not those of a local search.
    multistart = Multistart(
        thrift=blocks**-0.5, has_log_scale=plain and is_boxed and not is_front, expensive=descent is None
    )
    opens_locally = fitted or (space.is_real and (expensive or uses_sqp))
    if fitted:
        stages["multistart"] = multistart.replace(quota=_FIT_STARTS)
    elif opens_locally:
        stages["multistart"] = multistart.replace(unimodal_starts=_SQP_STARTS) if uses_sqp else multistart
        stages["kick"] = Kick()
    elif multistart.has_log_scale:
        stages["multistart"] = multistart.replace(only_checks=True)
    if exact:  # once noise is known, no stage seeks other basins, so undeclared noise is measured last
        stages["retest"] = stages.pop("retest")

    # About twice what CMA needs to learn the shape of an ill-conditioned basin and reach its minimum.
    budget = (100 * size**2 + 1000 * size) * (
        1 if plain or (uses_sqp and space.is_real) else _SLOW_BUDGET_FACTOR
    )
    budget = min(budget, MAX_COUNT)
    opening_stages = ["converge"] * cma_opens + ["de", "ga"]
    if fitted:  # local searches find the optimum, and populations check it
        opening_stages = ["multistart", "de", "multistart", "converge"]
    late = {"retest", "recombine", "cliff", "kick"}
    if opens_locally:
        late |= {"de", "converge"}
    elif evaluator.is_costly and not space.is_real:  # a host search compiles its two programs side by side
        late |= {"converge", "anneal", "sqp"}
    first_opening = "guess" if "guess" in stages else "surrogate"
    return Stages.of(
        stages, opening_stages, budget, "multistart" if opens_locally else None, first_opening, late
    )


def _scalarised_recipe(evaluator: Evaluator) -> Stages:
    """The stages that find one point of a Pareto front from a given start."""
    space = evaluator.space
    if space.size > MAX_GENES and not _is_large(evaluator):
        raise ValueError(
            f"for several objectives, the default algorithm takes at most {MAX_GENES:,} variables if "
            f"some are discrete or constrained, got {space.size:,}; use algorithm=jaxga.algorithms.NSGA2()"
        )
    guided = evaluator.replace(space=starting_at(space, np.zeros(space.size)))
    # A small space is enumerated once for the whole front. The rare stages are not worth their compile time.
    return recipe(guided, is_front=True).without("exhaust", "cliff", "probe", "surrogate")


def _exact_descent(evaluator: Evaluator) -> LocalSearch | None:
    """A local search with enough information about the problem to refine every start point cheaply."""
    has_reals = "real" in evaluator.space.kinds
    if evaluator.objective.has_residuals and evaluator.constraints is None and has_reals:
        return LevenbergMarquardt(200 + 50 * evaluator.space.size)
    return _gradient_descent(evaluator)


def _gradient_descent(evaluator: Evaluator) -> LBFGS | None:
    """BFGS, if there is a gradient, more than two real variables, and no constraint to block its way."""
    reals = int(sum(evaluator.space.kinds == "real"))
    descends = evaluator.differentiable and evaluator.constraints is None and reals > 2
    kind = FullMemoryBFGS if evaluator.space.size <= _MOST_FULL_MEMORY_GENES else LBFGS
    return kind(iterations=1000 + 20 * reals) if descends else None
