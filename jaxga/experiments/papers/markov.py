"""The thresholds, Rastrigin study, least-squares problems and clustering of Reynes and Sabatier."""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import lax

import jaxga
from jaxga import problems
from jaxga.algorithms import RankGA
from jaxga.engine.result import Result
from jaxga.engine.search import Search, State
from jaxga.experiments.papers.batches import run_batch
from jaxga.experiments.papers.markov_clustering import ClusteringGA, Discovery, Regroup
from jaxga.experiments.papers.study import Study
from jaxga.experiments.papers.tables import Row, Table, claim
from jaxga.operators import Blend, Uniform
from jaxga.stop import Generations, Markov, markov_threshold
from jaxga.stop.markov import CROSSOVER_RATE, MUTATION_RATE

_PLOTTED_RUNS = 5


def reproduce(study: Study) -> Iterator[Table]:
    yield _table_1(study)
    yield _figure_2(study)
    yield _rastrigin_study(study)
    yield _table_2(study)
    yield _clustering(study)
    _plot(study)


def _table_1(study: Study) -> Table:
    printed, rows = study.printed["thresholds"], []
    for rates, cells in zip(itertools.product(printed["rates"], repeat=2), printed["cells"], strict=True):
        ours = [markov_threshold(size, *rates) for size in printed["populations"]]
        texts = (" ".join(f"{cell:3}" for cell in row) for row in (cells, ours))
        rows.append(
            Row(
                "pm {}, pc {}".format(*rates),
                next(texts),
                next(texts),
                "agrees" if ours == cells else "differs",
            )
        )
    return Table(
        f"Table 1: thresholds for populations of {', '.join(map(str, printed['populations']))}", rows
    )


def _figure_2(study: Study) -> Table:
    rates, windows, changes = (
        (100, MUTATION_RATE, CROSSOVER_RATE),
        study.settings["windows"],
        (0.5, 0.1, 0.01),
    )
    shares = [markov_threshold(*rates, window=window) / (100 * window) for window in windows]
    limits = [int(markov_threshold(*rates, persistence=1 - change)) for change in changes]
    rows = [
        claim(
            f"Share of copies for windows {windows}",
            "falls",
            ", ".join(f"{share:.3f}" for share in shares),
            np.all(np.diff(shares) < 0),
        ),
        claim(
            f"Threshold for P[T=0] {list(changes)}",
            "falls",
            ", ".join(map(str, limits)),
            np.all(np.diff(limits) < 0),
        ),
    ]
    return Table("Figure 2: how the threshold depends on the model", rows)


class _Rastrigin:
    """Batches on the generalized Rastrigin function, none of which repeats another's random numbers."""

    def __init__(self, settings: dict[str, Any]) -> None:
        self.settings, self._batches = settings, itertools.count()

    def run(self, dim: int, amplitude: float, frequency: float, algorithm: RankGA) -> np.ndarray:
        """Rows for: the deepest hole was missed, the rule fired, and the last generation."""
        problem = problems.get("generalized-rastrigin", dim=dim, A=amplitude, L=frequency)
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # blending is tried on purpose
            stop = Markov() | Generations(self.settings["rastrigin"]["generations"])
            search = jaxga.search(problem, problem.bounds, algorithm=algorithm, stop=stop)
        result, _ = run_batch(
            search, self.settings["seed"], self.settings["rastrigin"]["runs"], next(self._batches)
        )
        return np.stack([np.any(np.abs(result.x) >= 1 / frequency, axis=1), result.success, result.nit])


def _rastrigin_study(study: Study) -> Table:
    settings, rastrigin, rows = study.settings["rastrigin"], _Rastrigin(study.settings), []
    allowed, usual = study.printed["misses"], (settings["amplitude"], settings["frequency"])

    def add(label: str, share: float, batches: list[np.ndarray]) -> None:
        missed, fired, generations = np.hstack(batches)
        more = {"runs": len(missed), "fired": fired.mean(), "median stop": int(np.median(generations))}
        rows.append(claim(label, share, missed.mean(), missed.mean() <= share and fired.mean() >= 0.5, more))

    shapes = list(itertools.product(settings["amplitudes"], settings["frequencies"]))
    add(
        "2-D, every A and L",
        allowed["shapes"],
        [rastrigin.run(2, *shape, RankGA()) for shape in study.progress(shapes, "shapes")],
    )
    choices = list(itertools.product(settings["populations"], settings["rates"], settings["rates"]))
    for shape, share in zip(allowed["corners"], allowed["at_corners"], strict=True):
        batches = [
            rastrigin.run(2, shape[0], shape[1], RankGA(*choice))
            for choice in study.progress(choices, "rates")
        ]
        add("2-D, A {}, L {}, every N, pm, pc".format(*shape), share, batches)
    for dim in study.progress(settings["dimensions"], "dimensions"):
        add(f"{dim}-D", allowed["dimensions"][str(dim)], [rastrigin.run(dim, *usual, RankGA())])
    add("2-D, blending crossover", allowed["shapes"], [rastrigin.run(2, *usual, RankGA(crossover=Blend()))])
    note = (
        f"A claim holds if no more runs missed than printed and the rule, not the limit of "
        f"{settings['generations']:,} generations, ended at least half. Where the paper gives no A and L, "
        f"they are {usual[0]} and {usual[1]}. It says that any operators will do; the last row tries BLX-0.5."
    )
    formats = {"printed": ".1%", "ours": ".1%", "fired": ".0%"}
    return Table("The Rastrigin study: runs that missed the deepest hole", rows, note, formats)


def _table_2(study: Study) -> Table:
    settings, rows = study.settings["least_squares"], []
    for name in study.progress(settings["problems"], "least squares"):
        problem, (low, high, mean) = problems.get(name), study.printed["least_squares"][name]
        stop = Markov() | Generations(settings["generations"])
        search = jaxga.search(problem, problem.bounds, algorithm=RankGA(), stop=stop)
        result, _ = run_batch(search, study.settings["seed"], settings["runs"])
        values = np.asarray(result.fun)
        more = {
            "printed range": f"{low:.1e} to {high:.1e}",
            "our range": f"{values.min():.1e} to {values.max():.1e}",
            "fired": np.mean(result.success),
            "median stop": int(np.median(result.nit)),
        }
        agrees = low / 1.05 <= np.median(values) <= high * 1.05  # the print has two digits
        rows.append(Row(name, mean, values.mean(), "agrees" if agrees else "differs", more))
    note = (
        f"{settings['runs']} runs of at most {settings['generations']:,} generations. A row agrees if our "
        "median lies in the printed range. The paper gives neither boxes nor operators."
    )
    formats = {"printed": ".1e", "ours": ".1e", "fired": ".0%"}
    return Table("Table 2: the mean value reached on least-squares problems", rows, note, formats)


def _cluster(study: Study, probability: float) -> Result:
    settings, problem = study.settings["clustering"], problems.get("clustering")
    search = jaxga.search(
        **problem.arguments(),
        algorithm=ClusteringGA(crossover=Uniform(), mutation=Regroup()),
        stop=Markov(probability=probability)
        | Generations(settings["generations"])
        | Discovery(problem.optimum + 1e-9),
    )
    return run_batch(search, study.settings["seed"], settings["runs"])[0]


def _clustering(study: Study) -> Table:
    printed, rows = study.printed["clustering"], []
    for probability, share in study.progress(
        list(zip(printed["probabilities"], printed["found"], strict=True)), "clustering"
    ):
        result = _cluster(study, probability)
        discovery = result.details["discovery"]
        found = np.mean(discovery >= 0)
        more = {"fired": np.mean(result.success), "median stop": int(np.median(result.nit))}
        rows.append(
            claim(
                f"Exact partition at p_th {probability:g}",
                f"{share:.0%}",
                f"{found:.0%}",
                found >= share,
                more,
            )
        )
    (first, last), median = printed["discovery"], np.median(np.where(discovery >= 0, discovery, np.inf))
    verdict = "agrees" if first <= median <= last else "differs"
    rows.append(Row("Generation of its discovery", f"{first} to {last}", f"median {median:.0f}", verdict))
    note = (
        f"{study.settings['clustering']['runs']} runs. The paper gives neither its data nor its fitness, so "
        "these are ours. Its first two shares come from six runs. A claim holds if ours is no lower."
    )
    return Table("Clustering 80 points", rows, note, {"fired": ".0%"})


@jax.jit(static_argnums=2)
def _courses(search: Search, seed: jax.Array, generations: int) -> Any:
    """The best value, the copies and the rule's report in each generation of a few runs."""

    def step(state: State, _: None) -> tuple[State, Any]:
        state = search.step(state)
        return state, (state.fun, state.rule[0].copies[-1], search.stop.report(state.rule))

    return lax.map(
        lambda run: lax.scan(step, search.init(seed, run), length=generations)[1], np.arange(_PLOTTED_RUNS)
    )


def _plot(study: Study) -> None:
    problem, generations = problems.get("generalized-rastrigin", dim=2), study.settings["plotted_generations"]
    # With `&` the runs go on after the rule has fired, which shows what stopping gives up.
    search = jaxga.search(
        problem, problem.bounds, algorithm=RankGA(), stop=Markov() & Generations(generations)
    )
    values, copies, report = jax.device_get(_courses(search, study.settings["seed"], generations))
    sums, threshold = report["copies"], report["copy_threshold"][0, 0]

    figure = study.figure(8.4, 3)
    left, right = figure.subplots(1, 2, sharex=True)
    left.plot(sums[0], linewidth=1, label="sum over the window")
    left.plot(copies[0], linewidth=0.6, color="grey", label="in one generation")
    left.axhline(threshold, linewidth=1, linestyle="--", color="black", label="threshold")
    left.set(title="Copies of the best solution in one run", xlabel="generation", ylabel="copies")
    figure.legend(loc="outside lower left", ncols=3)
    for course, total in zip(values, sums, strict=True):
        stops = np.flatnonzero(total >= threshold)[:1].tolist()
        right.semilogy(course, linewidth=1, marker="o", markevery=stops, markersize=5)
    right.set(
        title="A dot marks where the rule fires", xlabel="generation", ylabel="best value on 2-D Rastrigin"
    )
    study.save(figure, "copies")
