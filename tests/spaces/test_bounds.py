import jax
import numpy as np
import pytest
import scipy.optimize

from jaxga import Binary, Categorical, Integer, Permutation, Real
from jaxga.spaces import Space, as_space

PAIRS = [(0, 1), (-5, 5), (2, 2)]
MIXED = {
    "act": Categorical(["relu", "tanh"]),
    "layers": (Integer(1, 9), Binary(2), Categorical([0.5, 0.1])),
    "order": Permutation(4),
    "rate": Real(1e-4, 1, shape=(1, 2), log=True),
}
START = {"act": "tanh", "layers": (9, [1, 0], 0.1), "order": [2, 0, 3, 1], "rate": [[0.003, 1.0]]}
decode = jax.jit(Space.decode)


@pytest.mark.parametrize(
    "bounds",
    [
        PAIRS,
        np.array(PAIRS),
        zip([0, -5, 2], [1, 5, 2], strict=True),
        scipy.optimize.Bounds([0, -5, 2], [1, 5, 2]),
        Real([0, -5, 2], [1, 5, 2]),
    ],
    ids=lambda bounds: type(bounds).__name__,
)
def test_every_form_of_a_box_gives_the_same_space(bounds):
    space = as_space(bounds)
    assert decode(space, np.float32([0.25, 1, 0.3])).tolist() == [0.25, 5, 2]
    assert space.free.tolist() == [True, True, False]


def test_a_pytree_of_variables_is_laid_out_as_one_genome():
    space = as_space(MIXED)
    assert space.levels.tolist() == [2, 9, 2, 2, 2, 4, 4, 4, 4, 0, 0]
    assert space.kinds[[0, 1, 5, 9]].tolist() == ["categorical", "integer", "permutation", "real"]
    with pytest.raises(ValueError, match=r"Paper searches real variables only.*Integer.*default algorithm"):
        space.require_real("Paper")


def test_x0_is_decoded_exactly():
    space = as_space(MIXED, START)
    point = space.label(jax.device_get(decode(space, space.start)))
    assert point["act"] == "tanh"
    assert [part.tolist() for part in point["layers"]] == [9, [1, 0], np.float32(0.1)]
    assert point["order"].tolist() == START["order"]
    np.testing.assert_array_equal(point["rate"], np.float32(START["rate"]))


def test_genes_are_float64_when_jax_is_unless_the_bounds_are_float32(x64):
    assert as_space(PAIRS).dtype == np.float64
    assert as_space(np.float32(PAIRS)).dtype == np.float32
    assert as_space(np.float32(PAIRS), None, np.float64).dtype == np.float64  # for a host function


@pytest.mark.parametrize(
    "bounds",
    [
        (0, 1),
        [],
        None,
        [(0, 1, 2)],
        [(0, 1), (0,)],
        [(0, None)],
        {"a": (0, 1, 2)},
        {"a": 3},
        {"a": (1, 0)},
        [Real(0, 1), (0, 1)],
    ],
)
def test_bad_bounds_are_refused(bounds):
    with pytest.raises((ValueError, TypeError), match=r"^bounds "):
        as_space(bounds)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"act": "gelu"}, "outside bounds"),
        ({"layers": (2.5, [1, 0], 0.1)}, "outside bounds"),
        ({"layers": (2, [2, 0], 0.1)}, "outside bounds"),
        ({"layers": (2, [1, 0], 0.2)}, "outside bounds"),
        ({"order": [0, 0, 1, 2]}, "outside bounds"),
        ({"rate": [[np.nan, 1]]}, "outside bounds"),
        ({"rate": [0.5, 0.5]}, r"shape \(1, 2\)"),
        ({"extra": 1}, "structure of bounds"),
    ],
)
def test_a_bad_x0_is_refused(change, message):
    with pytest.raises(ValueError, match=f"x0 .*{message}"):
        as_space(MIXED, START | change)
