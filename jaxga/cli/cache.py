"""Keeping compiled programs between commands."""

import os
import sys
import warnings
from pathlib import Path

import jax


def keep_compilations() -> None:
    """Turn on JAX's persistent cache. Whatever the user has set for it stays as it is."""
    # A full disk or a damaged entry only costs a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        try:
            folder = _user_cache() / "jaxga"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # it holds code that will be run
        except (OSError, RuntimeError):  # RuntimeError: there is no home folder
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    # A search has several small programs, which JAX's default of one second would leave out.
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _user_cache() -> Path:
    for variable in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        if os.path.isabs(os.environ.get(variable, "")):
            return Path(os.environ[variable])
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
