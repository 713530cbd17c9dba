import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxga import Binary, Categorical, Integer, Permutation, Real
from jaxga.spaces import as_space

GRID = np.float32([0, *(np.arange(1200) + 0.5) / 1200, 1])
ENDS = st.floats(-1e38, 1e38).filter(lambda end: end == 0 or abs(end) > 1e-30)


@jax.jit
def _decode(space, genomes):
    return jax.vmap(space.decode)(genomes)


def values(variable, genes=GRID):
    return np.asarray(_decode(as_space(variable), genes.reshape(len(genes), -1)))


def test_a_real_is_linear_and_exact_at_its_ends():
    decoded = values(Real(-3, 5))
    np.testing.assert_allclose(decoded, -3 + 8 * GRID, atol=1e-6)
    assert (decoded[0], decoded[-1], decoded.dtype) == (-3, 5, np.float32)


def test_a_log_real_gives_each_decade_the_same_room():
    np.testing.assert_allclose(np.log10(values(Real(1e-5, 10, log=True))), -5 + 6 * GRID, atol=1e-5)


@given(ENDS, ENDS, st.booleans())
def test_rounding_never_takes_a_real_out_of_its_box(first, second, log):
    low, high = sorted((abs(first) + 1e-30, abs(second) + 1e-30) if log else (first, second))
    if np.float32(low) == np.float32(high):  # too close for float32 to hold anything between
        low = high = float(np.float32(low))
    decoded = values(Real(low, high, log=log)).astype(float)
    assert low <= decoded.min() <= decoded.max() <= high


def test_an_end_too_small_for_float32_still_excludes_zero():
    assert values(Real(1e-300, 1)).min() > 0
    assert values(Real(-1, -1e-40)).max() < 0


def test_any_genes_give_a_valid_value():
    wild = np.resize(np.float32([np.nan, np.inf, -np.inf, -3, 7]), GRID.shape)
    assert set(values(Real(2, 3), wild)) == {2, 3}
    assert set(values(Integer(2, 5), wild)) == {2, 5}


@pytest.mark.parametrize(
    ("variable", "expected", "dtype"),
    [
        (Integer(-2, 3), [-2, -1, 0, 1, 2, 3], np.int32),
        (Integer(4, 4), [4], np.int32),
        (Binary(), [0, 1], np.int32),
        (Categorical(3), [0, 1, 2], np.int32),
        (Categorical([16, 32, 64]), [16, 32, 64], np.int32),
        (Categorical([16.0, 32.0, 64.0]), [16, 32, 64], np.float32),
        (Categorical([False, True]), [False, True], bool),
    ],
)
def test_every_level_is_as_likely_as_the_rest(variable, expected, dtype):
    decoded = values(variable)
    levels, counts = np.unique(decoded[1:-1], return_counts=True)
    assert (levels.tolist(), decoded.dtype) == (expected, dtype)
    assert np.ptp(counts) == 0
    assert (decoded[0], decoded[-1]) == (expected[0], expected[-1])


@pytest.mark.parametrize("choices", [["relu", "tanh"], [None, 3], [(1, 2), (3, 4)], [1, 2**40], [1j, 2]])
def test_choices_that_no_jax_array_holds_come_back_as_themselves(choices):
    variable = Categorical(choices)
    assert as_space(variable).label(values(variable))[[0, -1]].tolist() == choices


@pytest.mark.parametrize("length", [5, 130])
def test_a_permutation_ranks_its_genes_even_with_ties(length):
    genes = np.random.default_rng(0).integers(4, size=(50, length)).astype(np.float32) / 3
    expected = np.argsort(np.argsort(genes, kind="stable"))
    np.testing.assert_array_equal(values(Permutation(length), genes), expected)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Real(2, 1), r"reversed, got \(2, 1\)"),
        (lambda: Integer([0, 0], [1, np.inf]), r"finite, got \(0, inf\) at index 1"),
        (lambda: Real(np.nan, 1), "finite"),
        (lambda: Real(None, 1), "finite numbers, got low=None"),
        (lambda: Real([], []), "empty"),
        (lambda: Real([0, 0], 1, shape=3), "do not fit together"),
        (lambda: Real(0, 1, log=True), "positive"),
        (lambda: Real(0, 1e39), "overflow float32; enable float64"),
        (lambda: Real(1e-50, 1, log=True), "underflow float32; enable float64"),
        (lambda: Real(1e-50, 1e-49), "underflow float32; enable float64"),
        (lambda: Integer(0, 2.5), "whole numbers"),
        (lambda: Integer(0, 2**31), "fit int32"),
        (lambda: Integer(0, 10**7), "enable float64"),
        (lambda: Categorical([]), "not empty"),
        (lambda: Categorical("abc"), "a count or a list"),
        (lambda: Binary(shape=0), "shape"),
        (lambda: Permutation(0), "length"),
    ],
)
def test_bad_variables_are_refused(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        as_space(build())
