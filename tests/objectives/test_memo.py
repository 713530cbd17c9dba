"""In a discrete space, no point is paid for twice."""

import numpy as np
import pytest

import jaxga
from jaxga.objectives import memo
from jaxga.objectives.constraints import SPARE


def test_the_least_recently_used_answers_go_once_the_memory_is_full(monkeypatch):
    monkeypatch.setattr(memo, "MOST_BYTES", 3 * 230)
    kept, values = memo.Memo(), np.zeros(3)
    for point in (b"a", b"b", b"c", b"a", b"d"):
        if not kept.recall(b"run", 9, point, values):
            kept.record(b"run", 5, point, np.array([point[0], -1.0, SPARE]))
    assert [kept.recall(b"run", 9, point, values) for point in (b"a", b"b", b"c", b"d")] == [1, 0, 1, 1]
    assert values.tolist() == [ord("d"), -1, SPARE]
    assert not kept.recall(b"other", 9, b"a", values)
    assert not kept.recall(b"run", 5, b"a", values)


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
