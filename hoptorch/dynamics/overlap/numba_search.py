"""An exact Hamming search that counts for 512 patterns at a time, with one bit of a vector for each.

A *column* holds one unit's bit of each pattern in a block, set if the pattern is unusual there. A count is
held as *planes*, one for each of its binary digits, and carry-save adders add columns to it at five logical
operations each. Only the columns where the probe too is unusual need adding, which on real data are few:

    closeness = (units where the pattern is usual) + 2 · (units where both are unusual)
                + (blank units where the pattern is unusual)
    distance  = N + (units where the probe is unusual) − closeness
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..._utils.cache import TensorCache
from ..simd.runtime import aligned_zeros, as_numpy, inline, kernel, parallel_for
from ..simd.shortlist import Shortlist, cutoff, push
from ..simd.signs import ONE
from ..simd.vectors import LANES, any_set, load, lowest_bit, splat, store

BLOCK = 8 * LANES  # patterns
WORDS = BLOCK // 64  # in a plane
BUNDLE = 16  # columns that are added together
GROUP = 32  # probes that use a block while it is in the cache


class Columns(NamedTuple):
    """The patterns, as the kernel reads them."""

    bits: ndarray  # (blocks, (units + 1) · LANES) bytes; the last column is zeros, to fill a bundle with
    start: ndarray  # (blocks, planes · LANES) bytes: at how many units each pattern is usual
    usual: ndarray  # each unit's commoner sign
    varies: ndarray  # for each unit, whether any pattern is unusual there
    number: int  # of patterns

    @classmethod
    def of(cls, patterns: Tensor, cache: TensorCache) -> "Columns":
        return cache.get_or_compute("columns", lambda: cls._arrange(as_numpy(patterns)))

    @classmethod
    def _arrange(cls, patterns: ndarray) -> "Columns":
        (count, size), blocks = patterns.shape, -(-len(patterns) // BLOCK)
        usual = np.where(patterns[:: max(1, count // 1024)].sum(0) > 0, 1, -1).astype(np.int8)
        digits = np.arange(max(6, (2 * size).bit_length()))
        bits = aligned_zeros((blocks, size + 1, LANES), np.uint8)
        start = aligned_zeros((blocks, len(digits), LANES), np.uint8)
        for block in range(blocks):
            unusual = patterns[block * BLOCK : (block + 1) * BLOCK] != usual
            _transpose_bits(bits[block, :size], unusual)
            _transpose_bits(start[block], (size - unusual.sum(1, np.int32))[:, None] >> digits & 1 == 1)
        varies = np.asarray(bits[:, :size].any((0, 2)))
        return cls(bits.reshape(blocks, -1), start.reshape(blocks, -1), usual, varies, count)

    def shortlist(self, states: Tensor, places: int, reach: float) -> Shortlist:
        """The patterns within ``reach`` of the nearest, for int8 states in which a 0 does not count."""
        signs, size = as_numpy(states), len(self.usual)
        found = Shortlist.empty(len(signs), places, reach)

        def task(start: int, stop: int) -> None:
            group, planes = min(GROUP, stop - start), aligned_zeros((self.start.shape[1] + LANES,), np.uint8)
            lists, lengths = np.empty((group, 2, size + BUNDLE), np.uint32), np.empty((group, 2), np.int64)
            work = Work(lists, lengths, np.empty(group, np.int64), planes, planes.view(np.uint64))
            search(start, stop, signs, self, work, found)

        parallel_for(task, len(signs), self.bits.size // 8, GROUP)
        return found

    def nearest(self, states: Tensor, k: int) -> tuple[Tensor, Tensor]:
        found = self.shortlist(states, k, np.inf)
        ranks = np.sort(found.costs.astype(np.int64) * self.number + found.indices)
        return torch.from_numpy(ranks % self.number), torch.from_numpy(ranks // self.number)


def _transpose_bits(target: ndarray, flags: ndarray) -> None:
    """Set bit p of each row of ``target`` from row p of ``flags``."""
    for place in range(8):
        rows = flags[place::8].view(np.uint8)
        target[:, : len(rows)] |= (rows * np.uint8(1 << place)).T


class Work(NamedTuple):
    """One thread's room for a group of probes."""

    lists: ndarray  # (probes, 2, ...) where the columns start that count once, and those that count twice
    lengths: ndarray  # (probes, 2) of those lists, in whole bundles
    farthest: ndarray  # for each probe, the distance at a closeness of 0
    planes: ndarray  # the closeness for one block, and then a plane that marks the patterns that are wanted
    words: ndarray  # the same memory, as uint64


@inline
def list_columns(work: Work, slot: int, signs: ndarray, columns: Columns) -> None:
    blanks, unusual, size = work.lists[slot, 0], work.lists[slot, 1], len(signs)
    once, twice, farthest = 0, 0, size
    for unit in range(size):
        blanks[once] = unusual[twice] = unit * LANES
        differs = signs[unit] == -columns.usual[unit]
        once += (signs[unit] == 0) & columns.varies[unit]
        twice += differs & columns.varies[unit]
        farthest += differs
    for spare in range(BUNDLE):
        blanks[once + spare] = unusual[twice + spare] = size * LANES
    work.lengths[slot, 0], work.lengths[slot, 1] = -(-once // BUNDLE), -(-twice // BUNDLE)
    work.farthest[slot] = farthest


@inline
def add_two(digit: Any, a: Any, b: Any) -> tuple[Any, Any]:
    """The new digit, and the carry."""
    odd = a ^ b
    return digit ^ odd, (a & b) | (digit & odd)


@inline
def add_four(ones: Any, twos: Any, bits: ndarray, places: ndarray, at: int) -> tuple[Any, Any, Any]:
    ones, first = add_two(ones, load(bits, places[at]), load(bits, places[at + 1]))
    ones, second = add_two(ones, load(bits, places[at + 2]), load(bits, places[at + 3]))
    twos, carry = add_two(twos, first, second)
    return ones, twos, carry


@inline
def add_columns(planes: ndarray, lowest: int, bits: ndarray, places: ndarray, bundles: int) -> None:
    """Add the columns at ``places`` to the count, each as 2 ** ``lowest``."""
    start = lowest * LANES
    ones, twos = load(planes, start), load(planes, start + LANES)
    fours, eights = load(planes, start + 2 * LANES), load(planes, start + 3 * LANES)
    for bundle in range(bundles):
        at = np.uint32(bundle * BUNDLE)
        ones, twos, first = add_four(ones, twos, bits, places, at)
        ones, twos, second = add_four(ones, twos, bits, places, at + 4)
        fours, early = add_two(fours, first, second)
        ones, twos, first = add_four(ones, twos, bits, places, at + 8)
        ones, twos, second = add_four(ones, twos, bits, places, at + 12)
        fours, late = add_two(fours, first, second)
        eights, carry = add_two(eights, early, late)
        for place in range(start + 4 * LANES, len(planes) - LANES, LANES):
            digit = load(planes, place)
            store(planes, place, digit ^ carry)
            carry = digit & carry
    store(planes, start, ones)
    store(planes, start + LANES, twos)
    store(planes, start + 2 * LANES, fours)
    store(planes, start + 3 * LANES, eights)


@inline
def mark_from(planes: ndarray, floor: int) -> bool:
    """Mark the patterns whose closeness is at least ``floor``, and say if there are any."""
    marks, digits = splat(planes, 255), len(planes) // LANES - 1
    for digit in range(digits):
        plane, optional = load(planes, digit * LANES), splat(planes, (floor >> digit & 1) - 1)
        marks = (plane & marks) | (optional & (plane | marks))
    store(planes, digits * LANES, marks)
    return any_set(marks)


@inline
def offer_block(work: Work, farthest: int, first: int, count: int, found: Shortlist, probe: int) -> None:
    """Offer the wanted ones among ``count`` patterns from number ``first``."""
    digits, marked = len(work.words) // WORDS - 1, -1
    for w in range(-(-count // 64)):
        floor = int(max(0, farthest - cutoff(found, probe)))
        if floor != marked and not mark_from(work.planes, floor):
            return
        marks, marked = work.words[digits * WORDS + w], floor
        while marks and w * 64 + lowest_bit(marks) < count:
            lane, closeness = lowest_bit(marks), np.int64(0)
            for digit in range(digits):
                closeness |= np.int64(work.words[digit * WORDS + w] >> np.uint64(lane) & ONE) << digit
            push(found, probe, float(farthest - closeness), first + w * 64 + lane)
            marks &= marks - ONE


@kernel
def search(start: int, stop: int, states: ndarray, columns: Columns, work: Work, found: Shortlist) -> None:
    """Fill the shortlists of probes ``start`` to ``stop``."""
    for leader in range(start, stop, GROUP):
        group = min(GROUP, stop - leader)
        for slot in range(group):
            list_columns(work, slot, states[leader + slot], columns)
        for block in range(len(columns.bits)):
            bits, first = columns.bits[block], block * BLOCK
            for slot in range(group):
                for place in range(0, columns.start.shape[1], LANES):
                    store(work.planes, place, load(columns.start[block], place))
                for lowest in range(2):
                    add_columns(
                        work.planes, lowest, bits, work.lists[slot, lowest], work.lengths[slot, lowest]
                    )
                count = min(BLOCK, columns.number - first)
                offer_block(work, work.farthest[slot], first, count, found, leader + slot)
