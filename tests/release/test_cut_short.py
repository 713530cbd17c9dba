"""A run that a release ended early keeps what it had found, however little more it is given."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.release.cut_short import CALLS, facts

STORED = sorted(Path(__file__).parent.glob("cut-short-*/*.npz"), key=lambda path: path.name)
pytestmark = pytest.mark.filterwarnings("ignore:.*was begun in float32")


@pytest.mark.parametrize("stored", STORED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_it_opens_and_goes_on_from_its_best_point(stored, tmp_path):
    recorded = json.loads(stored.with_name("facts.json").read_text())[stored.stem]
    (call, cap), path = CALLS[stored.stem.removesuffix("-called-off")], shutil.copy(stored, tmp_path)
    if stored.stem in CALLS:
        np.testing.assert_equal(facts(call(max_evaluations=cap, checkpoint=path)), recorded)
        result = call(max_evaluations=cap + 10, checkpoint=path)
    else:
        result = call(callback=lambda seen: True, checkpoint=path)
    assert result.nfev >= recorded["nfev"]
    assert result.evidence.epochs >= recorded["epochs"]
    if np.ndim(result.fun):
        # The archive may thin a front out, so each stored point has a near one that is no worse.
        excess = np.asarray(result.fun)[:, None] - recorded["fun"]
        assert excess.max(axis=2).min(axis=0).max() < 0.02 * np.ptp(recorded["fun"])
    else:
        assert result.fun <= recorded["fun"]


@pytest.mark.parametrize("name", sorted(CALLS.keys() - {"fit-to-unix-times"}))
def test_it_reaches_its_end(name, tmp_path):
    stored = Path(__file__).with_name("cut-short-260e5da") / f"{name}.npz"
    assert CALLS[name][0](checkpoint=shutil.copy(stored, tmp_path)).success


def test_a_run_whose_data_was_cut_down_stays_in_float32_and_says_so(tmp_path):
    stored = Path(__file__).with_name("cut-short-260e5da") / "fit-to-unix-times.npz"
    with pytest.warns(UserWarning, match=r"args\[0\] .* was begun in float32"):
        CALLS[stored.stem][0](max_evaluations=101, checkpoint=shutil.copy(stored, tmp_path))
