"""The paper's correlations between the degrees of freedom of a function (Adf) and its block length (ANDI)."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

from jaxga.checks import check_choice, check_number, is_traced
from jaxga.pytree import Scalar
from jaxga.settings import own_arithmetic

# Table 4 of the paper: one pair for each of its eight functions.
_ADF = (45, 48, 12, 31, 8, 24, 228, 217)
_ANDI = (71, 79, 19, 37, 10, 33, 175, 148)
_DEGREES = {"linear": 1, "cubic": 3}
_LONGEST = 2**29  # two blocks still fit in an int32 counter

FITTED_RANGE = (min(_ADF), max(_ADF))
CORRELATIONS = tuple(_DEGREES)


@own_arithmetic()
def andi(adf: Scalar, correlation: str = "linear") -> jax.Array:
    """The approximate number of decisive iterations: how many generations a search may stall.

    Args:
        adf: The approximate degrees of freedom, from `fit`; one number or an array. A concrete value
            outside 8 to 228, where the paper has no data, gives a warning. A traced NaN counts as 228.
        correlation: "linear" or "cubic", the least-squares polynomial through the paper's eight pairs.

    Returns:
        An int32 of at least 1, with the shape of `adf`.
    """
    check_choice("correlation", correlation, CORRELATIONS)
    check_number("adf", adf, 0)
    low, high = FITTED_RANGE
    if not is_traced(adf):
        values = np.ravel(adf)
        if len(outside := values[(values < low) | (values > high)]):
            warnings.warn(
                f"Adf {outside[0]:.4g} is outside the range {low} to {high} on which the correlation was "
                "fitted, so ANDI is an extrapolation",
                stacklevel=2,
            )
    coefficients = jnp.asarray(np.polyfit(_ADF, _ANDI, _DEGREES[correlation]))
    length = jnp.polyval(coefficients, jnp.nan_to_num(jnp.asarray(adf, float), nan=high))
    return jnp.clip(jnp.round(length), 1, _LONGEST).astype(jnp.int32)
