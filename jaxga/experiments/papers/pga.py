"""The Precise GA against the standard one: Table 3 of Islam, Akhand and Murase, and their claims."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxga
from jaxga import problems
from jaxga.algorithms import Algorithm, PreciseGA, StandardGA
from jaxga.core.population import Population
from jaxga.engine.result import Result
from jaxga.experiments.papers.batches import indexed, run_batch
from jaxga.experiments.papers.study import Study
from jaxga.experiments.papers.tables import Row, Table, claim, compare
from jaxga.stop import Generations

PGA, SGA, ELITIST, TUNED, SAVING = "PGA", "sGA", "elitist sGA", "tuned sGA", "PGA with memory"
_SUITE = [problems.get(name) for name in problems.names("pga")]
_OBJECTIVE = indexed(_SUITE)


@dataclasses.dataclass(frozen=True)
class Outcome:
    """The runs of one algorithm on one function."""

    result: Result
    last: Population
    gaps: np.ndarray  # below the maximum, for each run and generation
    accuracy: float

    @property
    def best(self) -> np.ndarray:
        return np.asarray(self.result.fun)

    @property
    def solved(self) -> int:
        return int(np.sum(self.gaps[:, -1] < self.accuracy))

    @property
    def arrival(self) -> float:
        """The generation by which half of the runs are solved; infinite if that never comes."""
        return float(
            np.median(
                np.where(self.gaps[:, -1] < self.accuracy, np.sum(self.gaps >= self.accuracy, 1), np.inf)
            )
        )

    @property
    def distinct(self) -> float:
        return float(np.mean([len(np.unique(genomes, axis=0)) for genomes in self.last.genomes]))


Outcomes = dict[str, dict[str, Outcome]]


def reproduce(study: Study) -> Iterator[Table]:
    settings = study.settings
    shared, generations, tuned = settings["algorithm"], settings["generations"], settings["tuned"]
    contenders = {
        PGA: (PreciseGA(**shared), generations),
        SGA: (StandardGA(**shared), generations),
        ELITIST: (StandardGA(**shared, elitist=True), generations),
        TUNED: (
            StandardGA(**shared | {"mutation_rate": tuned["mutation_rate"]}, elitist=True),
            tuned["generations"],
        ),
        SAVING: (PreciseGA(**shared, memory=settings["memory"]), generations),
    }
    outcomes = {name: _run(settings, *contenders[name]) for name in study.progress(contenders, "algorithms")}
    yield _table_3(study, outcomes)
    yield _successes(study, outcomes)
    yield _claims(study, outcomes)
    yield _savings(study, outcomes)
    _plot(study, outcomes)


def _run(settings: dict[str, Any], algorithm: Algorithm, generations: int) -> dict[str, Outcome]:
    outcomes, longest = {}, max(settings["generations"], settings["tuned"]["generations"])
    for index, problem in enumerate(_SUITE):
        search = jaxga.search(
            _OBJECTIVE,
            np.pad(problem.bounds, ((0, 2 - problem.dim), (0, 0))),  # a fixed variable has no bits
            args=(index,),
            algorithm=algorithm,
            stop=Generations(generations),
            history=longest + 2,
            maximize=True,
        )
        result, last = run_batch(search, settings["seed"], settings["runs"], index)
        assert result.history is not None
        gaps = problem.optimum - np.asarray(result.history.fun)[:, : generations + 1]
        outcomes[problem.label] = Outcome(result, last, gaps, settings["accuracy"])
    return outcomes


def _table_3(study: Study, outcomes: Outcomes) -> Table:
    rows = []
    for name in (PGA, SGA):
        for problem, printed in zip(_SUITE, study.printed[name], strict=True):
            best = outcomes[name][problem.label].best
            more = {"best run": best.max(), "maximum": problem.optimum}
            margin = max(study.settings["accuracy"], 2 * best.std() / np.sqrt(study.printed["runs"]))
            rows.append(compare(f"{name}, {problem.label}", printed, best.mean(), absolute=margin, more=more))
    return Table(
        f"Table 3: the highest value found, as a mean of {study.settings['runs']} runs",
        rows,
        f"A figure agrees within {study.settings['accuracy']:g}, or two standard errors of a mean of "
        f"{study.printed['runs']} runs, which the paper says its figures are. Its f5 is a local maximum.",
        dict.fromkeys(("printed", "ours", "best run", "maximum"), ".6f"),
    )


def _successes(study: Study, outcomes: Outcomes) -> Table:
    rows = []
    for name in (PGA, SGA, ELITIST, TUNED):
        solved = {label: outcome.solved for label, outcome in outcomes[name].items()}
        spent = round(np.mean([outcome.result.nfev for outcome in outcomes[name].values()]))
        rows.append(Row(name, None, None, more=solved | {"evaluations": spent}))
    settings, tuned = study.settings, study.settings["tuned"]
    return Table(
        f"Runs of {settings['runs']} that came within {settings['accuracy']:g} of the maximum",
        rows,
        f"The tuned sGA is elitist, with {tuned['generations']} generations to match PGA's evaluations and a "
        f"mutation rate of {tuned['mutation_rate']}.",
    )


def _claims(study: Study, outcomes: Outcomes) -> Table:
    precise, standard, runs = outcomes[PGA], outcomes[SGA], study.settings["runs"]
    count, accuracy = len(_SUITE), study.settings["accuracy"]
    better = sum(precise[f].best.mean() > standard[f].best.mean() for f in precise)
    faster = sum(precise[f].arrival < standard[f].arrival for f in precise)
    worse = sum(int(np.sum(precise[f].best < standard[f].best - accuracy)) for f in precise)
    distinct = [sum(outcome.distinct for outcome in each.values()) / count for each in (precise, standard)]
    spent = [sum(np.sum(outcome.result.nfev) for outcome in each.values()) for each in (precise, standard)]
    cost, solved = spent[0] / spent[1], precise["f5"].solved
    total = -np.sum(precise["f1"].last.costs, axis=1)
    printed_total = study.printed["total_fitness"]
    rows = [
        claim("Better mean than sGA", f"{count} functions", f"{better} of {count}", better == count),
        claim("Converges faster than sGA", f"{count} functions", f"{faster} of {count}", faster == count),
        claim("Runs worse than sGA's", "none", f"{worse} of {count * runs}", worse == 0),
        claim(
            "Distinct genomes at the end",
            "diverse",
            "{:.1f} (sGA {:.1f})".format(*distinct),
            distinct[0] >= distinct[1] / 2,
        ),
        claim("Evaluations against sGA", "no notable rise", f"{cost:.2f} times", cost < 1.25),
        claim("Finds the maximum of f5", "always", f"{solved} of {runs}", solved == runs),
        claim(
            "Total fitness on f1 (Table 2)",
            f"{printed_total:.1f}",
            f"{total.min():.1f} to {total.max():.1f}",
            total.min() <= printed_total <= total.max(),
        ),
    ]
    note = (
        f"Faster means that half of the runs come within {accuracy:g} sooner. Runs are compared in pairs "
        "that start from the same population. Diverse means half of sGA's count, and a notable rise is a "
        "quarter."
    )
    return Table("The paper's claims for PGA", rows, note)


def _savings(study: Study, outcomes: Outcomes) -> Table:
    rows = []
    for label, plain in outcomes[PGA].items():
        saving = outcomes[SAVING][label]
        without, with_memory = np.mean(plain.result.nfev), np.mean(saving.result.nfev)
        same = int(np.sum(np.all(plain.last.genomes == saving.last.genomes, axis=(1, 2))))
        more = {
            "without": without,
            "with": with_memory,
            "saved": 1 - with_memory / without,
            "same runs": same,
        }
        rows.append(Row(label, None, None, more=more))
    return Table(
        f"Evaluations of PGA without and with a memory of {study.settings['memory']:,} chromosomes",
        rows,
        "The paper promises such a saving, but gives neither a method nor a figure.",
        {"saved": ".0%"},
    )


def _plot(study: Study, outcomes: Outcomes) -> None:
    figure = study.figure(8, 4.2)
    grid = figure.subplots(2, 3, sharex=True)
    for axes, problem in zip(grid.flat, _SUITE, strict=True):
        for name in (PGA, SGA, ELITIST, TUNED):
            gaps = np.median(outcomes[name][problem.label].gaps, axis=0)
            axes.semilogy(np.maximum(gaps, 1e-9), label=name, linewidth=1.3)
        axes.set_title(problem.label)
    figure.supxlabel("generation", fontsize=9)
    figure.supylabel("median gap to the maximum", fontsize=9)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    study.save(figure, "convergence")
