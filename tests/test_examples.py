"""Every example runs, and reaches what it claims."""

import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.optimize

FOLDER = Path(__file__).parents[1] / "examples"


def run(name):
    precision = jax.config.jax_enable_x64
    try:
        return runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")
    finally:
        jax.config.update("jax_enable_x64", precision)


def test_every_example_has_a_test():
    assert [path.name for path in FOLDER.glob("*.py") if f"test_{path.stem}" not in globals()] == []


def test_osborne_fit():
    assert run("osborne_fit")["result"].fun == pytest.approx(5.4649e-5, abs=5e-10)


def test_coco_bbob():
    assert list(run("coco_bbob")["solved"].values()) == [True] * 5


def test_evosax_with_a_rule():
    example = run("evosax_with_a_rule")
    np.testing.assert_allclose(example["solutions"], 1, atol=1e-2)
    assert set(example["watches"].reason) == {"spread"}
    assert len(set(example["watches"].nfev.tolist())) > 1


def test_train_through_the_optimum():
    example = run("train_through_the_optimum")
    target = example["target"]
    np.testing.assert_allclose(example["force"], target + 0.2 * np.pi * np.sin(2 * np.pi * target), atol=1e-2)


def test_fit_every_pixel(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = run("fit_every_pixel")
    result, truth = example["result"], example["truth"]
    alive = np.isfinite(example["recordings"]).all(axis=1)
    assert np.array_equal(result.success, alive)
    errors_of_truth = np.sum((jax.vmap(example["model"])(truth) - example["recordings"]) ** 2, axis=1)
    assert np.all((result.fun <= errors_of_truth)[alive])
    misses = (result.x["frequency"] - truth["frequency"]) / result.fit.stderr["frequency"]
    assert np.std(misses[alive]) == pytest.approx(1, abs=0.15)
    assert (tmp_path / "fit_every_pixel.png").stat().st_size > 10_000


def test_fit_an_ode():
    example = run("fit_an_ode")
    result = jax.device_get(example["result"])
    assert result.success
    assert np.all(np.abs(result.x - example["truth"]) < 3 * result.fit.stderr)
    with jax.enable_x64(True):
        assert np.isnan(example["populations"](np.array([10, 0.05, 10, 10]))).all()


def test_neural_controller():
    example = run("neural_controller")
    assert example["result"].reason == "target"
    assert example["held"] > 0.8 * example["STEPS"]


def test_evolve_a_network():
    example = run("evolve_a_network")
    assert example["after"] < 0.05 < 0.3 < example["before"]


def test_hyperparameters():
    result = run("hyperparameters")["result"]
    assert (result.x["kernel"], result.x["features"]) == ("gaussian", 2)
    assert result.fun < 2 * 0.05  # the noise in the data


def test_tour():
    result = run("tour")["result"]
    assert sorted(result.x.tolist()) == list(range(30))
    assert result.fun == pytest.approx(30)  # a random tour is near 85


def test_slow_simulator():
    example = run("slow_simulator")
    best = scipy.optimize.minimize_scalar(lambda a: -example["distance_thrown"](a, 0.02), bounds=(1, 89))
    assert example["result"].x == pytest.approx(best.x, abs=0.1)
    assert example["result"].fun == pytest.approx(-best.fun, abs=1e-3)


def test_trade_off():
    example = run("trade_off")
    front = example["front"]
    assert front.success
    assert set(front.x["material"].tolist()) == {0, 1, 2}
    assert example["too_hot"](front.pick([1, 0]).x) == pytest.approx(0, abs=0.05)
    assert front.pick([0, 1]).x == {"material": 2, "thickness": pytest.approx(0.1)}
