"""Dense and Bayesian updates on packed bits, one probe at a time.

Overlaps are counts of bits, and a field sums only the patterns whose weight has not rounded to zero, which
for a steep energy are few. Units come in words of ``LANES``, indexed by ``w``, and ``packed`` holds the
patterns as (words, patterns) bits.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..simd.bits import ONE, bit, hamming, pack_row, unpack_row
from ..simd.runtime import inner, kernel
from ..simd.vectors import LANES, add_product, less, lowest_bit, splat, where
from .tables import AGREE, DISAGREE


class Batch(NamedTuple):
    """The probes, and how to update them."""

    states: ndarray  # (probes, units) int8
    free: ndarray  # (probes or 1, words) bits, set for the units that may change
    final: ndarray  # (probes, units) int8, for the kernel to fill
    order: ndarray  # the units to update in turn, or empty for all of them
    at_once: bool  # with an empty order, whether they change together


class Weighting(NamedTuple):
    """A pattern's weight as a function of its overlap m."""

    mantissas: ndarray  # by how the unit stands to the pattern, then by m + N
    exponents: ndarray  # by m + N
    scales: ndarray  # what makes a mantissa whole, by how far its exponent is below the top


class Work(NamedTuple):
    """One thread's room for the probe in hand."""

    signs: ndarray  # bits, set for −1
    free: ndarray  # bits, set for the units that may change
    distances: ndarray  # to each pattern
    picks: ndarray  # the patterns whose weight is not zero
    weights: ndarray  # of each of those


class Weighed(NamedTuple):
    """Twice the field of unit i is Σ ξᵢ · weight + sᵢ · ``own``, over the picked patterns."""

    picked: int  # how many they are
    total: float  # of their weights
    own: float


@inner
def weigh(work: Work, table: Weighting) -> Weighed:
    """Pick the patterns that count, and give each its weight."""
    distances, exponents = work.distances, table.exponents
    last = len(exponents) - 1  # the place of overlap N, at distance 0
    top = exponents[last - 2 * distances[0]]
    for p in range(len(distances)):
        top = max(top, exponents[np.uint64(last - 2 * distances[p])])
    count, total, own = 0, 0.0, 0.0
    for p in range(len(distances)):
        place = np.uint64(last - 2 * distances[p])
        drop = np.uint64(top - exponents[place])
        if drop < len(table.scales):
            agree = np.rint(table.mantissas[AGREE, place] * table.scales[drop])
            disagree = np.rint(table.mantissas[DISAGREE, place] * table.scales[drop])
            work.picks[count], work.weights[count] = p, agree + disagree
            count += int(agree + disagree != 0)
            total += agree + disagree
            own += agree - disagree
    return Weighed(count, total, own)


@inner
def restless(work: Work, packed: ndarray, w: int, weighed: Weighed) -> np.uint64:
    """The free units of one word that disagree with their field."""
    signs, weights, total, own = work.signs[w], work.weights, weighed.total, weighed.own
    against, one = splat(weights, 0), splat(weights, 1)
    for k in range(weighed.picked):
        against = where(packed[w, work.picks[k]], add_product(against, splat(one, weights[k]), one), against)
    signed = where(signs, splat(weights, total - own), splat(weights, total + own))
    field, zero = add_product(signed, against, splat(weights, -2)), splat(weights, 0)
    return work.free[w] & ((~signs & less(field, zero)) | (signs & less(zero, field)))


@inner
def flip(work: Work, packed: ndarray, unit: int) -> None:
    w, mask = unit // LANES, bit(unit)
    work.signs[w] ^= mask
    signs = work.signs[w]
    for p in range(len(work.distances)):
        work.distances[p] += 1 if (signs ^ packed[w, p]) & mask else -1


@kernel
def update(start: int, stop: int, batch: Batch, packed: ndarray, table: Weighting, work: Work) -> None:
    """One step for probes ``start`` to ``stop``."""
    signs, free = work.signs, work.free
    for probe in range(start, stop):
        pack_row(signs, batch.states, probe)
        for w in range(len(free)):
            free[w] = batch.free[probe % len(batch.free), w]
        hamming(work.distances, signs, packed)
        weighed = weigh(work, table)
        for unit in batch.order:
            w, mask = unit // LANES, bit(unit)
            against = 0.0
            for k in range(weighed.picked):
                against += work.weights[k] * ((packed[w, work.picks[k]] & mask) != 0)
            sign = -1 if signs[w] & mask else 1
            if free[w] & mask and sign * (weighed.total - 2 * against) + weighed.own < 0:
                flip(work, packed, unit)
                weighed = weigh(work, table)
        for w in range(0 if len(batch.order) else len(signs)):
            marks, ahead = restless(work, packed, w, weighed), free[w]
            if batch.at_once:
                signs[w] ^= marks
            while marks and not batch.at_once:
                flip(work, packed, w * LANES + lowest_bit(marks))
                weighed = weigh(work, table)
                ahead &= ~(marks ^ (marks - ONE))
                marks = ahead & restless(work, packed, w, weighed)
        unpack_row(batch.final, probe, signs)
