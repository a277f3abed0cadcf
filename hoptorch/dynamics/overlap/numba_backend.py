"""Dense and Bayesian updates on packed bits.

Overlaps are counts of bits, and a field sums only the patterns whose weight has not rounded to zero, which
for a steep energy are few. ``work`` is (signs, free units, distances, those patterns, their weights).
"""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..simd.bits import ONE, bit, hamming, pack, pack_patterns, pack_row, unpack_row
from ..simd.runtime import array, for_rows, inner, kernel
from ..simd.vectors import LANES, add_product, less, lowest_bit, splat, where
from .definition import AGREE, DISAGREE, Overlaps


@inner
def weigh(work: tuple, table: tuple) -> tuple[int, float, float]:
    """List the patterns that count. Returns how many, the sum of their weights, and the unit's own term."""
    _, _, distances, picks, weights = work
    mantissas, exponents, scales = table
    last = len(exponents) - 1  # the place of overlap N, at distance 0
    top = exponents[last - 2 * distances[0]]
    for p in range(len(distances)):
        top = max(top, exponents[np.uint64(last - 2 * distances[p])])
    count, total, own = 0, 0.0, 0.0
    for p in range(len(distances)):
        place = np.uint64(last - 2 * distances[p])
        drop = np.uint64(top - exponents[place])
        if drop < len(scales):
            agree = np.rint(mantissas[AGREE, place] * scales[drop])
            disagree = np.rint(mantissas[DISAGREE, place] * scales[drop])
            picks[count], weights[count] = p, agree + disagree
            count += int(agree + disagree != 0)
            total += agree + disagree
            own += agree - disagree
    return count, total, own


@inner
def restless(work: tuple, packed: ndarray, w: int, weighed: tuple) -> np.uint64:
    """The free units of one word that disagree with their field."""
    s, free, _, picks, weights = work
    count, total, own = weighed
    against, one = splat(weights, 0), splat(weights, 1)
    for k in range(count):
        against = where(packed[w, picks[k]], add_product(against, splat(weights, weights[k]), one), against)
    signed = where(s[w], splat(weights, total - own), splat(weights, total + own))
    field, zero = add_product(signed, against, splat(weights, -2)), splat(weights, 0)
    return free[w] & ((~s[w] & less(field, zero)) | (s[w] & less(zero, field)))


@inner
def flip(work: tuple, packed: ndarray, unit: int) -> None:
    s, distances, w, mask = work[0], work[2], unit // LANES, bit(unit)
    s[w] ^= mask
    signs = s[w]
    for p in range(len(distances)):
        distances[p] += 1 if (signs ^ packed[w, p]) & mask else -1


@kernel
def update(
    start: int,
    stop: int,
    batch: tuple,
    packed: ndarray,
    table: tuple,
    work: tuple,
    order: ndarray,
    at_once: bool,
) -> None:
    """Update all units ``at_once``, or those of ``order`` in turn, or all in turn if it is empty."""
    states, all_free, final = batch
    s, free, distances, picks, weights = work
    for probe in range(start, stop):
        pack_row(s, states, probe)
        for w in range(len(s)):
            free[w] = all_free[probe % len(all_free), w]
        hamming(distances, s, packed)
        weighed = weigh(work, table)
        for unit in order:
            w, mask = unit // LANES, bit(unit)
            against = 0.0
            for k in range(weighed[0]):
                against += weights[k] * ((packed[w, picks[k]] & mask) != 0)
            sign = -1 if s[w] & mask else 1
            if free[w] & mask and sign * (weighed[1] - 2 * against) + weighed[2] < 0:
                flip(work, packed, unit)
                weighed = weigh(work, table)
        for w in range(0 if len(order) else len(s)):
            marks, ahead = restless(work, packed, w, weighed), free[w]
            if at_once:
                s[w] ^= marks
            while marks and not at_once:
                flip(work, packed, w * LANES + lowest_bit(marks))
                weighed = weigh(work, table)
                ahead &= ~(marks ^ (marks - ONE))
                marks = ahead & restless(work, packed, w, weighed)
        unpack_row(final, probe, s)


class NumbaOverlaps(Overlaps):
    def target(self, states: Tensor, free: Tensor | None) -> Tensor:
        return self._update(states, free, None, at_once=True)

    def sweep(self, states: Tensor, free: Tensor | None, order: Tensor) -> Tensor:
        return self._update(states, free, None if self.orders.sequential else order, at_once=False)

    def _update(self, states: Tensor, free: Tensor | None, order: Tensor | None, at_once: bool) -> Tensor:
        if "numba" not in self.prepared:
            self.prepared["numba"] = pack_patterns(array(self.patterns))
        packed, (count, size) = self.prepared["numba"], self.patterns.shape
        movable = np.ones((1, size), np.bool_) if free is None else array(free)
        batch = (array(states), pack(movable), np.empty(states.shape, np.int8))
        table = (array(self.mantissas), array(self.exponents), array(self.scales))
        units = np.empty(0, np.uint32) if order is None else array(order).astype(np.uint32)

        def task(start: int, stop: int) -> None:
            distances = np.empty(count + LANES, np.int64)[:count]  # with the room that `hamming` needs
            lists = (distances, np.empty(count, np.uint32), np.empty(count))
            work = (*np.empty((2, len(packed)), np.uint64), *lists)
            update(start, stop, batch, packed, table, work, units, at_once)

        for_rows(task, len(states), count * size * (1 if at_once else 16))
        return torch.from_numpy(batch[2])
