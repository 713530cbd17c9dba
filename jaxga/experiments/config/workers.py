"""Running the functions of a user's file on a pool that is started for them."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from jaxga.experiments.config.sources import Source, load
from jaxga.objectives.host import Host
from jaxga.objectives.noise import Noisy
from jaxga.objectives.pool import Pool

MAX_PROCESSES = 1_024


@dataclasses.dataclass(frozen=True)
class Remote:
    """A function by its file and name. Each worker runs the file itself, so even a closure serves."""

    path: Path
    name: str

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        fun = _source(self.path).function(self.path.name, self.name)
        while isinstance(fun, Host | Noisy):
            fun = fun.fun
        return fun(*args, **keywords)


@dataclasses.dataclass(frozen=True)
class Workers:
    count: int
    functions: dict[str, tuple[Any, Remote | None]]  # by their arguments of `minimize`

    @contextlib.contextmanager
    def started(self) -> Iterator[dict[str, Any]]:
        """Gives those arguments."""
        paths = [remote.path for _, remote in self.functions.values() if remote]
        prepare = functools.partial(_prepare, paths, bool(jax.config.jax_enable_x64))  # type: ignore[attr-defined]
        with Pool(self.count, prepare=prepare) as pool:
            yield {role: _pooled(*pair, pool) for role, pair in self.functions.items()}


def _pooled(fun: Any, remote: Remote | None, pool: Pool) -> Any:
    if isinstance(fun, Noisy):
        return dataclasses.replace(fun, fun=_pooled(fun.fun, remote, pool))
    host = fun if isinstance(fun, Host) else Host(fun)
    if isinstance(host.fun, Noisy):
        return _pooled(
            dataclasses.replace(host.fun, fun=dataclasses.replace(host, fun=host.fun.fun)), remote, pool
        )
    if remote is None:  # an object of a dict, which has no file
        return dataclasses.replace(host, executor=pool)
    keywords = host.fun.keywords if isinstance(host.fun, jax.tree_util.Partial) else {}
    sent = jax.tree_util.Partial(remote, **keywords) if keywords else remote
    return dataclasses.replace(host, fun=sent, executor=pool)


@functools.cache
def _source(path: Path) -> Source:
    return load(path, path.parent)


def _prepare(paths: list[Path], x64: bool) -> None:
    """Loading must not count against a call's timeout."""
    jax.config.update("jax_enable_x64", x64)
    for path in paths:
        _source(path)
