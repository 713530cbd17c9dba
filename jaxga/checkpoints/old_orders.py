"""The next round of `Auto(workers=n)` in a checkpoint of version 2 to 4.

Ask/tell may have handed those points out already. The rules here are those of these versions, and must not
follow later changes to the search.
"""

import numpy as np

_LOCAL_ONLY, _VACANT = -1, -2
_NOWHERE = np.iinfo(np.int32).max


def next_round(state: dict[str, np.ndarray], workers: int, whole: int) -> dict[str, np.ndarray]:
    """The arrays of a `Round`, for the state of one run or a batch. No restart waits for its answers."""
    rings, size = state["jobs.orders.genomes"], max(workers, whole)
    runs, room = rings.shape[:-3], rings.shape[-2]
    genomes, valid = np.zeros((*runs, size, rings.shape[-1]), rings.dtype), np.zeros((*runs, size), bool)
    for run in np.ndindex(runs):
        own, filled = {name: array[run] for name, array in state.items()}, 0
        for job, count in enumerate(_shares(own, size, whole)):
            slots = (own["jobs.orders.answered"][job] + np.arange(count)) % room
            genomes[run][filled : filled + count] = rings[run][job, slots]
            filled += count
        valid[run][:filled] = True
    return {"genomes": genomes, "valid": valid, "places": np.full(valid.shape, _NOWHERE, np.int32)}


def _shares(state: dict[str, np.ndarray], left: int, whole: int) -> np.ndarray:
    """How many workers each restart gets."""
    levels, numbers, unimodal = state["jobs.level"], state["jobs.number"], state["schedule.unimodal"]
    above = np.where(levels == _LOCAL_ONLY, ~unimodal, np.abs(levels - state["schedule.level"]) + unimodal)
    waits = 2 * above + np.sum((levels[:, None] == levels) & (numbers[:, None] > numbers), axis=1)
    if state["completed"] > 0 and not state["shared.met_noise"]:
        waits *= ~_beats_the_best(state) | (levels == _VACANT)
    wanted = (state["jobs.orders.placed"] - state["jobs.orders.answered"]) * (levels != _VACANT)
    if numbers[0] == 0 and state.get("jobs.restart.algorithm.slots['exhaust'].running", [False])[0]:
        wanted[1:] = 0
    shares = np.zeros_like(wanted)
    for job in np.lexsort((numbers, waits)):
        shares[job] = 0 if left < wanted[job] <= whole else min(wanted[job], left)
        left -= shares[job]
    return shares


@np.errstate(all="ignore")
def _beats_the_best(state: dict[str, np.ndarray]) -> np.ndarray:
    leader = np.argmin(state["optima.costs"])
    lowest = state["optima.costs"][leader]
    rounding = 32 * np.finfo(lowest.dtype).eps * np.nan_to_num(np.abs(lowest), posinf=0)
    slack = np.maximum(3 * state["optima.resolutions"][leader], rounding)
    return state["jobs.restart.best.cost"] < lowest - np.nan_to_num(slack, posinf=0)
