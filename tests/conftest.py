import gc
import os
import signal
import tempfile

import jax
import pytest
from hypothesis import settings

# Compiling dominates the suite's time, and the programs it runs are small.
FAST_COMPILATION = [
    "--xla_backend_optimization_level=0",
    "--xla_llvm_disable_expensive_passes=true",
    # When unoptimised programs are compiled in parts, equal loops in two of them can round differently.
    "--xla_cpu_parallel_codegen_split_count=1",
]
if jax.__version_info__ < (0, 11):
    FAST_COMPILATION.append("--xla_cpu_use_fusion_emitters=false")
# Optimising may change the rounding, so `scripts/test` also runs the `bit_for_bit` tests as users compile.
if not os.environ.get("JAXGA_TEST_OPTIMIZED"):
    os.environ["XLA_FLAGS"] = " ".join([*FAST_COMPILATION, os.environ.get("XLA_FLAGS", "")])

# Tracing makes millions of objects, which the collector would scan again and again, and a traceback for each.
gc.set_threshold(200_000, 20, 20)
jax.config.update("jax_traceback_in_locations_limit", 0)
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"

# A shell's background job ignores Ctrl-C, and the tests that send it would then never end.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    if hasattr(config, "workerinput"):
        # The workers fill the cores already, so XLA's threads would only wait for one another.
        os.environ["PJRT_NPROC"] = "1"
        jax.devices()
        del os.environ["PJRT_NPROC"]
    else:  # compiled programs are shared by the workers, and kept out of the user's own cache
        cache = tempfile.TemporaryDirectory()
        config.add_cleanup(cache.cleanup)
        os.environ["XDG_CACHE_HOME"] = cache.name
        os.environ.pop("JAXGA_CACHE", None)
        # Tests start many processes, each of which would otherwise compile the package's source anew.
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


@pytest.fixture(autouse=True, scope="session")
def no_spare_core():
    """The workers fill the cores already, so no program is compiled before it is needed."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxga.drivers.side_by_side.has_spare_core", lambda: False)
        yield


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
