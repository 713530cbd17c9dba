"""The notation of options and configs, as in `ga(mutation=gaussian(scale=0.05))` and `stall(20) | spread`."""

import contextlib
import dataclasses
import re
from collections.abc import Callable
from typing import Any, NoReturn

MAX_LENGTH = 100_000
MAX_DEPTH = 32
_TOKEN = re.compile(r"""\s*("[^"]*"|'[^']*'|[^\s()\[\]{},=|&"']+|\S)""")
_WORD = re.compile(r"[^\W\d][\w-]*")
_CONSTANTS = {"true": True, "false": False, "none": None}


@dataclasses.dataclass(frozen=True)
class Call:
    """A name with arguments. The names "|" and "&" join their positional arguments."""

    name: str
    positional: tuple[Any, ...] = ()
    named: dict[str, Any] = dataclasses.field(default_factory=dict)

    def __str__(self) -> str:
        if self.name in ("|", "&"):
            parts = (f"({p})" if getattr(p, "name", "") == "|" else write(p) for p in self.positional)
            return f" {self.name} ".join(parts)
        parts = (f"{key}={write(value)}" for key, value in self.named.items())
        arguments = ", ".join([*map(write, self.positional), *parts])
        return f"{self.name}({arguments})" if arguments else self.name


def write(value: Any) -> str:
    """The text that `parse` reads as `value`."""
    if isinstance(value, bool) or value is None:
        return str(value).lower()
    if isinstance(value, str):
        return value if _WORD.fullmatch(value) and _atom(value) == value else repr(value)
    if isinstance(value, list | tuple):
        inner = ", ".join(map(write, value))
        return f"[{inner}]" if isinstance(value, list) else f"({inner}{',' * (len(value) == 1)})"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}={write(part)}" for key, part in value.items()) + "}"
    return str(value)


def parse(text: str) -> Any:
    """A `Call`, number, word, list, tuple or dict. The outermost tuple or dict needs no brackets."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"the text has {len(text):,} characters, and the limit is {MAX_LENGTH:,}")
    reader = _Reader(text)
    positional, named = reader.arguments("")
    if bool(positional) == bool(named):
        raise ValueError(f"cannot read {text!r}: give a name or a value, and name either all parts or none")
    return named or (positional[0] if len(positional) == 1 else tuple(positional))


class _Reader:
    def __init__(self, text: str) -> None:
        self.text, self.depth = text, 0
        self.tokens = ["", "", *reversed(_TOKEN.findall(text.strip()))]  # a stack; "" is the end

    def take(self, token: str) -> bool:
        found = self.tokens[-1] == token
        if found:
            self.tokens.pop()
        return found

    def fail(self, wanted: str) -> NoReturn:
        found = repr(self.tokens[-1]) if self.tokens[-1] else "the end"
        raise ValueError(f"cannot read {self.text[:200]!r}: expected {wanted}, found {found}")

    def arguments(self, closer: str) -> tuple[list[Any], dict[str, Any]]:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            self.fail(f"at most {MAX_DEPTH} levels of brackets")
        positional: list[Any] = []
        named: dict[str, Any] = {}
        while not self.take(closer):
            if self.tokens[-2] == "=" and closer != "]":
                if self.tokens[-1] in named:
                    self.fail("each name once")
                key, _ = self.tokens.pop(), self.tokens.pop()
                named[key] = self.expression()
            elif named or closer == "}":
                self.fail("name=value")
            else:
                positional.append(self.expression())
            if not self.take(",") and self.tokens[-1] != closer:
                self.fail(f"',' or {closer!r}" if closer else "the end")
        self.depth -= 1
        return positional, named

    def expression(self) -> Any:
        return self.joined("|", lambda: self.joined("&", self.value))

    def joined(self, sign: str, part: Callable[[], Any]) -> Any:
        parts = [part()]
        while self.take(sign):
            parts.append(part())
        return parts[0] if len(parts) == 1 else Call(sign, tuple(parts))

    def value(self) -> Any:
        if self.take("["):
            return self.arguments("]")[0]
        if self.take("{"):
            return self.arguments("}")[1]
        if self.take("("):
            positional, named = self.arguments(")")
            if named:
                self.fail("a name before the bracket")
            return positional[0] if len(positional) == 1 else tuple(positional)
        if self.tokens[-1] in ("", *")]},=|&\"'"):
            self.fail("a name or a value")
        token = self.tokens.pop()
        if token[0] in "\"'":
            return token[1:-1]
        if self.take("("):
            positional, named = self.arguments(")")
            return Call(token, tuple(positional), named)
        return _atom(token)


def _atom(token: str) -> Any:
    for number in (int, float):
        with contextlib.suppress(ValueError):
            return number(token.replace("−", "-"))
    return _CONSTANTS.get(token.lower(), token)
