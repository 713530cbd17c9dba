"""A stored program must never stand in for another."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np

import jaxga
from jaxga import process
from jaxga.algorithms import GA
from jaxga.tracing.labels import label


def named(fun, algorithm=None, **options):
    return label(jax.tree.structure(jaxga.search(fun, [(0, 1)] * 2, algorithm=algorithm, **options)))


def test_only_numbers_may_differ_under_one_label():
    assert named(lambda x: jnp.sum(2.0 * jnp.sin(x))) == named(lambda x: jnp.sum(3.0 * jnp.sin(x)))
    others = [
        named(lambda x: jnp.sum(x**2)),
        named(lambda x: jnp.sum(x**3)),
        named(lambda x: jnp.max(x**2)),
        named(lambda x: jnp.sum(x**2), maximize=True),
        named(lambda x: jnp.sum(x**2), residuals=True),
        named(lambda x: jnp.sum(x**2), GA()),
        named(lambda x: jnp.sum(x**2), GA(10)),
    ]
    with jax.default_matmul_precision("bfloat16"):
        others.append(named(lambda x: jnp.sum(x**2)))
    assert len(set(others) - {None}) == len(others)


def test_code_that_is_not_ours_gets_none():
    class Mine(GA):
        pass

    assert named(jnp.sum, Mine()) is None
    assert named(lambda x: jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), x.dtype), x), GA()) is None


def test_sources_that_have_changed_since_the_import_get_none(monkeypatch, tmp_path):
    assert named(jnp.sum) is not None
    changed = shutil.copytree(process._PACKAGE, tmp_path / "jaxga")
    monkeypatch.setattr(process, "_PACKAGE", changed)
    assert named(jnp.sum) is not None
    (changed / "fusion.py").write_text("")
    assert named(jnp.sum) is None
