import numpy as np

from jaxga.experiments.papers import andi
from jaxga.experiments.papers.study import Study


def test_table_4_agrees_where_it_can_and_the_surfaces_are_drawn(tmp_path, x64):
    study = Study.load("andi", tmp_path)
    rows = andi._table_4(study, *andi._fit(study)).rows
    np.testing.assert_allclose([rows[i].ours for i in (0, 1, 3, 5)], [45, 48, 31, 24], rtol=0.15)
    assert [rows[i].verdict for i in (0, 2, 6, 7)] == ["agrees", "differs", "differs", "differs"]
    assert rows[2].more["surface error"] < 0.03  # a cubic, from samples with 6% of noise
    assert study.plots == [tmp_path / "andi-surfaces.png"]


def test_only_the_last_cubic_of_tables_5_and_6_differs(tmp_path):
    rows = andi._tables_5_and_6(Study.load("andi", tmp_path)).rows
    assert [row.verdict for row in rows] == ["agrees"] * 7 + ["differs"]
