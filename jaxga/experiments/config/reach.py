"""Checksums of all that a user's functions and classes can reach."""

import dataclasses
import os
import sys
import types
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from jaxga.checkpoints.contents import Contents
from jaxga.experiments.config.faults import USER_FILES
from jaxga.pytree import Module

LIBRARIES = (Path(__file__).resolve().parents[2], Path(os.__file__).resolve().parent)
_NESTING = 3  # the user's modules within such modules


class Reach(Contents):
    """Also follows the user's functions to the globals that they mention, and notes every text on the way."""

    def __init__(self) -> None:
        super().__init__()
        self.names: set[str] = set()

    def text(self, text: str) -> Any:
        self.names.add(text)
        return None if os.path.isabs(text) else text  # a project may move, and a scratch folder always does

    def code(self, value: Any) -> Any:
        if isinstance(value, type):
            members = {name: getattr(each, "fget", each) for name, each in vars(value).items()}
            functions = [each for each in members.values() if isinstance(each, types.FunctionType)]
            if not self.is_users(sys.modules.get(value.__module__)) and not any(
                map(self.is_users, functions)
            ):
                return None
            own = {name: each for name, each in members.items() if name[:2] != "__" or each in functions}
            return own, value.__bases__
        if not isinstance(value, types.FunctionType) or not self.is_users(value):
            return None
        codes = list(_codes(value.__code__))
        self.names.update(each for code in codes for each in _texts(code.co_consts))
        return self._mentioned(
            value.__globals__, {name for code in codes for name in code.co_names}, _NESTING
        )

    def is_users(self, value: Any) -> bool:
        file = value.__code__.co_filename if hasattr(value, "__code__") else getattr(value, "__file__", None)
        return file is not None and os.path.realpath(file) in USER_FILES

    def _mentioned(self, variables: dict[str, Any], names: set[str], depth: int) -> dict[str, Any]:
        """The variables of these names, with the user's modules among them opened likewise."""
        found = {name: variables[name] for name in sorted(names & variables.keys() - {"__name__"})}
        for name, value in found.items():
            if depth and isinstance(value, types.ModuleType) and self.is_users(value):
                found[name] = self._mentioned(vars(value), names, depth - 1)
        return found


class CodeReach(Reach):
    """For objects, which have no file to stand for their code. All that is not installed is the user's."""

    def text(self, text: str) -> Any:
        self.names.add(text)
        return text

    def code(self, value: Any) -> Any:
        if not isinstance(value, types.FunctionType) or not self.is_users(value):
            return super().code(value)
        steps = [
            (code.co_code, code.co_names, [c for c in code.co_consts if not isinstance(c, types.CodeType)])
            for code in _codes(value.__code__)
        ]
        return steps, super().code(value)

    def is_users(self, value: Any) -> bool:
        if value is None:
            return False
        variables = value.__globals__ if isinstance(value, types.FunctionType) else vars(value)
        if not (file := variables.get("__file__")):  # as in a notebook
            return variables.get("__name__") not in sys.builtin_module_names
        path = Path(file).resolve()
        installed = any(part.endswith("-packages") for part in path.parts)
        return not installed and not any(map(path.is_relative_to, LIBRARIES))

    def _parts(self, value: Any) -> Any:
        if not isinstance(value, Module):
            return super()._parts(value)
        # A later release may add a field, which must not make every cell run again.
        fields = dataclasses.fields(value)  # type: ignore[arg-type]
        return type(value), {
            field.name: getattr(value, field.name)
            for field in fields
            if self.checksum(getattr(value, field.name)) != self.checksum(field.default)
        }


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


def _texts(constants: Iterable[Any]) -> Iterator[str]:
    for constant in constants:
        if isinstance(constant, tuple | frozenset):
            yield from _texts(constant)
        elif isinstance(constant, str | bytes):
            yield os.fsdecode(constant)
