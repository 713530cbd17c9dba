import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxga.packing import Packed, packed_like, unpacked

TREE = {
    "flag": np.True_,
    "count": np.int32(-7),
    "seed": np.array([2**32 - 1, 5], np.uint32),
    "worst": np.float32(np.inf),
    "unknown": np.float32(np.nan),
    "matrix": np.arange(6, dtype=np.float32).reshape(2, 3),
    "empty": np.zeros((0, 2), np.float32),
    "absent": None,
}


def assert_same(found, expected):
    jax.tree.map(
        lambda a, b: np.testing.assert_array_equal(a, b, strict=True), jax.device_get(found), expected
    )


@pytest.mark.parametrize(("most", "arrays"), [(1, 3), (6, 1)])
def test_every_leaf_comes_back_exactly_and_the_host_packs_as_a_program_does(most, arrays):
    on_host, in_program = Packed.of(TREE, most), jax.jit(lambda tree: Packed.of(tree, most))(TREE)
    assert len(on_host.arrays) == arrays
    assert_same(in_program, on_host)
    assert_same(on_host.unpacked(), TREE)
    assert_same(jax.jit(Packed.unpacked)(on_host), TREE)


@pytest.mark.parametrize("most", [1, 6])
def test_a_changed_copy_keeps_the_rest(most):
    changes = {"flag": np.False_, "worst": np.float32(3), "matrix": -TREE["matrix"]}

    def changed(packed):
        tree, repack = packed.opened()
        return repack(tree | jax.tree.map(jnp.asarray, changes)).unpacked()

    assert_same(jax.jit(changed)(Packed.of(TREE, most)), TREE | changes)


def test_a_batch_is_unpacked_and_packed_again_as_a_checkpoint_needs():
    batch = jax.tree.map(lambda leaf: np.stack([leaf, 0 * np.nan_to_num(leaf)]).astype(leaf.dtype), TREE)
    packed = jax.device_get(jax.vmap(lambda tree: [Packed.of(tree)])(batch))
    assert_same(unpacked(packed), [batch])
    assert_same(packed_like(jax.eval_shape(lambda: [Packed.of(jax.device_put(TREE))]), [batch]), packed)
