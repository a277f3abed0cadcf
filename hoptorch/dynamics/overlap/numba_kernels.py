"""Dense and Bayesian updates on packed bits, one probe at a time.

Overlaps are counts of bits, and weights are whole numbers. Under a steep energy a few heavy patterns decide
most units, and the light ones are summed only for a unit that they could turn. Units come in words of
``LANES``, indexed by ``w``, and ``packed`` holds the patterns as (words, patterns) bits.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..simd.runtime import inline, kernel
from ..simd.shortlist import Shortlist
from ..simd.signs import ONE, bit, hamming_distances, pack_row, unpack_row
from ..simd.vectors import LANES, add_product, less, lowest_bit, splat, where

LIGHT = 128  # a pattern is light if it has less than one part in this many of all the weight
TWO = np.uint64(2)


class Batch(NamedTuple):
    """The probes, and how to update them."""

    states: ndarray  # (probes, units) int8
    free: ndarray  # (probes or 1, words) bits, set for the units that may change
    final: ndarray  # (probes, units) int8, for the kernel to fill
    order: ndarray  # the units to update in turn, or empty for all of them
    at_once: bool  # with an empty order, whether they change together


class Weighting(NamedTuple):
    """A pattern's weight, by its overlap plus N. The exponents fall and then rise, or only rise."""

    agree: ndarray  # the mantissa for a unit that agrees with the pattern
    disagree: ndarray
    exponents: ndarray
    scales: ndarray  # what makes a mantissa whole, by how far its exponent is below the top


class Work(NamedTuple):
    """One thread's room for the probe in hand."""

    signs: ndarray  # bits, set for −1
    free: ndarray  # bits, set for the units that may change
    distances: ndarray  # to each pattern
    weights: ndarray  # of each pattern
    heavy: ndarray  # the indices of the heavy patterns
    known: (
        ndarray  # three numbers for each distance: the top exponent when it was last weighed, and its terms
    )


class Weighed(NamedTuple):
    """Twice the field of unit i is Σ ξᵢ · weight + sᵢ · ``own``."""

    heavy: int  # how many patterns are
    light: int  # the most that the others add up to
    own: int
    floor: int  # what would tell the heavy from the light, if the weights stayed about the same


@inline
def terms(table: Weighting, place: int, top: int) -> tuple[np.int64, np.int64]:
    """A pattern's weight, and its part in ``own``."""
    scale = table.scales[min(top - table.exponents[place], len(table.scales) - 1)]
    agree, disagree = np.rint(table.agree[place] * scale), np.rint(table.disagree[place] * scale)
    return np.int64(agree + disagree), np.int64(agree - disagree)


@inline
def weigh(work: Work, table: Weighting, floor: int) -> Weighed:
    """Give each pattern its weight, and list as heavy those that weigh more than ``floor``."""
    distances, known, last = work.distances, work.known, len(table.exponents) - 1
    near, far = np.int32(last), np.int32(0)
    for p in range(len(distances)):
        near, far = min(near, np.int32(distances[p])), max(far, np.int32(distances[p]))
    top = max(table.exponents[last - 2 * near], table.exponents[last - 2 * far])
    count, mass, heavy, own = 0, 0, 0, 0
    for p in range(len(distances)):
        place = np.uint64(3 * distances[p])  # unsigned, to spare the check for a negative index
        if known[place] != top:
            known[place] = top
            known[place + ONE], known[place + TWO] = terms(table, last - 2 * distances[p], top)
        work.weights[p] = weight = known[place + ONE]
        mass, own = mass + abs(weight), own + known[place + TWO]
        if abs(weight) > floor:
            work.heavy[count], count, heavy = p, count + 1, heavy + abs(weight)
    return Weighed(count, mass - heavy, own, mass // LIGHT)


@inline
def doubtful(work: Work, packed: ndarray, w: int, weighed: Weighed) -> np.uint64:
    """The free units of one word that the heavy patterns do not hold in place."""
    signs, weights, total = work.signs[w], work.weights, 0
    against, one = splat(weights, 0), splat(weights, 1)
    for p in work.heavy[: weighed.heavy]:
        against = where(packed[w, p], add_product(against, splat(one, weights[p]), one), against)
        total += weights[p]
    signed = where(signs, splat(weights, total - weighed.own), splat(weights, total + weighed.own))
    field = add_product(signed, against, splat(weights, -2))
    falls, rises = less(field, splat(field, weighed.light)), less(splat(field, -weighed.light), field)
    return work.free[w] & ((~signs & falls) | (signs & rises))


@inline
def must_flip(work: Work, packed: ndarray, unit: int, weighed: Weighed) -> bool:
    """Whether a unit disagrees with its field."""
    row, signs, mask = packed[unit // LANES], work.signs[unit // LANES], bit(unit)
    support = weighed.own
    for p in work.heavy[: weighed.heavy]:
        support += -work.weights[p] if (row[p] ^ signs) & mask else work.weights[p]
    if not -weighed.light <= support < weighed.light:
        return support < 0
    support = weighed.own
    for p in range(len(row)):
        support += -work.weights[p] if (row[p] ^ signs) & mask else work.weights[p]
    return support < 0


@inline
def flip(work: Work, packed: ndarray, unit: int) -> None:
    w, mask = unit // LANES, bit(unit)
    work.signs[w] ^= mask
    signs = work.signs[w]
    for p in range(len(work.distances)):
        work.distances[p] += 1 if (signs ^ packed[w, p]) & mask else -1


@inline
def take_up(work: Work, batch: Batch, probe: int) -> None:
    pack_row(work.signs, batch.states, probe)
    for w in range(len(work.free)):
        work.free[w] = batch.free[probe % len(batch.free), w]


@kernel
def update(start: int, stop: int, batch: Batch, packed: ndarray, table: Weighting, work: Work) -> None:
    """One step for probes ``start`` to ``stop``."""
    for probe in range(start, stop):
        take_up(work, batch, probe)
        hamming_distances(work.distances, work.signs, packed)
        weighed = weigh(work, table, int(table.scales[0]) // LIGHT)
        for unit in batch.order:
            if work.free[unit // LANES] & bit(unit) and must_flip(work, packed, unit, weighed):
                flip(work, packed, unit)
                weighed = weigh(work, table, weighed.floor)
        for w in range(0 if len(batch.order) else len(work.signs)):
            marks = doubtful(work, packed, w, weighed)
            while marks:
                unit, passed = w * LANES + lowest_bit(marks), marks ^ (marks - ONE)
                if not weighed.light or must_flip(work, packed, unit, weighed):
                    if batch.at_once:
                        work.signs[w] ^= bit(unit)
                    else:
                        flip(work, packed, unit)
                        weighed = weigh(work, table, weighed.floor)
                        marks = doubtful(work, packed, w, weighed)
                marks &= ~passed
        unpack_row(batch.final, probe, work.signs)


@kernel
def vote(
    start: int, stop: int, batch: Batch, packed: ndarray, table: Weighting, work: Work, found: Shortlist
) -> None:
    """One synchronous step, by the patterns on each probe's shortlist. A blank counts as +1 that is free."""
    size = batch.states.shape[1]
    for probe in range(start, stop):
        take_up(work, batch, probe)
        last = size  # the place in the table of a pattern at no distance
        for unit in range(size):
            last += batch.states[probe, unit] != 0
        top, count, own = table.exponents[last - 2 * int(found.best[probe])], 0, 0
        for place in range(found.costs.shape[1]):
            distance, p = found.costs[probe, place], found.indices[probe, place]
            if distance <= found.best[probe] + found.margin:
                work.weights[p], part = terms(table, last - 2 * int(distance), top)
                work.heavy[count], count, own = p, count + 1, own + part
        for w in range(len(work.signs)):
            work.signs[w] ^= doubtful(work, packed, w, Weighed(count, 0, own, 0))
        unpack_row(batch.final, probe, work.signs)
