"""The default algorithm pays for no point twice."""

import numpy as np
import pytest
import scipy.optimize

import jaxga
from jaxga.algorithms import Auto
from jaxga.objectives import memo


def test_the_least_recently_used_answers_go_once_the_memory_is_full(monkeypatch):
    monkeypatch.setattr(memo, "MOST_BYTES", 3 * 230)
    kept = memo.Memo()
    for point in (b"a", b"b", b"c", b"a", b"d"):
        if kept.recall(b"run", 9, point) is None:
            kept.record(b"run", 5, point, np.array([point[0], -1.0]))
    assert [kept.recall(b"run", 9, point) is not None for point in (b"a", b"b", b"c", b"d")] == [1, 0, 1, 1]
    assert kept.recall(b"run", 9, b"d").tolist() == [ord("d"), -1]
    assert kept.recall(b"other", 9, b"a") is None
    assert kept.recall(b"run", 5, b"a") is None


def test_a_search_pays_once_for_each_point_also_across_a_checkpoint(tmp_path):
    weights, calls, checks = np.arange(3, 19), [], []

    def search(breaks_at=None, **options):
        def worth(take):
            if len(calls) == breaks_at:
                raise ConnectionError
            calls.append(take.tobytes())
            return take @ (weights + 4)

        def excess(take):
            checks.append(take.tobytes())
            return take @ weights - 60

        return jaxga.maximize(jaxga.host(worth), jaxga.Binary(16), constraints=excess, **options)

    whole = search()
    assert (whole.success, whole.fun) == (True, 60 + 4 * 8)
    assert whole.nfev == len(calls) == len(set(calls)) == len(checks)

    calls.clear()
    with pytest.raises(ConnectionError):
        search(whole.nfev // 2, checkpoint=tmp_path / "search.npz")
    resumed = search(checkpoint=tmp_path / "search.npz")
    assert (resumed.nfev, resumed.nit) == (whole.nfev, whole.nit)
    assert resumed.nfev == len(calls) == len(set(calls))


@pytest.mark.parametrize("workers", [1, 8])
def test_a_fit_pays_once_for_each_point_also_across_a_checkpoint(tmp_path, workers):
    times, calls = np.linspace(0, 3, 20), []
    data = 2 * np.exp(-1.3 * times) + 0.01 * np.cos(17 * times)

    def fit(breaks_at=None, **options):
        def residuals(p):
            if len(calls) == breaks_at:
                raise ConnectionError
            calls.append(p.tobytes())
            return p[0] * np.exp(-p[1] * times) - data

        algorithm = Auto(workers=workers)
        return jaxga.least_squares(jaxga.host(residuals), [(0, 5)] * 2, algorithm=algorithm, **options)

    whole = fit()
    assert whole.success
    assert whole.nfev == len(calls) == len(set(calls))
    expected = scipy.optimize.curve_fit(lambda t, a, b: a * np.exp(-b * t), times, data)
    np.testing.assert_allclose(whole.x, expected[0], rtol=1e-6)
    np.testing.assert_allclose(whole.details["fit"].covariance, expected[1], rtol=1e-3)

    uninterrupted = calls.copy()
    calls.clear()
    with pytest.raises(ConnectionError):
        fit(40, checkpoint=tmp_path / "fit.npz")
    assert fit(checkpoint=tmp_path / "fit.npz").nfev == whole.nfev
    assert calls == uninterrupted
