"""Gibbs chains on a sparse network, 64 at a time with one lane of a vector for each.

A unit's sum is gathered afresh from its few neighbours, so a sweep has no branch and costs the same at any
temperature. The noise is that of ``sampling.noise``, drawn for many sweeps at once.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..._utils.devices import chunks, draw_seed
from ..simd.runtime import aligned_zeros, as_numpy, inline, kernel, parallel_for
from ..simd.signs import pack
from ..simd.vectors import LANES, add_product, less, load, splat, store, where
from .reference import Pairwise
from .sampling import draw_uniform, logistic, noise_scale

_NOISE = 1 << 22  # numbers drawn at once
_TILE = 32  # places whose noise is turned from rows into lanes at once


class Graph(NamedTuple):
    """The counts that are not zero, row by row."""

    starts: ndarray  # of each unit's entries, and then the end
    places: ndarray  # where each entry's neighbour has its lanes
    counts: ndarray  # in the type of the sums

    @classmethod
    def of(cls, counts: ndarray, sum_type: np.dtype) -> "Graph":
        rows, columns = counts.nonzero()
        starts = np.searchsorted(rows, np.arange(len(counts) + 1)).astype(np.uint32)
        return cls(starts, (columns * LANES).astype(np.uint32), counts[rows, columns].astype(sum_type))


class Chains(NamedTuple):
    """The chains, in teams of ``LANES``, and how their units are decided."""

    spins: ndarray  # (teams, units, LANES) in the type of the sums
    free: ndarray  # (units, teams) bits, set for the chains in which the unit may change
    offset: ndarray  # the bias, to add to the sums
    tie_up: bool  # whether a field of zero gives +1


class Sweeps(NamedTuple):
    """A run of sweeps."""

    orders: ndarray  # (sweeps or 1, places)
    draws: ndarray  # (sweeps, chains, places) logistic noise
    scales: ndarray  # what each sweep's noise is multiplied by


@inline
def update(graph: Graph, chains: Chains, team: int, unit: int, offsets: object) -> None:
    spins = chains.spins[team]
    sums, up, down = splat(spins, 0), splat(spins, 1), splat(spins, -1)
    for entry in range(graph.starts[unit], graph.starts[unit + 1]):
        sums = add_product(sums, load(spins, graph.places[entry]), splat(spins, graph.counts[entry]))
    field, zero, old = (
        add_product(offsets, sums, splat(offsets, 1)),
        splat(offsets, 0),
        load(spins, unit * LANES),
    )
    new, free = (
        where(less(field, zero), down, where(less(zero, field), up, up if chains.tie_up else old)),
        chains.free[unit, team],
    )
    store(spins, unit * LANES, where(free, new, old) if ~free else new)


@kernel
def run_sweeps(team: int, graph: Graph, chains: Chains, sweeps: Sweeps, tile: ndarray) -> None:
    """Take one team through the sweeps. ``tile`` is room for the noise of a few places, by lanes."""
    for sweep in range(len(sweeps.draws)):
        order, draws = sweeps.orders[sweep % len(sweeps.orders)], sweeps.draws[sweep, team * LANES :]
        for first in range(0, len(order), len(tile)):
            units, scale = order[first : first + len(tile)], sweeps.scales[sweep]
            for lane in range(min(LANES, len(draws))):
                noise = draws[lane, first:]
                for place in range(len(units)):
                    tile[place, lane] = noise[place] * scale
            for place in range(len(units)):
                bias = splat(tile, chains.offset[units[place]])
                offsets = add_product(bias, load(tile, place * LANES), splat(tile, 1))
                update(graph, chains, team, units[place], offsets)


def run(
    dynamics: Pairwise,
    graph: Graph,
    states: Tensor,
    free: Tensor | None,
    temperatures: Sequence[float],
    generator: torch.Generator | None,
) -> Tensor:
    """``states`` after a sweep at each of the ``temperatures``, which are in units of one count."""
    (count, size), orders, offset = states.shape, dynamics.orders, as_numpy(dynamics.offset)
    teams = -(-count // LANES)
    spins = aligned_zeros((teams, size, LANES), graph.counts.dtype)
    spins[:] = np.resize(as_numpy(states), (teams, LANES, size)).swapaxes(1, 2)
    movable = pack(np.ones((size, count), np.bool_) if free is None else as_numpy(free).T)
    chains = Chains(spins, movable, offset, dynamics.tie == "positive")

    def step(ready: Sweeps | None, seeds: list[int]) -> ndarray:
        """Run the sweeps that are ``ready``, while other threads draw for the next."""
        draws = np.empty((len(seeds), count, orders.length), np.float32)

        def task(start: int, stop: int) -> None:
            for job in range(start, stop):
                if job >= teams:
                    draw_uniform(seeds[job - teams], draws[job - teams])
                elif ready is not None:
                    run_sweeps(job, graph, chains, ready, aligned_zeros((_TILE, LANES), offset.dtype))

        parallel_for(task, teams + len(seeds), 32 * count * orders.length)
        return as_numpy(logistic(torch.from_numpy(draws)))

    ready = None
    for part in chunks(len(temperatures), count * orders.length, _NOISE):
        scales = np.array([noise_scale(temperature) for temperature in temperatures[part]], np.float32)
        draws = step(ready, [draw_seed(generator) for _ in scales])
        ready = Sweeps(as_numpy(orders.table(part.start, len(scales))).view(np.uint32), draws, scales)
    step(ready, [])
    return torch.from_numpy(spins.swapaxes(1, 2).reshape(-1, size)[:count].astype(np.int8, order="C"))
