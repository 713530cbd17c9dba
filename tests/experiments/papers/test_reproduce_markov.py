import jax
import numpy as np

from jaxga import problems
from jaxga.experiments.papers import markov
from jaxga.experiments.papers.markov_clustering import Regroup
from jaxga.experiments.papers.study import Study
from jaxga.spaces.discrete import from_level, to_level


def test_regrouping_merges_splits_or_moves_one_point():
    labels = np.repeat([0, 2, 3, 6], 20)
    genomes = np.tile(from_level(labels, 8), (4000, 1)).astype(np.float32)
    mutate = jax.jit(lambda key: to_level(Regroup()(key, genomes, None), 8))
    mutants = np.asarray(mutate(jax.random.key(0)))
    groups, moved = np.array([len(set(row)) for row in mutants]), np.sum(mutants != labels, axis=1)
    np.testing.assert_allclose([np.mean(groups == k) for k in (3, 4, 5)], [0.1, 0.8, 0.1], atol=0.02)
    assert np.all(moved[groups == 3] == 20)
    assert np.all(moved[groups == 4] == 1)
    assert abs(moved[groups == 5].mean() - 10) < 0.5


def test_the_rule_fires_on_the_exact_partition(tmp_path, x64):
    study = Study.load("markov", tmp_path)
    study.settings["clustering"]["runs"] = 4
    result, truth = markov._cluster(study, 1e-5), problems.get("clustering").solution
    exact = np.all((result.x[:, :, None] == result.x[:, None]) == (truth[:, None] == truth), axis=(1, 2))
    assert np.sum(exact & (result.reason == "markov")) >= 3
    np.testing.assert_array_equal(result.details["discovery"] >= 0, exact)
