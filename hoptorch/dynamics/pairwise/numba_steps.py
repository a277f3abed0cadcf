"""The arguments of the pairwise kernels, and the steps that the kernels take on one probe.

A probe's sums are kept up to date, as int16 or as floats that hold whole numbers, at the cost of one row of
the counts for each flip. int16 may wrap around on the way to a sum that is known to fit. Units come in
words of ``LANES``, indexed by ``w``. The last word is padded with zeros, and the padding is never free.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..simd.runtime import inline
from ..simd.signs import ONE, bit, hamming_distances, pack_row
from ..simd.vectors import LANES, add_product, less, load, lowest_bit, popcount, splat, store, where

# Given a plain 0 or 1, numba would compile each callee again for that very number.
NO_ROWS, ONE_ROW = np.int64(0), np.int64(1)


class Batch(NamedTuple):
    """The probes."""

    states: ndarray  # (probes, units) int8
    free: ndarray  # (probes or 1, words) bits, set for the units that may change
    sums: ndarray  # (probes, units), or empty if they are to come through the patterns
    final: ndarray  # (probes, units) int8, for the kernel to fill


class Network(NamedTuple):
    """The counts, as a matrix or as Hebbian patterns or both, with the bias and the tie rule as limits."""

    rows: ndarray  # (units, padded units) counts, or empty if there is no matrix
    near: ndarray  # (units, LANES) each unit's counts to the units of its own word
    packed: ndarray  # (words, patterns) bits, or empty if the matrix is quicker
    spread: ndarray  # the same as flat (words, patterns, LANES) bytes, or empty if bits are quicker
    at_patterns: ndarray  # (patterns, padded units) the sums at each pattern, or empty if there is no matrix
    low: ndarray  # a +1 flips if its sum is below this
    high: ndarray  # a −1 flips if its sum is above this


class Work(NamedTuple):
    """One thread's room for the probe in hand."""

    signs: ndarray  # bits, set for −1
    free: ndarray  # bits, set for the units that may change
    marks: ndarray  # bits, set for the units that would flip
    sums: ndarray  # each unit's counts times the signs
    picks: ndarray  # the rows queued for `add_rows`; also the distance to each pattern
    factors: ndarray  # the multiple of each queued row; also the overlap with each pattern
    facing: ndarray  # in a sweep by an order, each unit's sign, or 0 if it is clamped
    bars: ndarray  # and what its sum times that must be below, for it to flip


@inline
def add_rows(sums: ndarray, rows: ndarray, picks: ndarray, factors: ndarray, count: int) -> None:
    """sums += Σ factors[k] · rows[picks[k]], with each stretch of sums held in registers throughout."""
    width, stride = len(sums), rows.shape[1]
    for start in range(0, width - LANES, 2 * LANES):
        first, second = load(sums, start), load(sums, start + LANES)
        for k in range(count):
            place, factor = picks[k] * stride + start, splat(sums, factors[k])
            first = add_product(first, load(rows, place), factor)
            second = add_product(second, load(rows, place + LANES), factor)
        store(sums, start, first)
        store(sums, start + LANES, second)
    if width // LANES % 2:
        start = width - LANES
        last = load(sums, start)
        for k in range(count):
            last = add_product(last, load(rows, picks[k] * stride + start), splat(sums, factors[k]))
        store(sums, start, last)


@inline
def find_overlaps(work: Work, packed: ndarray, size: int) -> None:
    """Put the overlap with each pattern in ``work.factors``."""
    hamming_distances(work.picks, work.signs, packed)
    for p in range(packed.shape[1]):
        work.factors[p] = size - 2 * work.picks[p]


@inline
def total_overlap(overlaps: ndarray, count: int) -> int:
    total = 0
    for p in range(count):
        total += int(overlaps[p])
    return total


@inline
def word_sums(work: Work, packed: ndarray, spread: ndarray, w: int, total: int) -> object:
    """(s Xᵀ) X − P s for the units of one word, from the overlaps and their ``total``."""
    signs, overlaps, like, count = work.signs[w], work.factors, work.sums, packed.shape[1]
    if len(spread):
        sums = where(signs, splat(like, count), splat(like, -count))
        for p in range(count):
            sums = add_product(sums, load(spread, (w * count + p) * LANES), splat(like, overlaps[p]))
        return sums
    against, one = splat(like, 0), splat(like, 1)
    for p in range(count):
        against = where(packed[w, p], add_product(against, splat(like, overlaps[p]), one), against)
    sums = where(signs, splat(like, total + count), splat(like, total - count))
    return add_product(sums, against, splat(like, -2))


@inline
def hebbian_sums(work: Work, network: Network) -> None:
    """Find all the sums from the overlaps."""
    total = total_overlap(work.factors, network.packed.shape[1])
    for w in range(len(work.signs)):
        store(work.sums, w * LANES, word_sums(work, network.packed, network.spread, w, total))


@inline
def sums_near_pattern(work: Work, network: Network, size: int) -> bool:
    """Find all the sums from those at the nearest pattern, if few units differ from it."""
    count, nearest = len(network.at_patterns), 0
    for p in range(count):
        nearest = p if work.factors[p] > work.factors[nearest] else nearest
    if not count or size - work.factors[nearest] > count:
        return False
    flips = NO_ROWS
    for w in range(len(work.signs)):
        store(work.sums, w * LANES, load(network.at_patterns[nearest], w * LANES))
        flips = list_flips(work, w, work.signs[w] ^ network.packed[w, nearest], flips)
    add_rows(work.sums, network.rows, work.picks, work.factors, flips)
    return True


@inline
def begin(work: Work, network: Network, batch: Batch, probe: int, with_sums: bool) -> None:
    """Take up a probe. If there are patterns its sums come through them, now or later."""
    pack_row(work.signs, batch.states, probe)
    for w in range(len(work.free)):
        work.free[w] = batch.free[probe % len(batch.free), w]
    if len(batch.sums):
        for unit in range(batch.states.shape[1]):
            work.sums[unit] = batch.sums[probe, unit]
    else:
        find_overlaps(work, network.packed, batch.states.shape[1])
        if with_sums:
            hebbian_sums(work, network)


@inline
def unstable(network: Network, w: int, signs: np.uint64, sums: object) -> np.uint64:
    """The units of one word whose sums are past their limits."""
    low, high = load(network.low, w * LANES), load(network.high, w * LANES)
    return (~signs & less(sums, low)) | (signs & less(high, sums))


@inline
def mark(work: Work, network: Network) -> int:
    """Mark the units that would flip, and count them."""
    count = 0
    for w in range(len(work.signs)):
        work.marks[w] = work.free[w] & unstable(network, w, work.signs[w], load(work.sums, w * LANES))
        count += popcount(work.marks[w])
    return count


@inline
def toggle(signs: ndarray, unit: int) -> int:
    """Flip a unit, and return the change in its value."""
    signs[unit // LANES] ^= bit(unit)
    return 2 - 4 * int((signs[unit // LANES] & bit(unit)) != 0)


@inline
def sweep_word(work: Work, network: Network, w: int, sums: object) -> np.uint64:
    """Update the units of one word in turn, given their ``sums``, and return those that flipped."""
    ahead, before = work.free[w], work.signs[w]
    marks = ahead & unstable(network, w, before, sums)
    while marks:
        unit = w * LANES + lowest_bit(marks)
        sums = add_product(sums, load(network.near, unit * LANES), splat(sums, toggle(work.signs, unit)))
        ahead &= ~(marks ^ (marks - ONE))
        marks = ahead & unstable(network, w, before, sums)
    return before ^ work.signs[w]


@inline
def list_flips(work: Work, w: int, flips: np.uint64, count: int) -> int:
    """Queue the rows of a word's flipped units for ``add_rows``, and return the length of the queue."""
    while flips:
        unit = w * LANES + lowest_bit(flips)
        work.picks[count], work.factors[count] = unit, 2 - 4 * int((work.signs[w] & bit(unit)) != 0)
        flips &= flips - ONE
        count += 1
    return count


@inline
def flip(work: Work, network: Network, unit: int) -> None:
    work.picks[0], work.factors[0] = unit, toggle(work.signs, unit)
    add_rows(work.sums, network.rows, work.picks, work.factors, ONE_ROW)


@inline
def sweep_in_order(work: Work, network: Network, order: ndarray) -> bool:
    """One pass over ``order``. Returns whether any unit flipped."""
    sums, facing, bars, changed = work.sums, work.facing, work.bars, False
    for w in range(len(work.signs)):
        zero, signs = splat(sums, 0), work.signs[w]
        lowered = add_product(zero, load(network.high, w * LANES), splat(sums, -1))
        store(facing, w * LANES, where(work.free[w], where(signs, splat(sums, -1), splat(sums, 1)), zero))
        store(bars, w * LANES, where(work.free[w], where(signs, lowered, load(network.low, w * LANES)), zero))
    for unit in order:
        if sums[unit] * facing[unit] < bars[unit]:
            flip(work, network, unit)
            facing[unit], changed = -facing[unit], True
            bars[unit] = network.low[unit] if facing[unit] > 0 else -network.high[unit]
    return changed


@inline
def sweep(work: Work, network: Network) -> bool:
    """One pass over all units in turn. Returns whether any flipped."""
    changed = False
    for w in range(len(work.signs)):
        flips = sweep_word(work, network, w, load(work.sums, w * LANES))
        if flips:
            add_rows(work.sums, network.rows, work.picks, work.factors, list_flips(work, w, flips, NO_ROWS))
            changed = True
    return changed


@inline
def sweep_through_patterns(work: Work, network: Network) -> bool:
    """A pass over all units in turn that keeps the overlaps, not the sums: cheaper when many flip."""
    overlaps, packed = work.factors, network.packed
    total, changed = total_overlap(overlaps, packed.shape[1]), False
    for w in range(len(work.signs)):
        flips = sweep_word(work, network, w, word_sums(work, packed, network.spread, w, total))
        if flips:
            signs, gained, changed = work.signs[w], 2 * popcount(flips), True
            for p in range(packed.shape[1]):
                change = gained - 4 * popcount(flips & (signs ^ packed[w, p]))
                overlaps[p] += change
                total += change
    return changed
