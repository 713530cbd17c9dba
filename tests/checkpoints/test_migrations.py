"""Version 4 renames fields, and must leave a user's names alone. Version 7 drops a stage."""

import numpy as np

from jaxga.checkpoints.migrations import ANY, MIGRATIONS

RESTARTS = ["epoch.typical", "optima.descents", "distant_rival", "epochs"]
OWN = ["epoch", "epochs", "lead", "record", "funds", "calm", "promise", "findings.lead.genome"]
KEYS = [f"[{name!r}]" for name in [*OWN, *RESTARTS[:3], "a.epoch.b"]]


def migrated(paths, settings=None):
    arrays = {path: number for number, path in enumerate(paths)}
    MIGRATIONS[3](settings or {}, arrays)
    return sorted(arrays, key=arrays.get)


def test_a_users_algorithm_rule_and_variables_keep_their_names_inside_restarts():
    def paths(restart, completed):
        inner = [f"{part}.{name}" for part in ("algorithm", "rule") for name in OWN]
        inner += ["typical", *(f"best.x{key}" for key in KEYS)]
        ours = ["optima.descents", "distant_rival", completed, *(f"{restart}.{path}" for path in inner)]
        return [f"{root}.algorithm.{path}" for root in ("state", "earlier") for path in ours]

    assert migrated(paths("epoch", "epochs")) == paths("restart", "completed")


def test_a_users_names_and_the_evidence_are_kept_outside_restarts():
    paths = [f"state.{part}.{name}" for part in ("algorithm", "rule") for name in OWN]
    paths += [f"result.x{key}" for key in KEYS] + ["result.details['evidence'].epochs"]
    settings = {"algorithm": "Abreast", "algorithm.epochs": "3", "algorithm.workers": "2"}
    before = dict(settings)
    assert migrated(paths, settings) == paths
    assert settings == before


def test_the_settings_of_parallel_restarts_are_renamed():
    kept = {f"algorithm.{name}": "1" for name in ("workers", "terms", "whole")}
    kept["algorithm.algorithm"] = "Stages"
    settings = kept | {"algorithm": "Abreast", "algorithm.epochs": "7"}
    migrated([], settings)
    assert settings == kept | {"algorithm": "ParallelRestarts", "algorithm.concurrent": "7"}


def test_a_running_hop_goes_on_as_a_logarithmic_start_that_ignores_zero():
    slots = "state.slots"
    arrays = {
        f"{slots}['hop'].running": np.array([True, False]),
        f"{slots}['hop'].state.hops": np.array([7, 3]),
    }
    MIGRATIONS[6]({}, arrays)
    own = {path.rpartition(".")[2]: array.tolist() for path, array in arrays.items() if "multistart" in path}
    assert own == {
        "running": [True, False],
        "is_logarithmic": [True, False],
        "done": [False] * 2,
        "log_starts": [4, 3],
    }


def test_the_confirmation_that_discrete_variables_added_is_taken_back():
    real = {
        "bounds": "Real",
        "algorithm.algorithm": "Stages",
        "algorithm.confirmations": "2",
        "stop.confirmations": "2",
    }
    discrete, unchanged = real | {"bounds": "Binary"}, dict(real)
    for settings in (real, discrete):
        MIGRATIONS[6](settings, {})
    assert real == unchanged
    assert (discrete["algorithm.confirmations"], discrete["stop.confirmations"]) == ("1", ANY)


def test_the_stored_results_of_a_batch_gain_optima_without_any_state():
    hits = np.tile([2, 1, 0, 0, 0, 0, 0, 0], (3, 1))
    old = {"x": np.ones((3, 8, 5)), "fun": np.where(hits, 1.0, -np.inf), "hits": hits}
    arrays = {f"result.details['evidence'].{name}": array for name, array in old.items()}
    MIGRATIONS[6]({"the direction": "maximize"}, arrays)
    assert arrays["result.details['optima'].x"].shape == (3, 16, 5)
    assert arrays["result.details['optima'].fun"][2].tolist() == [1, 1] + [-np.inf] * 14
