import json
import subprocess
import sys

import jaxga

PROBE = """
import json, os, sys
import jax
from jax._src import xla_bridge

settings, environment, modules = dict(jax.config.values), dict(os.environ), set(sys.modules)
import jaxga

print(json.dumps({
    "settings": [name for name, value in settings.items() if jax.config.values[name] != value],
    "environment": [name for name, value in os.environ.items() if environment.get(name) != value],
    "device": xla_bridge.backends_are_initialized(),
    "modules": sorted(set(sys.modules) - modules),
}))
"""


def test_importing_starts_no_device_loads_no_extras_and_changes_no_setting():
    effects = json.loads(subprocess.check_output([sys.executable, "-c", PROBE]))
    assert (effects["settings"], effects["environment"], effects["device"]) == ([], [], False)
    assert "jaxga.optimize" in effects["modules"]
    assert not {"matplotlib", "tqdm", "optax", "scipy", "pandas", "jaxga.cli"} & set(effects["modules"])


def test_every_public_name_exists():
    for module in (jaxga, jaxga.algorithms, jaxga.local, jaxga.operators, jaxga.stop):
        assert [name for name in module.__all__ if not hasattr(module, name)] == []
