"""Tables 2 to 6 of LotfiKatooli and Shahsavand, as far as their text allows."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxga
from jaxga import operators, problems, smoother
from jaxga.algorithms import GA
from jaxga.engine.result import Result
from jaxga.experiments.calibration import STRETCH, Calibration, calibrate_andi, settling_block
from jaxga.experiments.papers.batches import indexed, run_batch
from jaxga.experiments.papers.study import Study
from jaxga.experiments.papers.tables import Row, Table, claim, compare
from jaxga.stop import Andi, Rule
from jaxga.stop.andi import NOISE

_SUITE = [problems.get(name) for name in problems.names("andi")]
_LABELS = [problem.label for problem in _SUITE]
_OBJECTIVE = indexed(_SUITE)
_SAMPLED, _DRAWN = 10, 100  # points an axis


def reproduce(study: Study) -> Iterator[Table]:
    errors = [float(_mae_y(problem.bounds, index)) for index, problem in enumerate(_SUITE)]
    rows = [compare(*row, absolute=5e-4) for row in zip(_LABELS, study.printed["mae_y"], errors, strict=True)]
    yield Table("Table 2: MAE_y", rows, "A figure agrees to the three decimals printed.")

    calibrations = [
        _calibrate(study, index, errors[index]) for index in study.progress(range(8), "calibrating")
    ]
    yield _table_3(study, calibrations, errors)
    adf, misfits = _fit(study)
    yield _table_4(study, adf, misfits)
    yield _tables_5_and_6(study)

    given = [_run(study, index, Andi(block)) for index, block in enumerate(study.printed["andi"])]
    sampled = [_run(study, index, Andi()) for index in study.progress(range(8), "sampling")]
    yield _stops(study, given, sampled)
    yield _claims(study, calibrations, errors, adf, misfits, given)
    _plot_stops(study, sampled)


@jax.jit
def _mae_y(bounds: jax.Array, index: jax.Array) -> jax.Array:
    return smoother.mae_y(_OBJECTIVE, bounds, args=(index,))


def _algorithm(study: Study) -> GA:
    chosen = study.settings["algorithm"]
    return GA(
        population=chosen["population"],
        crossover=operators.Blend(),
        crossover_rate=chosen["crossover_rate"],
        mutation=operators.Gaussian(chosen["mutation_rate"], chosen["mutation_scale"]),
        replacement=operators.Elitist(1),
    )


def _calibrate(study: Study, index: int, tolerance: float) -> Calibration:
    """Several calibrations of one function, along a leading axis."""
    settings = study.settings
    options = {
        "args": (index,),
        "algorithm": _algorithm(study),
        "longest": settings["longest"],
        "maximize": True,
    }
    keys = settings["seed"] + len(_SUITE) * np.arange(settings["calibrations"]) + index
    each = [calibrate_andi(_OBJECTIVE, _SUITE[index].bounds, tolerance, key=key, **options) for key in keys]
    return jax.tree.map(lambda *rows: np.stack(rows), *each)


def _median_block(blocks: Any) -> float:
    return float(np.median(np.where(np.asarray(blocks) == 0, np.inf, blocks)))


def _table_3(study: Study, calibrations: list[Calibration], errors: list[float]) -> Table:
    rows, printed = [], study.printed
    for index, found in enumerate(calibrations):
        more: dict[str, Any] = {"range": f"{found.andi.min()} to {found.andi.max()}"}
        for stretch in range(2, STRETCH):
            ours = _median_block([settling_block(best, errors[index], stretch) for best in found.best])
            more[f"{stretch} in a row"] = f"{printed['shorter_stretches'][index][stretch - 2]} / {ours:.0f}"
        values = found.best[found.andi[:, None] == found.blocks]
        more["best value"] = f"{printed['best'][index]:g} / {np.median(values):.{3 if index != 6 else 2}f}"
        rows.append(
            compare(
                _LABELS[index], printed["andi"][index], _median_block(found.andi), relative=0.25, more=more
            )
        )
    note = (
        f"Medians of {study.settings['calibrations']} calibrations over lengths 2 to "
        f"{study.settings['longest']}; a pair is printed / ours. ANDI agrees within 25%, and cannot be below "
        "6. The paper does not specify its GA, so this is ours."
    )
    return Table("Table 3: ANDI by the slow calibration", rows, note)


def _square(side: int) -> np.ndarray:
    return np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 2, indexing="ij"), axis=-1).reshape(-1, 2)


_values_at = jax.jit(jax.vmap(_OBJECTIVE, (0, None)))


def _surfaces(side: int) -> np.ndarray:
    boxes = [problem.bounds.T for problem in _SUITE]
    return np.stack(
        [_values_at(low + _square(side) * (high - low), i) for i, (low, high) in enumerate(boxes)]
    )


def _fit(study: Study) -> tuple[np.ndarray, np.ndarray]:
    """Adf for each function and draw of the noise, and the first draw's error as a share of the range."""
    draws, random = study.settings["draws"], np.random.default_rng(study.settings["seed"])
    exact = np.repeat(_surfaces(_SAMPLED), draws, axis=0)
    fits = jax.device_get(
        smoother.fit(_square(_SAMPLED), exact * (1 + random.uniform(-NOISE, NOISE, exact.shape)))
    )
    true = _surfaces(_DRAWN)
    smoothed = np.asarray(jax.tree.map(lambda rows: rows[::draws], fits).predict(_square(_DRAWN)))
    _plot_surfaces(study, true, smoothed)
    return fits.adf.reshape(-1, draws), np.sqrt(np.mean((smoothed - true) ** 2, axis=1)) / np.ptp(
        true, axis=1
    )


def _table_4(study: Study, adf: np.ndarray, misfits: np.ndarray) -> Table:
    rows = []
    for label, printed, draws, misfit in zip(_LABELS, study.printed["adf"], adf, misfits, strict=True):
        more = {
            "5% to 95%": "{:.1f} to {:.1f}".format(*np.percentile(draws, [5, 95])),
            "surface error": misfit,
        }
        rows.append(compare(label, printed, np.median(draws), relative=0.25, more=more))
    note = (
        f"Medians over {study.settings['draws']} draws of the noise; Adf agrees within 25%. The surface "
        "error is the root mean square error of one fit, as a share of the function's range."
    )
    return Table("Table 4: Adf", rows, note, {"ours": ".1f", "surface error": ".1%"})


def _tables_5_and_6(study: Study) -> Table:
    cases, rows = study.printed["validation"], []
    for correlation in ("linear", "cubic"):
        blocks = np.asarray(smoother.andi(jnp.array(cases["adf"]), correlation))
        for name, adf, printed, ours in zip(
            cases["names"], cases["adf"], cases[correlation], blocks, strict=True
        ):
            rows.append(compare(f"{name}, Adf {adf}, {correlation}", printed, ours, relative=0.15))
    note = (
        "Ours are least-squares fits to Table 4, and agree within 15%. The four functions are given only in "
        "figures that were not available, so their Adf is taken as printed and their maxima are not checked."
    )
    return Table("Tables 5 and 6: ANDI from Adf", rows, note)


def _run(study: Study, index: int, stop: Rule) -> Result:
    options: dict[str, Any] = {"algorithm": _algorithm(study), "stop": stop, "history": 256, "maximize": True}
    search = jaxga.search(_OBJECTIVE, _SUITE[index].bounds, args=(index,), **options)
    return run_batch(search, study.settings["seed"], study.settings["runs"], index)[0]


def _solved(study: Study, index: int, result: Result) -> int:
    return int(np.sum(_SUITE[index].optimum - result.fun < study.settings["accuracy"]))


def _stops(study: Study, given: list[Result], sampled: list[Result]) -> Table:
    rows = []
    for index, label in enumerate(_LABELS):
        more = {}
        for name, result in (("printed", given[index]), ("sampled", sampled[index])):
            more[f"{name} block"] = np.median(result.details["andi"])
            more[f"{name}: stop"] = np.median(result.nit)
            more[f"{name}: solved"] = _solved(study, index, result)
        rows.append(Row(label, None, None, more=more))
    note = (
        f"Median blocks and stopping generations of {study.settings['runs']} runs, and those that ended "
        f"within {study.settings['accuracy']:g} of the maximum."
    )
    return Table("The rule with the printed ANDI, and with the ANDI that Andi() samples", rows, note)


def _claims(
    study: Study,
    calibrations: list[Calibration],
    errors: list[float],
    adf: np.ndarray,
    misfits: np.ndarray,
    given: list[Result],
) -> Table:
    runs, printed = len(_SUITE) * study.settings["runs"], study.printed
    gaps = [problem.optimum - result.fun for problem, result in zip(_SUITE, given, strict=True)]
    within = sum(int(np.sum(gap < error)) for gap, error in zip(gaps, errors, strict=True))
    blocks = [_median_block(found.andi) for found in calibrations]
    ours = np.corrcoef(np.median(adf, axis=1), blocks)[0, 1] ** 2
    theirs = np.corrcoef(printed["adf"], printed["andi"])[0, 1] ** 2
    close, most = int(np.sum(misfits < 0.05)), max(printed["adf"])
    rows = [
        claim("The rule stops within MAE_y of the maximum", "always", f"{within} of {runs}", within == runs),
        claim("Adf predicts ANDI (R² of a line)", f"{theirs:.2f}", f"{ours:.2f}", ours > 0.5),
        claim("The network recovers the surface", "all", f"{close} of {len(_SUITE)}", close == len(_SUITE)),
        claim("The largest Adf from 100 samples", str(most), f"{adf.max():.1f}", most <= _SAMPLED**2),
    ]
    note = (
        "We count a prediction from an R² of 0.5, and a recovery up to an error of 5%. Adf is a sum of 100 "
        "terms below 1, so it cannot exceed 100."
    )
    return Table("The paper's claims", rows, note)


def _plot_surfaces(study: Study, true: np.ndarray, smoothed: np.ndarray) -> None:
    figure = study.figure(8.4, 2.5)
    grid = figure.subplots(2, len(_SUITE), subplot_kw={"xticks": [], "yticks": []})
    for column, label, *pair in zip(grid.T, _LABELS, true, smoothed, strict=True):
        for axes, values in zip(column, pair, strict=True):
            axes.imshow(
                values.reshape(_DRAWN, _DRAWN).T, origin="lower", vmin=pair[0].min(), vmax=pair[0].max()
            )
        column[0].set_title(label)
    grid[0, 0].set_ylabel("function")
    grid[1, 0].set_ylabel("network")
    study.save(figure, "surfaces")


def _plot_stops(study: Study, results: list[Result]) -> None:
    figure = study.figure(8.4, 4)
    for axes, problem, result in zip(figure.subplots(2, 4, sharey=True).flat, _SUITE, results, strict=True):
        assert result.history is not None
        gaps = np.maximum(problem.optimum - result.history.fun, 1e-12)
        for generations, gap in zip(result.history.nit[:5], gaps, strict=False):
            axes.semilogy(generations, gap, linewidth=1, marker="o", markevery=[-1], markersize=4)
        axes.set_title(problem.label)
    figure.supxlabel("generation; a dot marks where Andi() stopped the run", fontsize=9)
    figure.supylabel("gap to the maximum, down to 1e-12", fontsize=9)
    study.save(figure, "stops")
