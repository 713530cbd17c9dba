import jax
import numpy as np
import pytest
from scipy import stats

from jaxga import Real, random
from jaxga.operators import Context, Gaussian, Multiscale, NonUniform, Polynomial
from jaxga.spaces import as_space

SHAPE, SIGNIFICANCE = (8000, 5), 1e-5
KINDS = [Gaussian, Polynomial, NonUniform, Multiscale]


@jax.jit
def _mutate(mutation, genomes, context):
    return mutation(random.stream(random.seed_words(0), 0), genomes, context)


def steps(mutation, start=0.25, generation=1):
    genomes = np.full(SHAPE, start, np.float32)
    mutants = np.asarray(_mutate(mutation, genomes, Context(generation, as_space(Real(0, 1, shape=5)))))
    assert mutants.dtype == np.float32
    assert 0 <= mutants.min() <= mutants.max() <= 1
    return mutants.astype(float) - genomes


def assert_share(hits, expected):
    assert stats.binomtest(int(hits.sum()), hits.size, expected).pvalue > SIGNIFICANCE


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("bound", [0.0, 1.0])
def test_a_gene_on_a_bound_can_move_inwards_only(kind, bound):
    assert steps(kind(rate=1.0), start=bound).any()


@pytest.mark.parametrize("kind", KINDS)
def test_a_rate_of_zero_changes_nothing(kind):
    assert not steps(kind(rate=0.0)).any()


@pytest.mark.parametrize("kind", KINDS[:3])
def test_the_rate_is_per_gene(kind):
    assert_share(steps(kind(rate=0.3)) != 0, 0.3)


def test_the_default_rate_is_one_gene_in_a_genome():
    assert_share(steps(Gaussian()) != 0, 1 / 5)


def test_gaussian_steps_are_normal():
    assert stats.kstest(steps(Gaussian(1.0, 0.02)).ravel(), stats.norm(0, 0.02).cdf).pvalue > SIGNIFICANCE


@pytest.mark.parametrize("eta", [1.0, 20.0])
def test_polynomial_steps_follow_the_density_cut_off_at_the_bounds(eta):
    def cdf(step):
        room = np.where(step < 0, 0.25, 0.75)
        mass = (1 - (1 - np.abs(step)) ** (eta + 1)) / (1 - (1 - room) ** (eta + 1))
        return (1 + np.sign(step) * mass) / 2

    assert stats.kstest(steps(Polynomial(1.0, eta)).ravel(), cdf).pvalue > SIGNIFICANCE


@pytest.mark.parametrize(("generation", "power"), [(1, 1.0), (51, 0.25)])
def test_non_uniform_steps_shrink_with_time(generation, power):
    step = steps(NonUniform(1.0, generations=100, exponent=2.0), generation=generation).ravel()
    share = np.where(step < 0, -step / 0.25, step / 0.75)
    assert_share(step > 0, 0.5)
    assert stats.kstest(share, lambda share: 1 - (1 - share) ** (1 / power)).pvalue > SIGNIFICANCE


@pytest.mark.parametrize("generation", [101, 10_000])
def test_non_uniform_steps_are_zero_after_the_last_generation(generation):
    assert not steps(NonUniform(1.0, generations=100, exponent=2.0), generation=generation).any()


@pytest.mark.parametrize("rate", [0.4, 1.0])
def test_multiscale_moves_one_gene_by_a_step_of_log_uniform_scale(rate):
    step = steps(Multiscale(rate, decades=3.0), start=0.5)
    moved = step != 0
    assert moved.sum(axis=1).max() == 1
    assert moved.any(axis=1).mean() == pytest.approx(rate, abs=0.025)
    assert stats.chisquare(moved.sum(axis=0)).pvalue > SIGNIFICANCE
    rng = np.random.default_rng(0)
    expected = (10 ** rng.uniform(-3, 0, 50_000) * rng.normal(size=50_000)).clip(-0.5, 0.5)
    assert stats.ks_2samp(step[moved], expected).pvalue > SIGNIFICANCE


@pytest.mark.parametrize("kind", KINDS)
def test_a_rate_above_one_is_refused(kind):
    with pytest.raises(ValueError, match="rate must be a number between 0 and 1, got 5"):
        kind(rate=5)
