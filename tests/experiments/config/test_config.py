import re
import sys
from pathlib import Path

import numpy as np
import pytest

from jaxga.experiments.config.reader import read_config
from jaxga.stop import Generations, Stall

CONFIG = """
problems = ["branin", { name = "rastrigin", dim = [5, 10] }]
algorithms = ["ga", "tsoulos"]
stops = [{ name = "generations", limit = [40, 160] }, "variance"]
runs = 200
seed = 3
"""
FILE = 'problems = [{ name = "model.py:loss", bounds = [-1, 1] }]'
MODEL = """
import pathlib
from helper import SHIFT
SCALE = float((pathlib.Path(__file__).parent / "scale.txt").read_text())
def loss(x, power=2):
    return SCALE * (x**power).sum() + SHIFT
def vector(x):
    import late
    return x.repeat(2)
"""


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.path", sys.path.copy())
    for name, text in {"model.py": MODEL, "helper.py": "SHIFT = 1", "late.py": "", "scale.txt": "3"}.items():
        (tmp_path / name).write_text(text)

    def read(text, encoding="utf-8"):
        (tmp_path / "sweep.toml").write_bytes(text.encode(encoding))
        return read_config(tmp_path / "sweep.toml")

    return read


def meaning(config):
    lists = config.problems, config.algorithms, config.stops
    return config.settings, [[(choice.label, choice.identity) for choice in choices] for choices in lists]


def test_lists_in_tables_are_swept(read):
    config = read(CONFIG)
    assert [choice.label for choice in config.problems] == ["branin", "rastrigin(dim=5)", "rastrigin(dim=10)"]
    assert [choice.value for choice in config.stops[:2]] == [Generations(40), Generations(160)]
    assert (config.settings.runs, config.settings.seed, len(config.stops)) == (200, 3, 3)


def test_lists_are_swept_at_any_depth_and_repeats_dropped():
    stops = ["stall([1, 2]) | generations(limit=[3, 4])", "STALL(patience=1) | generations(3)"]
    algorithm = {"name": "ga", "label": "mine", "mutation": ["multiscale", "gaussian(scale=[0.1, 0.2])"]}
    config = read_config({"problems": "branin", "algorithms": [algorithm], "stops": stops})
    assert [c.value for c in config.stops] == [Stall(a) | Generations(b) for a in (1, 2) for b in (3, 4)]
    assert [c.label for c in config.algorithms] == [
        f"mine(mutation={name})" for name in ("multiscale", "gaussian(scale=0.1)", "gaussian(scale=0.2)")
    ]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CONFIG, "utf-8-sig"),
        (CONFIG.replace("\n", "\r\n"), "utf-16"),
        (CONFIG.upper(), "utf-8"),
        ("version = 1" + CONFIG.replace("200", "2e2"), "utf-8"),
    ],
    ids=["mark", "notepad", "capitals", "version"],
)
def test_a_config_as_people_save_it(read, text, encoding):
    assert meaning(read(text, encoding)) == meaning(read(CONFIG))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CONFIG.replace("runs", "run"), "unknown key 'run'; did you mean 'runs'"),
        (CONFIG.replace("branin", "brannin"), "problems, entry 1: unknown problem 'brannin'; .* 'branin'"),
        (CONFIG.replace("limit", "limt"), "stops, entry 1: .* did you mean 'limit'"),
        (CONFIG.replace("160", "-1"), "stops, entry 1: limit must be"),
        (CONFIG.replace("[40, 160]", "[]"), "stops, entry 1: an empty list"),
        (CONFIG.replace("200", "0"), "runs must be a whole number of at least 1"),
        (CONFIG.replace("200", "[1, 2]"), "runs takes one value"),
        (CONFIG.replace('"ga"', "“ga”"), "this is not valid TOML: .*line 3.*typographic"),
        (CONFIG + "Seed = 4", "seed is given twice"),
        (CONFIG + "version = 2\nnovelty = 1", "version must be 1, got 2"),
        ("runs = 3", "problems needs at least one entry"),
        (
            CONFIG.replace("200", "1_000_000"),
            "the sweep has 18,000,000 rows of results, and the limit is 5,000",
        ),
        (
            f'problems = "branin"\nstops = "{" | ".join([f"stall({list(range(1, 101))})"] * 6)}"',
            "the sweep has 1,000,000,000,000 cells, and the limit is 10,000",
        ),
        (FILE.replace("model", "absent"), "problems, entry 1: .*absent.py: No such file"),
        (FILE.replace("loss", "los"), "problems, entry 1: model.py: .* did you mean 'loss'"),
        (FILE.replace("loss", "vector"), "problems, entry 1: fun must return one scalar"),
        (FILE.replace("[-1, 1]", "[1, -1]"), "problems, entry 1: bounds: .*reversed"),
        (FILE.replace("}", ", parameters.powr = 1 }"), "problems, entry 1: .* did you mean 'power'"),
    ],
    ids=lambda value: value[:24],
)
def test_a_mistake_names_the_file_and_the_key(read, tmp_path, text, message):
    with pytest.raises(ValueError, match=re.escape(f"{tmp_path / 'sweep.toml'}: ") + message):
        read(text)


def test_a_file_is_found_beside_the_config_and_gets_its_parameters(read):
    problems = read(FILE.replace("}", ", parameters.power = [2, 3] }")).problems
    assert [problem.value.arguments["fun"](np.array([2.0])) for problem in problems] == [13, 25]
    assert problems[1].label == "model.py:loss(parameters={power=3})"


@pytest.mark.parametrize(
    ("name", "text", "value"),
    [
        ("model.py", MODEL + "SCALE = 4", 5),
        ("helper.py", "SHIFT = 20", 23),
        ("scale.txt", "5", 6),
        ("late.py", "A = 1", 4),
    ],
    ids=["code", "import", "data", "late import"],
)
def test_an_objective_changes_with_its_code_imports_and_data(read, tmp_path, name, text, value):
    before = read(FILE).problems[0]
    assert read(FILE).problems[0].identity == before.identity
    (tmp_path / name).write_text(text)
    after = read(FILE).problems[0]
    assert after.identity != before.identity
    assert after.value.arguments["fun"](np.ones(1)) == value


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parents[3].glob("configs/*.toml")), ids=lambda p: p.stem
)
def test_the_shipped_configs_are_valid(path):
    assert read_config(path).problems


def test_neighbours_of_the_same_name_stay_apart(read, tmp_path):
    (other := tmp_path / "other").mkdir()
    for name, text in {"model.py": MODEL, "helper.py": "SHIFT = 100", "scale.txt": "3"}.items():
        (other / name).write_text(text)
    problems = read(
        'problems = ["model.py:loss(bounds=(0, 1))", "other/model.py:loss(bounds=(0, 1))"]'
    ).problems
    assert [problem.value.arguments["fun"](np.ones(1)) for problem in problems] == [4, 103]
