import jax
import numpy as np
import pytest

from jaxga.smoother import andi

ADF = np.array([14, 30, 53, 154])  # the paper's validation functions


def test_both_correlations():
    assert andi(ADF).tolist() == [31, 42, 56, 121]
    assert np.abs(np.asarray(andi(ADF, "cubic")) - [19.5, 48.4, 75.4, 98.1]).max() <= 0.55


def test_extrapolating_warns_and_gives_at_least_one():
    with pytest.warns(UserWarning, match="Adf 2 is outside the range 8 to 228"):
        assert andi(np.array([9, 2, 30, 40]), "cubic").min() == 1


def test_traced_values_give_a_usable_length_without_warning():
    lengths = jax.jit(andi)(np.array([2, 228, np.nan, np.inf]))
    assert (lengths.dtype, lengths.tolist()) == (np.int32, [23, 169, 169, 2**29])


def test_bad_arguments():
    with pytest.raises(ValueError, match="correlation must be one of 'linear', 'cubic'"):
        andi(20, "quadratic")
    with pytest.raises(ValueError, match="adf must be a number of at least 0"):
        andi(float("nan"))
