"""Ranking the methods of a sweep by their final errors, with paired tests."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from jaxga.experiments.results import statistics
from jaxga.experiments.results.outcomes import Outcome, grouped

LEVEL = 0.05
FEWEST_PROBLEMS = 10  # to serve as the blocks; with fewer, hardly any difference could be significant
MOST_FOR_ALL_PAIRS = 40  # more methods are compared only with the best one
SMALLEST, LARGEST = 1e-8, 1e8  # errors beyond these, in their problem's unit, count as equal


class Pair(NamedTuple):
    """Two methods by their places in the ranking, and in how many blocks the first was better and worse."""

    first: int
    second: int
    wins: int
    losses: int
    p: float
    corrected: float
    favours_first: bool  # by the test, which weighs the differences and so may go against the wins


@dataclasses.dataclass(frozen=True)
class Ranking:
    methods: list[tuple[str, str]]  # the best first
    mean_ranks: np.ndarray
    problems: int
    blocks: int
    friedman: float
    pairs: list[Pair]

    def differs(self, pair: Pair) -> bool:
        return max(self.friedman, pair.corrected) < LEVEL

    def groups(self) -> list[range]:
        """The longest stretches of neighbours among which no test found a difference."""
        alike = {(pair.first, pair.second) for pair in self.pairs if not self.differs(pair)}
        found = [range(0)]
        for first in range(len(self.methods)):
            end = first + 1
            while all((place, end) in alike for place in range(first, end)):
                end += 1
            if end > max(first + 1, found[-1].stop):
                found.append(range(first, end))
        return found[1:]


def ranking_of(outcomes: list[Outcome]) -> Ranking | None:
    """Of finished cells. It is None unless two methods have problems in common."""
    cells = {
        key: {each.problem: each for each in group}
        for key, group in grouped(outcomes, lambda o: o.method).items()
    }
    methods, problems = _comparable({method: list(own) for method, own in cells.items()})
    if len(methods) < 2:
        return None
    scores = np.array([[_score(cells[method][problem]) for problem in problems] for method in methods])
    scores = (scores.mean(axis=2) if len(problems) >= FEWEST_PROBLEMS else scores.reshape(len(methods), -1)).T
    mean_ranks = statistics.ranks(scores).mean(axis=0)
    order = np.argsort(mean_ranks, kind="stable")
    scores, count = scores[:, order], len(methods)
    places = list(
        itertools.islice(
            itertools.combinations(range(count), 2), None if count <= MOST_FOR_ALL_PAIRS else count - 1
        )
    )
    gaps = [scores[:, first] - scores[:, second] for first, second in places]
    p_values = np.array(list(map(statistics.wilcoxon, gaps)))
    pairs = [
        Pair(
            *place,
            int(np.sum(gap < 0)),
            int(np.sum(gap > 0)),
            float(p),
            float(corrected),
            statistics.signed_rank_sum(gap) < 0,
        )
        for place, gap, p, corrected in zip(places, gaps, p_values, statistics.holm(p_values), strict=True)
    ]
    friedman = statistics.friedman(scores) if count > 2 else pairs[0].p
    return Ranking(
        [methods[each] for each in order], mean_ranks[order], len(problems), len(scores), friedman, pairs
    )


def _comparable(finished: dict[tuple[str, str], list[str]]) -> tuple[list[tuple[str, str]], list[str]]:
    """Methods, and the problems that all of them have finished. None may halve those for the others."""
    kept, common = set(), max(finished.values(), key=len, default=[])
    most = len(common)
    for method in sorted(finished, key=lambda method: -len(finished[method])):
        own = set(finished[method])
        if 2 * len(shared := [problem for problem in common if problem in own]) >= most:
            kept.add(method)
            common = shared
    return [method for method in finished if method in kept], common


def _score(outcome: Outcome) -> np.ndarray:
    return np.log10(np.clip(outcome.errors() / outcome.yardstick.unit, SMALLEST, LARGEST))
