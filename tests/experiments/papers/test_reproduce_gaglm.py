import pytest

from jaxga.experiments.papers.gaglm_runs import VARIANTS
from jaxga.experiments.papers.study import Study


@pytest.mark.parametrize("quick", [False, True])
def test_the_config_names_known_variants(tmp_path, quick):
    for case in Study.load("gaglm", tmp_path, quick).settings["cases"]:
        assert {"GM", "GM+LS"} <= set(case["variants"]) <= set(VARIANTS)


def test_a_small_reproduction(tmp_path):
    study = Study.load("gaglm", tmp_path)
    study.settings |= {"cases": [{"dim": 3, "runs": 2, "variants": ["GM", "GM+LS"]}], "plotted": ["f1", "f9"]}
    stops, errors, claims = ({row.label: row for row in table.rows} for table in study.run())
    assert 15 <= stops["GM"].more["earliest trigger"] <= stops["GM"].more["latest trigger"] <= 30
    assert stops["GM+LS"].more["calls"] > stops["GM"].more["calls"]
    assert list(errors) == [f"f{number}" for number in range(1, 14)]
    assert errors["f1"].more["GM+final"] < 1e-8 < 1e-3 < errors["f1"].more["GM"]
    assert claims["GM: the matrix is completed"].ours == "24 of 24 runs"
    assert claims["GM: running twice as long halves the error"].verdict == "holds"
    assert claims["GM: the result is near the optimum"].verdict == "does not hold"
    assert [path.name for path in study.plots] == ["gaglm-stops-3.png"]
