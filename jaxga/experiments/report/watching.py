"""How the watching rules did over all problems, and which to use."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from jaxga.experiments.comparison import Stops, median
from jaxga.experiments.results.outcomes import Outcome

RARELY = 0.1


@dataclasses.dataclass(frozen=True)
class Standing:
    """One rule's stops over all problems, with the error of each and whether it had reached the optimum."""

    rule: str
    stops: Stops
    errors: np.ndarray
    solved: np.ndarray

    @property
    def early(self) -> float:
        return float(np.mean(self.stops.early))

    @property
    def never(self) -> float:
        return float(np.mean(~self.stops.fired))

    @property
    def nfev(self) -> float:
        return float(np.mean(self.stops.nfev))


def standings(outcomes: Iterable[Outcome]) -> list[Standing]:
    parts: dict[str, list[tuple[np.ndarray, ...]]] = {}
    for outcome in outcomes:
        for rule, stops in outcome.watchers().items():
            judged = outcome.yardstick.errors(stops.fun), outcome.yardstick.is_solved(stops.fun)
            parts.setdefault(rule, []).append((*stops, *judged))
    joined = {rule: list(map(np.concatenate, zip(*blocks, strict=True))) for rule, blocks in parts.items()}
    return [Standing(rule, Stops(*columns[:-2]), *columns[-2:]) for rule, columns in joined.items()]


def verdict(ranked: list[Standing]) -> str:
    """The cheapest rule that rarely goes wrong, or failing that the one that goes wrong least."""
    most = max(len(standing.errors) for standing in ranked)
    ranked = [standing for standing in ranked if len(standing.errors) == most]  # those that saw every problem
    sound = [standing for standing in ranked if max(standing.early, standing.never) <= RARELY]
    test = f"too early in at most {RARELY:.0%} of runs and silent in at most {RARELY:.0%}"
    if sound:
        chosen = min(sound, key=lambda standing: standing.nfev)
        advice = f"Use {chosen.rule}: it is the cheapest rule that was {test}."
    else:
        chosen = min(ranked, key=lambda standing: (standing.early + standing.never, standing.nfev))
        advice = f"No rule was {test}. The one that went wrong least is {chosen.rule}."
    return (
        f"{advice} It stopped too early in {chosen.early:.0%} of runs, never fired in {chosen.never:.0%}, "
        f"and wasted a median of {median(chosen.stops.wasted):,.0f} evaluations."
    )
