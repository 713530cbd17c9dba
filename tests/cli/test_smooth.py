import argparse
import json

import jax
import numpy as np
import pytest

from jaxga import smoother
from jaxga.cli import smooth

RANDOM = np.random.default_rng(0)
X = RANDOM.uniform(0, 3, (40, 3))
Y = 5 + np.sin(2 * X[:, 0]) + X[:, 1] * X[:, 2] + RANDOM.normal(0, 0.05, 40)
FORMULA = r"$\cost$"  # an error if it is taken for mathtext


@pytest.fixture
def run(tmp_path, capsys):
    rows = [f"sample,{a},{b},{c},20,{y}" for (a, b, c), y in zip(X, Y, strict=True)]
    (path := tmp_path / "data.csv").write_text("\n".join([f"label,a,b,c,room,{FORMULA}", *rows]))

    def run(*arguments):
        smooth.add_arguments(parser := argparse.ArgumentParser())
        assert smooth.run(parser.parse_args([str(path), *map(str, arguments)])) == 0
        return capsys.readouterr()

    return run


def test_json_and_text_give_the_fit(run):
    with jax.enable_x64(True):
        fitted = smoother.fit(X, Y)
    result = json.loads(run("--json").out)
    assert (result["lambda"], result["adf"]) == (float(fitted.lam), float(fitted.adf))
    assert result["andi"] == round(0.643231 * result["adf"] + 22.2125)
    assert (result["x"], result["y"], result["unused_columns"]) == (
        ["a", "b", "c"],
        FORMULA,
        ["label", "room"],
    )
    text = run().out
    assert f"Adf      {result['adf']:.2f}\nANDI     {result['andi']} generations" in text


def test_columns_by_name_or_number_and_a_warning_beside_the_json(run):
    printed = run("--x", "C,2", "--x", "b", "--y", "room", "--json")
    result = json.loads(printed.out)
    assert (result["x"], result["y"]) == (["c", "a", "b"], "room")
    assert "outside the range" in run("--x", "a", "--y", "b", "--json").err


@pytest.mark.parametrize(("header", "output"), [("y,x1,x2", "y"), ("x,y,depth", "depth")])
def test_the_default_value_column(tmp_path, header, output):
    (path := tmp_path / "data.csv").write_text(header + "\n1,2,3\n4,5,6\n7,8,9")
    smooth.add_arguments(parser := argparse.ArgumentParser())
    assert smooth.read_measurements(parser.parse_args([str(path)]))[2]["y"] == output


@pytest.mark.parametrize(
    ("inputs", "title"), [("a", "Fitted curve"), ("b,c", "Fitted surface"), ("a,b,c", "Other inputs")]
)
def test_plots_keep_names_as_text(run, tmp_path, inputs, title):
    run("--x", inputs, "--plot", tmp_path / "fit.svg")
    picture = (tmp_path / "fit.svg").read_text(encoding="utf-8")
    assert all(text in picture for text in (title, "Cross-validation", FORMULA))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--y", "depth"], "no column 'depth'.*'label', 'a'"),
        (["--x", "a", "--y", "a"], "both --x and --y"),
        (["--x", "room"], "no input varies"),
        (["--x", "label"], "line 2: 'label' is 'sample'"),
        (["--skip", "39"], "at least 3 rows"),
        (["--plot", "fit.csv"], "--plot must end in"),
        (["--plot", "absent/fit.png"], "folder that does not exist"),
    ],
)
def test_mistakes_get_one_line(run, arguments, message):
    with pytest.raises(ValueError, match=message) as error:
        run(*arguments)
    assert "\n" not in str(error.value)
