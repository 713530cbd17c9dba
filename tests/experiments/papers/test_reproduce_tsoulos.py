"""The whole reproduction, on a few of its problems."""

import jax
import numpy as np
import pytest

from jaxga import problems
from jaxga.algorithms.papers.tsoulos import VARIANTS, Members, Tsoulos
from jaxga.experiments.papers.study import Study
from jaxga.experiments.papers.tsoulos_runs import AnyTsoulos
from jaxga.operators import Context
from jaxga.spaces import as_space

# Every problem of three or four variables that has no table of constants.
LABELS = ["CM", "DEJOUNG", "EXP4", "SINU4", "TEST2N4", "TEST30N3", "TEST30N4"]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    study = Study.load("tsoulos", tmp_path_factory.mktemp("plots"))
    cells = {label: study.printed["table1"][label] for label in LABELS}
    totals = np.sum([cell["calls"] for cell in cells.values()], axis=0)
    study.printed |= {"table1": cells, "totals": totals, "table2": {"CM": cells["CM"]}}
    study.settings |= {"runs": 12, "sizes": [4], "plotted": LABELS[:2]}
    return study


@pytest.fixture(scope="module")
def tables(study):
    return {table.title: {row.label: row for row in table.rows} for table in study.run()}


def test_the_config_holds_the_printed_tables(tmp_path):
    printed = Study.load("tsoulos", tmp_path).printed
    assert list(printed["table1"]) == [problems.get(name).label for name in problems.names("tsoulos")]
    sums = np.sum([cell["calls"] for cell in printed["table1"].values()], axis=0)
    np.testing.assert_array_equal(sums - printed["totals"], [294, 0, 0, 0])
    for label, row in printed["table2"].items():
        assert row["calls"][0] == printed["table1"][label]["calls"][3]


def test_charged_totals_are_near_the_printed_ones_and_fall(tables):
    rows = list(tables["Table 1, totals"].values())
    assert [row.label for row in rows] == list(VARIANTS)
    assert all(row.ours == pytest.approx(row.printed, rel=0.2) for row in rows)
    assert np.all(np.diff([row.ours for row in rows]) < 0)
    assert all(row.more["success"] >= 0.88 for row in rows)
    assert all(0.5 < row.more["true calls"] / row.ours < 0.6 for row in rows)


def test_only_the_literal_mutation_notices_a_shift(tables):
    rows = tables["Bias towards the origin"]
    literal, additive = (
        rows[f"3 problems at the origin, GEN_S_M {name}"] for name in ("literal", "additive")
    )
    assert literal.more["shifted"] >= 1.25 * literal.ours
    assert additive.more["shifted"] == pytest.approx(additive.ours, rel=0.05)


def test_the_variance_rule_saves_little_under_the_absolute_test(tables):
    claims = tables["The paper's claims"]
    assert claims["the variance rule saves calls"].verdict == "holds"
    assert claims["the same, with the text followed to the letter"].verdict == "does not hold"


def test_the_plots_are_saved(study, tables):
    assert [path.read_bytes()[1:4] for path in study.plots] == [b"PNG", b"PNG"]


@pytest.mark.parametrize(
    "model", [Tsoulos("GEN_S", "literal", elitist=False), Tsoulos("GEN_S_M", "literal"), Tsoulos()]
)
def test_the_shared_program_has_the_operators_of_its_model(model):
    @jax.jit
    def operate(algorithm, genomes):
        members, children = (Members.newborn(rows, rows[:, 0]) for rows in (genomes[:100], genomes[100:]))
        context = Context(3, as_space([(-1, 3)] * 2, None))
        mutants = algorithm.mutate(jax.random.key(0), genomes, genomes[::-1], context)
        return mutants, algorithm.survivors(members, children).genomes

    genomes = np.random.default_rng(0).random((124, 2), np.float32)
    for shared, own in zip(operate(AnyTsoulos.like(model), genomes), operate(model, genomes), strict=True):
        np.testing.assert_allclose(shared, own, atol=1e-6)
