"""For each probe, the patterns of least cost that a search has met, and the lowest indices among equals."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .runtime import inner


class Shortlist(NamedTuple):
    """Each row is a heap, whose first place holds its worst entry. An empty place costs infinity."""

    costs: ndarray  # (probes, places)
    indices: ndarray  # (probes, places)
    best: ndarray  # (probes,) a cost that some pattern is known to reach
    reach: float  # a pattern that costs this much more than the best is still wanted

    @classmethod
    def empty(cls, probes: int, places: int, reach: float) -> "Shortlist":
        costs, best = np.full((probes, places), np.inf), np.full(probes, np.inf)
        return cls(costs, np.zeros((probes, places), np.int64), best, float(reach))

    def overflowed(self) -> ndarray:
        """For each probe, whether a pattern within reach may have found no place."""
        return self.costs[:, 0] <= self.best + self.reach


@inner
def limit(found: Shortlist, probe: int) -> float:
    """The most that a pattern may cost and still be wanted."""
    return min(found.costs[probe, 0], found.best[probe] + found.reach)


@inner
def is_worse(cost: float, index: int, other_cost: float, other_index: int) -> bool:
    return (cost > other_cost) | ((cost == other_cost) & (index > other_index))


@inner
def offer(found: Shortlist, probe: int, cost: float, index: int) -> None:
    """Put a pattern in place of the worst, if it is wanted."""
    costs, indices = found.costs[probe], found.indices[probe]
    if cost > limit(found, probe) or is_worse(cost, index, costs[0], indices[0]):
        return
    found.best[probe] = min(found.best[probe], cost)
    place, child = 0, 1
    while child < len(costs):
        if child + 1 < len(costs):
            child += is_worse(costs[child + 1], indices[child + 1], costs[child], indices[child])
        if not is_worse(costs[child], indices[child], cost, index):
            break
        costs[place], indices[place] = costs[child], indices[child]
        place, child = child, 2 * child + 1
    costs[place], indices[place] = cost, index
