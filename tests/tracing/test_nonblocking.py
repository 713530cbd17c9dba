import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxga
from jaxga.algorithms import GA
from jaxga.stop import Generations
from jaxga.tracing import nonblocking, programs

MATRICES = np.float32(np.random.default_rng(0).normal(size=(3, 4, 20, 20)))
SYMMETRIC = MATRICES @ MATRICES.mT + np.eye(20, dtype=np.float32)
FUNCTIONS = {
    "cholesky": jnp.linalg.cholesky,
    "solve": lambda a: jnp.linalg.solve(a, a[0] + 1),
    "shared matrix": lambda a: jax.scipy.linalg.solve_triangular(SYMMETRIC[0, 0], a[0]),
    "svd": lambda a: jnp.linalg.svd(a[:, :5], compute_uv=False),
    "eigh": jnp.linalg.eigvalsh,
    "qr": lambda a: jnp.linalg.qr(a)[0],
    "gradient": jax.grad(lambda a: jnp.linalg.slogdet(a)[1]),
    "tridiagonal": lambda a: lax.linalg.tridiagonal_solve(
        a[0].at[0].set(0), a[1] + 200, a[2].at[-1].set(0), a
    ),
    "fft in a loop": lambda a: lax.fori_loop(
        0, 2, lambda _, b: jnp.fft.fft2(b).real / 200, jnp.tile(a, (7, 7))
    ),
}


@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
def test_a_batch_is_split_whether_it_is_mapped_before_or_after_and_gives_the_same(function):
    rewritten = jax.jit(jax.vmap(functools.partial(nonblocking.call, jax.vmap(function))))
    expected = jax.vmap(jax.vmap(function))(SYMMETRIC)
    np.testing.assert_allclose(rewritten(SYMMETRIC), expected, rtol=1e-3, atol=1e-4 * np.abs(expected).max())

    blocking = r"stablehlo\.fft" + "|@lapack_" * (jax.__version_info__ < (0, 12))
    assert not re.search(rf"({blocking}).*tensor<3x4x", rewritten.lower(SYMMETRIC).as_text())


def test_a_gpu_keeps_the_whole_batch():
    rewritten = jax.jit(functools.partial(nonblocking.call, jnp.fft.fft2)).trace(
        np.ones((64, 64, 64), np.complex64)
    )
    on_cpu, on_gpu = (rewritten.lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "cuda"))
    assert "stablehlo.while" in on_cpu
    assert "stablehlo.while" not in on_gpu


def test_only_a_search_with_an_fft_is_compiled_to_keep_it_on_one_thread():
    def options(fun):
        result = jaxga.minimize(fun, [(1, 2)] * 4, algorithm=GA(8), stop=Generations(1))
        assert result.fun == pytest.approx(fun(result.x))
        return next(reversed(programs._store.values())).options.keys() & nonblocking.OPTIONS.keys()

    assert options(lambda x: jnp.abs(jnp.fft.fft(x)).sum())
    assert not options(jnp.sum)
