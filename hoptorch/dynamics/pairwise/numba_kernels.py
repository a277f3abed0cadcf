"""Kernels that keep each probe's sums, and touch one row of the counts for each flip.

They work on one probe at a time: its signs ``s`` and its ``free`` units as bits, and its sums ``h`` as
int16 or as floats that hold whole numbers. int16 may wrap around on the way to a sum that is known to fit.
The bias and the tie rule come as two limits: a +1 flips if h < low, and a −1 if h > high. Rows are
padded with zeros to a whole number of vectors, and the padding is never free.

The arguments come in tuples, which ``pairwise.py`` builds: ``batch`` is (states, free bits, sums or
nothing); ``network`` is (rows or nothing, near, low, high); ``packed`` holds Hebbian patterns as (words,
patterns); ``work`` is (s, free, h, picks, factors, spread), where ``spread`` is nothing or the same patterns
as flat (words, patterns, lanes) bytes; ``spare`` is more scratch.
"""

import numpy as np
from numpy import ndarray

from ..simd.bits import ONE, bit, hamming, pack_row, unpack_row
from ..simd.runtime import inner, kernel
from ..simd.vectors import (
    LANES,
    add_product,
    count_bits,
    largest,
    less,
    load,
    lowest_bit,
    maximum,
    splat,
    store,
    where,
)


@inner
def add_rows(h: ndarray, rows: ndarray, picks: ndarray, factors: ndarray, count: int) -> None:
    """h += Σ factors[k] · rows[picks[k]], with each stretch of h held in registers throughout."""
    width, stride = len(h), rows.shape[1]
    for start in range(0, width - LANES, 2 * LANES):
        first, second = load(h, start), load(h, start + LANES)
        for k in range(count):
            place, factor = picks[k] * stride + start, splat(h, factors[k])
            first = add_product(first, load(rows, place), factor)
            second = add_product(second, load(rows, place + LANES), factor)
        store(h, start, first)
        store(h, start + LANES, second)
    if width // LANES % 2:
        start = width - LANES
        last = load(h, start)
        for k in range(count):
            last = add_product(last, load(rows, picks[k] * stride + start), splat(h, factors[k]))
        store(h, start, last)


@inner
def find_overlaps(work: tuple, packed: ndarray, size: int) -> None:
    """Put the overlap with each pattern in ``factors``."""
    s, _, _, distances, overlaps, _ = work
    hamming(distances, s, packed)
    for p in range(packed.shape[1]):
        overlaps[p] = size - 2 * distances[p]


@inner
def word_sums(work: tuple, packed: ndarray, w: int, total: int) -> object:
    """(s Xᵀ) X − P s for the units of one word, from the overlaps and their ``total``."""
    s, _, h, _, overlaps, spread = work
    count = packed.shape[1]
    if len(spread):
        sums = where(s[w], splat(h, count), splat(h, -count))
        for p in range(count):
            sums = add_product(sums, load(spread, (w * count + p) * LANES), splat(h, overlaps[p]))
        return sums
    against, one = splat(h, 0), splat(h, 1)
    for p in range(count):
        against = where(packed[w, p], add_product(against, splat(h, overlaps[p]), one), against)
    return add_product(where(s[w], splat(h, total + count), splat(h, total - count)), against, splat(h, -2))


@inner
def total_overlap(work: tuple, count: int) -> int:
    total = 0
    for p in range(count):
        total += int(work[4][p])
    return total


@inner
def hebbian_sums(work: tuple, packed: ndarray) -> None:
    total = total_overlap(work, packed.shape[1])
    for w in range(len(packed)):
        store(work[2], w * LANES, word_sums(work, packed, w, total))


@inner
def begin(probe: int, batch: tuple, packed: ndarray, work: tuple, with_sums: bool) -> None:
    """Take up a probe. If there are patterns its sums come through them, now or later."""
    states, all_free, sums = batch
    s, free, h = work[:3]
    pack_row(s, states, probe)
    for w in range(len(s)):
        free[w] = all_free[probe % len(all_free), w]
    if len(sums):
        for i in range(states.shape[1]):
            h[i] = sums[probe, i]
    else:
        find_overlaps(work, packed, states.shape[1])
        if with_sums:
            hebbian_sums(work, packed)


@inner
def unstable(signs: np.uint64, sums: object, low: ndarray, high: ndarray, start: int) -> np.uint64:
    return (~signs & less(sums, load(low, start))) | (signs & less(load(high, start), sums))


@inner
def mark(marks: ndarray, work: tuple, low: ndarray, high: ndarray) -> int:
    """Mark the units that would flip, and count them."""
    s, free, h = work[:3]
    count = 0
    for w in range(len(s)):
        marks[w] = free[w] & unstable(s[w], load(h, w * LANES), low, high, w * LANES)
        count += count_bits(marks[w])
    return count


@inner
def toggle(s: ndarray, unit: int) -> int:
    """Flip a unit, and return the change in its value."""
    s[unit // LANES] ^= bit(unit)
    return 2 - 4 * int((s[unit // LANES] & bit(unit)) != 0)


@inner
def sweep_word(work: tuple, w: int, sums: object, near: ndarray, low: ndarray, high: ndarray) -> np.uint64:
    """Update the units of one word in turn, given their ``sums``, and return those that flipped.

    ``near`` holds each unit's counts to the units of its own word.
    """
    s, free, h = work[:3]
    start, ahead, before = w * LANES, free[w], s[w]
    marks = ahead & unstable(before, sums, low, high, start)
    while marks:
        unit = start + lowest_bit(marks)
        sums = add_product(sums, load(near, unit * LANES), splat(h, toggle(s, unit)))
        ahead &= ~(marks ^ (marks - ONE))
        marks = ahead & unstable(before, sums, low, high, start)
    return before ^ s[w]


@inner
def list_flips(work: tuple, w: int, flips: np.uint64, count: int) -> int:
    """Queue the rows of a word's flipped units for ``add_rows``, and return the length of the queue."""
    s, _, _, picks, factors, _ = work
    while flips:
        place = lowest_bit(flips)
        picks[count], factors[count] = w * LANES + place, 2 - 4 * int((s[w] & bit(place)) != 0)
        flips &= flips - ONE
        count += 1
    return count


@inner
def sweep(work: tuple, network: tuple, order: ndarray) -> bool:
    """One pass over ``order``, or over all units in turn if it is empty. Returns whether any flipped."""
    s, free, h, picks, factors, _ = work
    rows, near, low, high = network
    changed = False
    for unit in order:
        w, mask = unit // LANES, bit(unit)
        negative = (s[w] & mask) != 0
        if ((negative & (h[unit] > high[unit])) | (~negative & (h[unit] < low[unit]))) and free[w] & mask:
            picks[0], factors[0], changed = unit, toggle(s, unit), True
            add_rows(h, rows, picks, factors, 1)
    for w in range(0 if len(order) else len(s)):
        flips = sweep_word(work, w, load(h, w * LANES), near, low, high)
        if flips:
            add_rows(h, rows, picks, factors, list_flips(work, w, flips, 0))
            changed = True
    return changed


@inner
def sweep_through_patterns(work: tuple, network: tuple, packed: ndarray) -> bool:
    """A pass over all units in turn that keeps the overlaps, not the sums: cheaper when many flip."""
    s, overlaps = work[0], work[4]
    _, near, low, high = network
    total, changed = total_overlap(work, packed.shape[1]), False
    for w in range(len(s)):
        flips = sweep_word(work, w, word_sums(work, packed, w, total), near, low, high)
        if flips:
            signs, gained, changed = s[w], 2 * count_bits(flips), True
            for p in range(packed.shape[1]):
                change = gained - 4 * count_bits(flips & (signs ^ packed[w, p]))
                overlaps[p] += change
                total += change
    return changed


@kernel
def recall_async(
    start: int, stop: int, shared: tuple, work: tuple, spare: tuple, max_steps: int, extra: tuple
) -> None:
    batch, (final, converged, _, steps), network, packed = shared
    rows, _, low, high = network
    orders, drawn = extra
    # Most flips come in the first sweep. With no matrix, the others go through the patterns too.
    by_patterns = 0 if len(batch[2]) or orders.size else min(max_steps, 1 if len(rows) else max_steps)
    for probe in range(start, stop):
        begin(probe, batch, packed, work, by_patterns == 0)
        first = 0
        while first < by_patterns and sweep_through_patterns(work, network, packed):
            first += 1
        steps[probe], converged[probe] = first, first < by_patterns
        if by_patterns and not converged[probe]:
            hebbian_sums(work, packed)
        for step in range(first, first if converged[probe] else max_steps + 1):
            converged[probe] = mark(spare[0], work, low, high) == 0
            if converged[probe] or step == max_steps:
                break
            if sweep(work, network, orders[step % len(orders)]):
                steps[probe] += 1
            elif not drawn:
                break
        unpack_row(final, probe, work[0])


@kernel
def recall_sync(
    start: int, stop: int, shared: tuple, work: tuple, spare: tuple, max_steps: int, extra: tuple
) -> None:
    batch, (final, converged, cycled, steps), (rows, _, low, high), packed = shared
    s, _, h, picks, factors, _ = work
    marks, before, _, fixed = spare  # many probes end on the same pattern, which need be checked only once
    for probe in range(start, stop):
        begin(probe, batch, packed, work, True)
        pattern = -1  # the one that the state is known to equal
        for step in range(max_steps + 1):
            flips = mark(marks, work, low, high)
            converged[probe] = flips == 0
            if flips == 0 and pattern >= 0:
                fixed[pattern] = len(batch[1]) == 1  # under another mask, it might not be
            if flips == 0 or step == max_steps:
                break
            steps[probe] += 1
            repeat = step > 0  # flipping the same units twice running is a 2-cycle
            for w in range(len(s)):
                repeat &= marks[w] == before[w]
                before[w] = marks[w]
                s[w] ^= marks[w]
            if repeat:
                cycled[probe] = True
                break
            pattern = -1
            if not len(batch[2]) and (3 * flips > packed.shape[1] or not len(rows)):
                find_overlaps(work, packed, final.shape[1])
                for p in range(len(fixed)):
                    pattern = p if factors[p] == final.shape[1] else pattern
                if pattern >= 0 and fixed[pattern]:
                    converged[probe] = True
                    break
                hebbian_sums(work, packed)
            else:
                count = 0
                for w in range(len(s)):
                    count = list_flips(work, w, marks[w], count)
                add_rows(h, rows, picks, factors, count)
        unpack_row(final, probe, s)


@inner
def steepest(work: tuple, offset: ndarray, gains: ndarray) -> int:
    """The first free unit with the most negative s·field, or −1 if none is negative."""
    s, free, h = work[:3]
    top = zero = splat(offset, 0)
    for w in range(len(s)):
        field = add_product(load(offset, w * LANES), load(h, w * LANES), splat(offset, 1))
        gain = add_product(zero, field, where(s[w], splat(offset, 1), splat(offset, -1)))
        gain = where(free[w], gain, zero)
        store(gains, w * LANES, gain)
        top = maximum(top, gain)
    best = largest(top)
    if best > 0:
        for w in range(len(s)):
            found = ~less(load(gains, w * LANES), splat(gains, best))
            if found:
                return w * LANES + lowest_bit(found)
    return -1


@kernel
def recall_greedy(
    start: int, stop: int, shared: tuple, work: tuple, spare: tuple, max_steps: int, extra: tuple
) -> None:
    batch, (final, converged, _, steps), (rows, _, low, high), packed = shared
    offset, length = extra
    s, _, h, picks, factors, _ = work
    marks, _, gains, _ = spare
    for probe in range(start, stop):
        begin(probe, batch, packed, work, True)
        flips = 0
        while flips < max_steps * length:
            unit = steepest(work, offset, gains)
            if unit < 0:
                if mark(marks, work, low, high) == 0:
                    break
                w = 0  # what is left is a −1 whose tie goes to +1
                while not marks[w]:
                    w += 1
                unit = w * LANES + lowest_bit(marks[w])
            picks[0], factors[0] = unit, toggle(s, unit)
            add_rows(h, rows, picks, factors, 1)
            flips += 1
        converged[probe] = mark(marks, work, low, high) == 0
        steps[probe] = -(-flips // length)
        unpack_row(final, probe, s)


@inner
def set_limits(network: tuple, unit: int, offset: float, rule: tuple) -> None:
    _, tie_up, least, most = rule
    level = min(max(-offset, least), most)
    network[2][unit] = np.ceil(level)
    network[3][unit] = max(np.ceil(level) - 1, least) if tie_up else np.floor(level)


@kernel
def noisy_sweep(start: int, stop: int, shared: tuple, work: tuple, rule: tuple, order: ndarray) -> None:
    """One sweep with an offset for each probe and place in the order. ``network``'s limits are scratch."""
    batch, final, network, packed = shared
    offsets = rule[0]
    by_patterns = not len(batch[2]) and not len(order)
    for probe in range(start, stop):
        begin(probe, batch, packed, work, not by_patterns)
        for place in range(len(order)):
            set_limits(network, order[place], offsets[probe, place], rule)
            sweep(work, network, order[place : place + 1])
        if not len(order):
            for unit in range(offsets.shape[1]):
                set_limits(network, unit, offsets[probe, unit], rule)
            if by_patterns:
                sweep_through_patterns(work, network, packed)
            else:
                sweep(work, network, order)
        unpack_row(final, probe, work[0])
