"""What programs can depend on: public names, arguments, flags and JSON keys.

To record a release, check it out THERE and run `PYTHONPATH=THERE python tests/release/surface.py COMMIT`.
"""

import argparse
import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import sys
import tempfile
from pathlib import Path

import numpy as np

import jaxga
from jaxga import cli
from jaxga.experiments.calibration import calibrate_andi

PACKAGES = ["algorithms", "local", "operators", "problems", "smoother", "stop"]


def parameters(function):
    """Each as "name", "*name" if it is keyword-only, with "=default" if it has one."""
    found = []
    for parameter in inspect.signature(function).parameters.values():
        mark = {"KEYWORD_ONLY": "*", "VAR_POSITIONAL": "...", "VAR_KEYWORD": "**"}.get(
            parameter.kind.name, ""
        )
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        found.append(mark + parameter.name + default)
    return found


def members(kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    own = [base for base in kind.__mro__ if base.__module__.startswith("jaxga")]
    names = {*fields, *(name for base in own for name in vars(base))}
    return sorted(name for name in names if not name.startswith("_") or name in ("__call__", "__getitem__"))


def names():
    """{dotted name: its parameters, or None if it is not called}."""
    found = {"jaxga.experiments.calibration.calibrate_andi": parameters(calibrate_andi)}
    for package in [jaxga, *(getattr(jaxga, name) for name in PACKAGES)]:
        for name in package.__all__:
            value, path = getattr(package, name), f"{package.__name__}.{name}"
            found[path] = parameters(value) if callable(value) else None
            for member in members(value) if inspect.isclass(value) else ():
                method = getattr(value, member, None)
                found[f"{path}.{member}"] = parameters(method) if inspect.isfunction(method) else None
    return found


def flags():
    """{"command flag": how many values it takes, and its default}."""
    found = {}
    for command, (module, _) in cli.COMMANDS.items():
        parser = argparse.ArgumentParser()
        importlib.import_module(f"jaxga.cli.{module}").add_arguments(parser)
        for action in parser._actions:
            for flag in action.option_strings or [action.dest]:
                found[f"{command} {flag}"] = [action.nargs, repr(action.default)]
    return found


def json_keys():
    def printed(*command):
        with contextlib.redirect_stdout(io.StringIO()) as out:
            assert cli.main([*command, "--json"]) == 0
        facts = json.loads(out.getvalue())
        inner = [f"{key}.{part}" for key, value in facts.items() if isinstance(value, dict) for part in value]
        return sorted([*facts, *inner])

    with tempfile.TemporaryDirectory() as folder:
        table, x = Path(folder, "table.csv"), np.linspace(0, 3, 12)
        np.savetxt(table, np.c_[x, np.sin(x)], delimiter=",", header="x,y", comments="")
        noisy = ["gaglm-f7", "--dim", "2", "--algorithm", "ga(8)", "--stop", "generations(1)", "--quiet"]
        return {"run": printed("run", *noisy), "smooth": printed("smooth", str(table))}


if __name__ == "__main__":
    parts = {"names": names(), "flags": flags(), "json": json_keys()}
    blocks = (
        f' "{part}": {{\n'
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in rows.items())
        + "\n }"
        for part, rows in parts.items()
    )
    with open(Path(__file__).with_name(f"surface-{sys.argv[1]}.json"), "x") as file:
        file.write("{\n" + ",\n".join(blocks) + "\n}\n")
