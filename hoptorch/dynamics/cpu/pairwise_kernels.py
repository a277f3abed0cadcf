"""Kernels that keep each probe's fields, and touch one row of the counts for each flip.

One probe is worked on at a time, in scratch vectors padded like the rows: signs ``s``, sums ``h`` and
``movable``. ``h`` is int16 or a float that holds whole numbers. int16 may wrap around on the way to a sum
that is known to fit.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from .bits import distances_into, pack_into
from .runtime import kernel

ASYNC, SYNC, GREEDY = range(3)


@kernel
def load(s: ndarray, movable: ndarray, states: ndarray, free: ndarray, probe: int) -> None:
    for i in range(states.shape[1]):
        s[i] = states[probe, i]
    if len(free):
        for i in range(states.shape[1]):
            movable[i] = free[probe, i]


@kernel
def scratch(size: int, width: int) -> tuple[ndarray, ndarray]:
    """Signs, and which units may move. The padding is +1, and may not."""
    movable = np.zeros(width, np.bool_)
    movable[:size] = True
    return np.ones(width, np.int8), movable


@kernel
def hebbian_sums(h: ndarray, s: ndarray, size: int, patterns: ndarray, packed: ndarray) -> None:
    """(s Xᵀ) X − P s. ``patterns`` has zero rows added, to a multiple of four."""
    cast, count = h.dtype.type, packed.shape[1]
    words, distances = np.empty(len(packed), np.uint64), np.empty(len(patterns), np.int64)
    pack_into(words, s.view(np.uint64))
    distances_into(distances, words, packed)
    for i in range(len(h)):
        h[i] = cast(-count) * cast(s[i])
    for p in range(0, len(patterns), 4):
        a, b = cast(size - 2 * distances[p]), cast(size - 2 * distances[p + 1])
        c, d = cast(size - 2 * distances[p + 2]), cast(size - 2 * distances[p + 3])
        xa, xb, xc, xd = patterns[p], patterns[p + 1], patterns[p + 2], patterns[p + 3]
        for i in range(len(h)):
            h[i] += a * xa[i] + b * xb[i] + c * xc[i] + d * xd[i]


@kernel
def first_sums(h: ndarray, s: ndarray, sums: ndarray, probe: int, size: int, hebbian: tuple) -> None:
    if len(sums):
        for i in range(size):
            h[i] = sums[probe, i]
    else:
        hebbian_sums(h, s, size, hebbian[0], hebbian[1])


@kernel
def add_row(h: ndarray, rows: ndarray, unit: int, sign: int) -> None:
    """Take in that ``unit`` has just become ``sign``."""
    cast = h.dtype.type
    change = cast(2 * sign)
    for i in range(len(h)):
        h[i] += change * cast(rows[unit, i])


@kernel
def wants_flip(sign: Any, field: Any, tie_up: bool) -> bool:
    return ((sign > 0) & (field < 0)) | ((sign < 0) & ((field > 0) | (tie_up & (field == 0))))


@kernel
def mark(marks: ndarray, s: ndarray, h: ndarray, offset: ndarray, movable: ndarray, tie_up: bool) -> int:
    """Mark the units that would flip, and count them."""
    cast, count = offset.dtype.type, np.int32(0)
    for i in range(len(s)):
        flips = movable[i] & wants_flip(s[i], cast(h[i]) + offset[i], tie_up)
        marks[i] = flips
        count = np.int32(count + np.int32(flips))
    return int(count)


@kernel
def sweep(
    s: ndarray, h: ndarray, offset: ndarray, movable: ndarray, tie_up: bool, rows: ndarray, order: ndarray
) -> bool:
    cast, changed = offset.dtype.type, False
    for unit in order:
        field = cast(h[unit]) + offset[unit]
        if cast(s[unit]) * field <= 0 and movable[unit] and wants_flip(s[unit], field, tie_up):
            s[unit] = -s[unit]
            add_row(h, rows, unit, s[unit])
            changed = True
    return changed


@kernel
def greedy_sweep(
    s: ndarray, h: ndarray, offset: ndarray, movable: ndarray, tie_up: bool, rows: ndarray, ranks: ndarray
) -> None:
    """``ranks`` is integer scratch as wide as ``offset``: positive floats order as their bits do."""
    cast, whole, gains = offset.dtype.type, ranks.dtype.type, ranks.view(offset.dtype)
    for _ in range(len(rows)):
        for i in range(len(s)):
            gains[i] = -cast(s[i]) * (cast(h[i]) + offset[i]) if movable[i] else cast(-1)
        best = whole(0)
        for i in range(len(s)):
            best = max(best, ranks[i])
        first = np.int32(len(s))
        if best > 0:
            for i in range(len(s)):
                first = min(first, np.int32(i) if ranks[i] == best else np.int32(len(s)))
        elif tie_up:
            for i in range(len(s)):
                if gains[i] == 0 and s[i] < 0:
                    first = np.int32(i)
                    break
        if first == len(s):
            return
        s[first] = -s[first]
        add_row(h, rows, first, s[first])


@kernel
def recall(
    start: int,
    stop: int,
    batch: tuple,
    results: tuple,
    network: tuple,
    hebbian: tuple,
    orders: ndarray,
    drawn: bool,
    update: int,
    max_steps: int,
) -> None:
    """Run probes ``start`` to ``stop`` to their end."""
    states, free, sums = batch
    final, converged, cycled, steps = results
    rows, offset, tie_up, like_sums, like_ranks = network
    size, width = rows.shape
    s, movable = scratch(size, width)
    h, ranks = np.zeros(width, like_sums.dtype), np.empty(width, like_ranks.dtype)
    marks, before = np.empty(width, np.bool_), np.empty(width, np.bool_)
    for probe in range(start, stop):
        load(s, movable, states, free, probe)
        first_sums(h, s, sums, probe, size, hebbian)
        for step in range(max_steps + 1):
            unstable = mark(marks, s, h, offset, movable, tie_up)
            converged[probe] = unstable == 0
            if unstable == 0 or step == max_steps:
                break
            if update == GREEDY:
                greedy_sweep(s, h, offset, movable, tie_up, rows, ranks)
            elif update == SYNC:
                fresh = step == 0
                for i in range(width):  # flipping the same units twice running is a 2-cycle
                    s[i] = -s[i] if marks[i] else s[i]
                    fresh |= marks[i] != before[i]
                    before[i] = marks[i]
                if not fresh:
                    cycled[probe] = True
                    steps[probe] += 1
                    break
                if not len(sums) and unstable > len(hebbian[0]):
                    hebbian_sums(h, s, size, hebbian[0], hebbian[1])
                else:
                    for i in range(size):
                        if marks[i]:
                            add_row(h, rows, i, s[i])
            elif not sweep(s, h, offset, movable, tie_up, rows, orders[step % len(orders)]):
                if drawn:
                    continue
                break
            steps[probe] += 1
        for i in range(size):
            final[probe, i] = s[i]
