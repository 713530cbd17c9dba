import numpy as np

from jaxga.algorithms import PreciseGA
from jaxga.experiments.papers import pga
from jaxga.experiments.papers.study import Study


def test_the_best_run_reaches_every_maximum_but_the_population_collapses(tmp_path, x64):
    settings = Study.load("pga", tmp_path).settings
    outcomes = pga._run(settings, PreciseGA(**settings["algorithm"]), settings["generations"])
    bits = [outcome.result.details["bits"][0].tolist() for outcome in outcomes.values()]
    assert bits == [[16, 15], [16, 16], [18, 15], [16, 15], [16, 16], [16, 0]]
    for outcome in outcomes.values():
        assert np.all(np.diff(outcome.gaps) <= 0)
        assert 0 <= outcome.gaps.min() + 1e-9 < 1e-4
        assert outcome.distinct < 5
    assert all(outcomes[label].solved > 50 for label in ("f1", "f2", "f4", "f6"))
    assert outcomes["f6"].arrival < outcomes["f1"].arrival < 100
