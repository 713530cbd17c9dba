"""What a sweep makes of its cells: verdicts, running times, ranks, hypervolumes and figures."""

import re
import shutil
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxga
from jaxga.cli import main

METHODS = ["cma(8)", "ga(8)", "ga(8, crossover_rate=0)"]
SUITE = {"problems": "sphere(2, shift=[1, 2])", "algorithms": METHODS, "stops": "generations(20)", "runs": 6}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return jaxga.sweep(SUITE, tmp_path_factory.mktemp("sweep")).folder


def page(folder):
    return (folder / "report.html").read_text("utf-8")


def test_expected_running_times_and_curves_are_those_of_the_runs(folder, x64):
    problem = jaxga.problems.get("sphere", 2, 1)
    options = {"algorithm": jaxga.algorithms.CMA(8), "stop": jaxga.stop.Generations(20), "history": True}
    history = jaxga.minimize(problem, problem.bounds, runs=6, **options).history
    nfev, fun = np.asarray(history.nfev), np.asarray(history.fun)
    cell = "problem == 'sphere(dim=2, shift=1)' and algorithm == 'cma(block=8)'"
    runtimes, curves = (pd.read_csv(folder / name).query(cell) for name in ("runtimes.csv", "curves.csv"))
    hits = fun[:, :, None] <= runtimes.target.values
    spent = np.where(hits, nfev[:, :, None], nfev.max()).min(axis=1).sum(axis=0)
    assert runtimes.reached.tolist() == hits.any(axis=1).sum(axis=0).tolist()
    assert runtimes.reached.min() < runtimes.reached.max() == 6
    np.testing.assert_allclose(runtimes.ert, spent / runtimes.reached.replace(0, np.nan), rtol=0.05)
    assert curves["median"].iloc[[0, -1]].tolist() == pytest.approx(np.sort(fun[:, [0, -1]], axis=0)[2])
    assert curves.targets_reached.iloc[-1] == pytest.approx(hits.any(axis=1).mean())


def test_the_comparisons_are_scipys_tests_of_the_table(folder):
    results, pairs = (pd.read_csv(folder / name) for name in ("results.csv", "comparisons.csv"))
    errors = np.log10(results.pivot(index=["problem", "run"], columns="algorithm", values="error").clip(1e-8))
    expected = [
        stats.wilcoxon(errors[a], errors[b]).pvalue
        for a, b in zip(pairs.algorithm, pairs.other_algorithm, strict=True)
    ]
    np.testing.assert_allclose(pairs.p, expected)
    assert pairs.p_holm.min() == pytest.approx(3 * min(expected))
    assert pairs.mean_rank[0] == errors.rank(axis=1).mean().min()
    assert f"p = {stats.friedmanchisquare(*errors.values.T).pvalue:.2g}" in page(folder)
    assert "cma(block=8) has the best mean rank, and is significantly better than 2 of" in page(folder)


def test_each_figure_is_a_pdf_and_files_of_the_user_are_kept(folder, tmp_path):
    out = shutil.copytree(folder, tmp_path / "out")
    names = re.findall(r'href="(figures/.*?)"', page(out))
    assert len(names) == page(out).count("</svg>") == len(list(out.glob("figures/*"))) == 8
    assert all(b"/FontFile2" in (out / name).read_bytes() for name in names)
    (out / "figures" / "mine.pdf").write_text("mine")
    with pytest.warns(UserWarning, match="finished cells"):
        jaxga.sweep(SUITE | {"problems": "sphere(2, shift=1)", "algorithms": METHODS[0]}, out)
    assert len(list(out.glob("figures/*"))) == 4
    assert len(list(out.glob("superseded/1/figures/*"))) == 8
    (out / ".extras.json").unlink()
    (out / "curves.csv").write_text("mine")
    with pytest.warns(UserWarning, match="curves.csv was not written by a sweep"):
        main(["report", str(out)]) or jaxga.sweep(SUITE | {"problems": "sphere(2, shift=1)"}, out)
    assert (out / "curves.csv").read_text() == (out / "figures" / "mine.pdf").read_text() == "mine"


def test_after_ctrl_c_the_page_links_only_to_pdfs_that_are_there_and_up_to_date(folder, tmp_path):
    out = shutil.copytree(folder, tmp_path / "out")
    interrupt = mock.patch("jaxga.experiments.sweeps.runner._run", side_effect=KeyboardInterrupt)
    with interrupt, pytest.raises(KeyboardInterrupt):
        jaxga.sweep(SUITE | {"problems": "sphere(2, shift=[1, 2, 3])"}, out)
    names = re.findall(r'href="(figures/.*?)"', page(out))
    assert len(names) >= 6
    assert {out / name for name in names} == set(out.glob("figures/*"))


def test_without_an_optimum_no_verdict_depends_on_the_units(tmp_path):
    def loss(x, factor, offset):
        return factor * (jnp.sum((x - 1) ** 2) + offset)

    problem = {
        "name": loss,
        "bounds": [(-2, 3)] * 2,
        "parameters": {"factor": [1e-6, 1.0, 1e6], "offset": [0.0, 1e3]},
    }
    config = {"problems": [problem], "algorithms": METHODS[0], "stops": "generations([2, 12, 40])"}
    jaxga.sweep(config | {"watch": "generations(5)", "runs": 16}, tmp_path)
    sections = page(tmp_path).split('<h2 id="problem-')[1:]
    shares = [re.findall(r">(\d+)% <small>", section) for section in sections]
    assert shares == [shares[0]] * 6
    assert (shares[0][0], shares[0][4]) == ("0", "100")
    assert all("own scale is" in section for section in sections)


def test_fronts_are_scored_by_hypervolume(tmp_path):
    line = {
        "name": lambda x: (x[0], 1 - x[0] + x[1]),
        "bounds": [(0, 1)] * 2,
        "pareto": True,
        "label": "line",
    }
    problems = [line | {"reference": [2, 2], "names": ["=mass", "x"]}, "zdt1(dim=3)", "branin"]
    config = {"problems": problems, "algorithms": "nsga2(20)", "stops": "generations([1, 60])", "runs": 2}
    assert len(jaxga.sweep(config | {"watch": "stall"}, tmp_path).skipped) == 2
    results, fronts = (pd.read_csv(tmp_path / name) for name in ("results.csv", "fronts.csv"))
    volumes = results.hypervolume.values.reshape(2, 2, 2)
    assert (volumes[:, 0] < volumes[:, 1]).all()
    np.testing.assert_allclose(volumes[:, 1], [[3.5] * 2, [1.21 - 1 / 3] * 2], atol=0.06)
    assert results.points.sum() == len(fronts)
    own = fronts[fronts.problem == "line"]
    assert own["'=mass"].tolist() == pytest.approx([float(x[1:].split(",")[0]) for x in own.x])
    assert "The hypervolume is that of =mass, x, in their own units" in page(tmp_path)
