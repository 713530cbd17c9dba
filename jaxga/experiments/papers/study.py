"""One reproduction: its config, its progress and its plots."""

import dataclasses
import importlib
import tomllib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import jax
from matplotlib import rc_context
from matplotlib.figure import Figure
from tqdm import tqdm

from jaxga.checks import check_choice
from jaxga.experiments.papers import PAPERS
from jaxga.experiments.papers.tables import Table
from jaxga.files.text import read_text

T = TypeVar("T")

CONFIG_VERSION = 1
_PACKAGE = Path(__file__).resolve().parents[2]
_STYLE: Any = {"axes.spines.top": False, "axes.spines.right": False, "legend.frameon": False, "font.size": 9}


@dataclasses.dataclass
class Study:
    """What a paper's module is given: the `[settings]` and `[printed]` of its config, and a place to draw."""

    paper: str
    title: str
    settings: dict[str, Any]
    printed: dict[str, Any]
    out: Path
    plots: list[Path] = dataclasses.field(default_factory=list)

    @classmethod
    def load(cls, paper: str, out: Path, quick: bool = False) -> "Study":
        """The study of a paper. With `quick`, the config's `[quick]` overrides its `[settings]`."""
        check_choice("paper", paper, PAPERS)
        config = read_config(config_path(paper))
        settings = _override(config["settings"], config["quick"]) if quick else config["settings"]
        return cls(paper, config["title"], settings, config.get("printed", {}), out)

    def run(self) -> Iterator[Table]:
        """The paper's tables, each as soon as it is computed."""
        self.out.mkdir(parents=True, exist_ok=True)
        tables = importlib.import_module(f"{__package__}.{self.paper}").reproduce(self)
        while True:
            # Entered anew for each table, so that the caller's own code keeps its precision.
            with jax.enable_x64(True), rc_context(_STYLE):
                table = next(tables, None)
            if table is None:
                return
            yield table

    def progress(self, steps: Iterable[T], label: str) -> Iterable[T]:
        """`steps`, with a progress bar if a terminal is watching."""
        return tqdm(steps, desc=label, leave=False, disable=None)

    def figure(self, width: float, height: float) -> Figure:
        """An empty figure, in inches."""
        return Figure(figsize=(width, height), layout="constrained")

    def save(self, figure: Figure, name: str) -> None:
        """Write the figure to the output folder as PAPER-NAME.png."""
        path = self.out / f"{self.paper}-{name}.png"
        figure.savefig(path, dpi=110)
        self.plots.append(path)


def config_path(paper: str) -> Path:
    """A wheel carries the configs inside the package, and a checkout beside it."""
    installed = _PACKAGE / "configs" / "papers"
    return (installed if installed.is_dir() else _PACKAGE.parent / "configs" / "papers") / f"{paper}.toml"


def read_config(path: Path) -> dict[str, Any]:
    try:
        config = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None
    if config.get("version") != CONFIG_VERSION:
        raise ValueError(
            f"{path}: version must be {CONFIG_VERSION}, got {config.get('version')!r}; "
            "use the config that came with this release of jaxga"
        )
    for name in ("title", "settings", "quick"):
        if name not in config:
            raise ValueError(f"{path} lacks {name!r}; a paper's config has a title, [settings] and [quick]")
    return config


def _override(settings: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    merged = dict(settings)
    for name, value in changes.items():
        if name not in settings:
            raise ValueError(f"[quick] sets {name!r}, which is not among the settings {', '.join(settings)}")
        merged[name] = _override(settings[name], value) if isinstance(value, dict) else value
    return merged
