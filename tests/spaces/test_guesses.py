"""The forms in which x0 may hold several guesses."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxga
from jaxga.spaces import as_space

BOX, POINTS = [(0, 1), (-3, 7)], [[0.1, 0.3], [0.7, -2.9], [1.0, 7.0]]
NAMED = {"rate": jaxga.Real(0, 1), "kind": jaxga.Categorical(["a", "b"])}


def decoded(space):
    return space.label(
        jax.device_get(jax.vmap(space.decode)(space.sample(jax.random.key(0), len(space.starts))))
    )


@pytest.mark.parametrize(
    "form", [list, tuple, np.array, jnp.array, pd.DataFrame], ids=lambda form: form.__name__
)
def test_each_row_is_a_guess_and_is_evaluated_exactly(form):
    np.testing.assert_array_equal(decoded(as_space(BOX, form(POINTS))), np.float32(POINTS))


@pytest.mark.parametrize(
    "x0", [[{"rate": 0.1, "kind": "b"}, {"rate": 0.6, "kind": "a"}], {"rate": [0.1, 0.6], "kind": ["b", "a"]}]
)
def test_named_variables_take_a_list_of_points_or_a_list_for_each(x0):
    points = decoded(as_space(NAMED, x0))
    assert (points["rate"].tolist(), points["kind"].tolist()) == (np.float32([0.1, 0.6]).tolist(), ["b", "a"])


def test_a_list_of_variables_takes_one_point_as_a_list():
    assert len(as_space([jaxga.Real(0, 1), jaxga.Integer(0, 3)], [0.5, 2]).starts) == 1


def test_guesses_may_be_traced():
    assert jax.jit(lambda x0: as_space(BOX, x0).starts)(jnp.array(POINTS)).shape == (3, 2)


@pytest.mark.parametrize(
    ("x0", "message"),
    [
        ([[0.1, 0.3], [2, 0]], "outside bounds"),
        ([[0.1, 0.3], [0.2]], "shape"),
        (np.zeros((0, 2)), "shape"),
        (np.zeros((2, 3)), "shape"),
        (np.zeros((10**6, 2)), "up to 1,000 guesses"),
    ],
)
def test_bad_guesses_are_refused(x0, message):
    with pytest.raises(ValueError, match=f"x0.*{message}"):
        as_space(BOX, x0)
