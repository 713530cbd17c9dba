"""Names as people type them."""

from collections.abc import Iterable
from typing import Any

from jaxga.checks import nearest, plain


def choose(name: Any, known: Iterable[str], what: str) -> str:
    """The known name that `name` spells, or an error that offers the nearest."""
    spellings = {plain(word): word for word in known}
    if isinstance(name, str) and plain(name) in spellings:
        return spellings[plain(name)]
    if not spellings:
        raise ValueError(f"unknown {what} {name!r}; there are none")
    guess = spellings[nearest(plain(str(name))[:100], spellings)]
    others = f" The choices are {', '.join(spellings.values())}" if 1 < len(spellings) <= 20 else ""
    raise ValueError(f"unknown {what} {name!r}; did you mean {guess!r}?{others}")


def respell(table: dict[str, Any], known: Iterable[str], what: str) -> dict[str, Any]:
    """The table with its keys as they are spelled in `known`, and in that order."""
    known, spelled = list(known), {}
    for key, value in table.items():
        name = choose(key, known, what)
        if name in spelled:
            raise ValueError(f"{name} is given twice; keep one")
        spelled[name] = value
    return {name: spelled[name] for name in known if name in spelled}
