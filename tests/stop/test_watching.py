import jax
import numpy as np
import pytest

from jaxga import stop

BOX = [(-2, 2), (0, 8)]
POINTS = np.array([[-2.0, 2], [0, 4], [1, 8]])


def follow(watch, generations):
    for values in generations:
        watch = jax.jit(stop.Watch.update)(watch, POINTS, np.array(values, float))
    return watch


def test_it_counts_keeps_the_best_and_freezes_when_the_rule_fires():
    watch = follow(
        stop.watch(stop.Stall(2) | stop.Generations(9), BOX, 3), [[5, np.nan, 4], [6, 3, 9], [7] * 3]
    )
    assert (watch.reason, watch.fun, watch.nfev) == ("running", 3, 9)
    np.testing.assert_array_equal(watch.seen.genomes, [[0, 0.25], [0.5, 0.5], [0.75, 1]])
    watch = follow(watch, [[8] * 3, [0] * 3])
    assert (watch.running, watch.reason, watch.fun, watch.nfev) == (False, "stall", 3, 12)


def test_the_first_population_is_generation_zero_and_a_target_follows_the_direction():
    start = stop.watch(stop.Target(7) | stop.Generations(1), BOX, 3, maximize=True)
    assert follow(start, [[1, 2, np.nan]]).reason == "running"
    assert follow(start, [[1, 2, 3]] * 2).reason == "generations"
    reached = follow(start, [[1, 8, 3]])
    assert (reached.reason, reached.fun) == ("target", 8)


@pytest.mark.parametrize(
    "rule", [stop.Converged, stop.GeneMatrix, stop.Landmarks, stop.Markov, stop.Spread, stop.Variance]
)
def test_the_watch_keeps_its_type_as_a_loop_needs(rule):
    watch = stop.watch(rule(), BOX, 3)
    jax.eval_shape(
        lambda: jax.lax.while_loop(lambda w: w.running, lambda w: w.update(POINTS, [1, 2, 3]), watch)
    )


def test_what_cannot_be_watched_is_refused():
    with pytest.raises(ValueError, match="needs more than points and values"):
        stop.watch(stop.Agreement(), BOX, 3)
    watch = stop.watch(stop.Stall(), BOX, 3)
    with pytest.raises(ValueError, match=r"values must have shape \(3,\)"):
        watch.update(POINTS, np.ones((3, 1)))
    with pytest.raises(ValueError, match=r"points must have shape \(3, 2\)"):
        watch.update(POINTS[:, :1], np.ones(3))
