"""A kernel for each kind of update. Each takes probes ``start`` to ``stop`` of a batch, one at a time."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..simd.runtime import inline, kernel
from ..simd.signs import bit, unpack_row
from ..simd.vectors import (
    LANES,
    add_product,
    less,
    load,
    lowest_bit,
    maximum,
    reduce_max,
    splat,
    store,
    where,
)
from . import numba_steps as steps
from .numba_steps import Batch, Network, Work


class Run(NamedTuple):
    """How long a recall may last and, starting from zeros, how each probe's ended."""

    max_steps: int
    converged: ndarray
    cycled: ndarray
    steps: ndarray


class Noise(NamedTuple):
    """What a noisy sweep makes its limits from."""

    offsets: ndarray  # (probes, places in the order) bias plus noise, to add to the sums
    tie_up: bool  # whether a field of zero gives +1
    least: float  # the range of the limits' type
    most: float


@kernel
def recall_async(
    start: int, stop: int, batch: Batch, network: Network, work: Work, run: Run, orders: ndarray, drawn: bool
) -> None:
    """Sweep by the rows of ``orders`` in rotation. Unless they are ``drawn``, an idle sweep ends a run."""
    # Most flips come in the first sweep. With no matrix, the others go through the patterns too.
    most = min(run.max_steps, 1) if len(network.rows) else run.max_steps
    by_patterns, size = 0 if len(batch.sums) or orders.size else most, batch.states.shape[1]
    for probe in range(start, stop):
        steps.begin(work, network, batch, probe, by_patterns == 0)
        first = 0
        while first < by_patterns and steps.sweep_through_patterns(work, network):
            first += 1
        run.steps[probe], run.converged[probe] = first, first < by_patterns
        if by_patterns and not (run.converged[probe] or steps.sums_near_pattern(work, network, size)):
            steps.hebbian_sums(work, network)
        for step in range(first, first if run.converged[probe] else run.max_steps + 1):
            run.converged[probe] = steps.mark(work, network) == 0
            if run.converged[probe] or step == run.max_steps:
                break
            order = orders[step % len(orders)]
            if steps.sweep_in_order(work, network, order) if len(order) else steps.sweep(work, network):
                run.steps[probe] += 1
            elif not drawn:
                break
        unpack_row(batch.final, probe, work.signs)


@kernel
def recall_sync(
    start: int, stop: int, batch: Batch, network: Network, work: Work, run: Run, last: ndarray, fixed: ndarray
) -> None:
    """Flip all unstable units at once. ``last`` is room for the marks of the step before.

    Many probes end on the same pattern, so ``fixed`` notes each that has proved stable.
    """
    signs, marks, size = work.signs, work.marks, batch.states.shape[1]
    for probe in range(start, stop):
        steps.begin(work, network, batch, probe, True)
        pattern = -1  # the one that the state is known to equal
        for step in range(run.max_steps + 1):
            flips = steps.mark(work, network)
            run.converged[probe] = flips == 0
            if flips == 0 and pattern >= 0:
                fixed[pattern] = len(batch.free) == 1  # under another mask, it might not be
            if flips == 0 or step == run.max_steps:
                break
            run.steps[probe] += 1
            repeat = step > 0  # flipping the same units twice running is a 2-cycle
            for w in range(len(signs)):
                repeat &= marks[w] == last[w]
                last[w] = marks[w]
                signs[w] ^= marks[w]
            if repeat:
                run.cycled[probe] = True
                break
            pattern = -1
            if not len(batch.sums) and (3 * flips > len(fixed) or not len(network.rows)):
                steps.find_overlaps(work, network.packed, size)
                for p in range(len(fixed)):
                    pattern = p if work.factors[p] == size else pattern
                if pattern >= 0 and fixed[pattern]:
                    run.converged[probe] = True
                    break
                steps.hebbian_sums(work, network)
            else:
                count = steps.NO_ROWS
                for w in range(len(signs)):
                    count = steps.list_flips(work, w, marks[w], count)
                steps.add_rows(work.sums, network.rows, work.picks, work.factors, count)
        unpack_row(batch.final, probe, signs)


class Descent(NamedTuple):
    """What greedy recall chooses its flips by."""

    offset: ndarray  # the bias, to add to the sums
    gains: ndarray  # one thread's room for what each flip would gain
    flips_per_step: int


@inline
def steepest(work: Work, offset: ndarray, gains: ndarray) -> int:
    """The first free unit with the most negative sign·field, or −1 if none is negative."""
    top = zero = splat(offset, 0)
    for w in range(len(work.signs)):
        field = add_product(load(offset, w * LANES), load(work.sums, w * LANES), splat(offset, 1))
        gain = add_product(zero, field, where(work.signs[w], splat(offset, 1), splat(offset, -1)))
        gain = where(work.free[w], gain, zero)
        store(gains, w * LANES, gain)
        top = maximum(top, gain)
    best = reduce_max(top)
    if best > 0:
        for w in range(len(work.signs)):
            found = ~less(load(gains, w * LANES), splat(gains, best))
            if found:
                return w * LANES + lowest_bit(found)
    return -1


@kernel
def recall_greedy(
    start: int, stop: int, batch: Batch, network: Network, work: Work, run: Run, descent: Descent
) -> None:
    """Flip the unit that lowers the energy most, again and again."""
    for probe in range(start, stop):
        steps.begin(work, network, batch, probe, True)
        flips = 0
        while flips < run.max_steps * descent.flips_per_step:
            unit = steepest(work, descent.offset, descent.gains)
            if unit < 0:
                if steps.mark(work, network) == 0:
                    break
                w = 0  # what is left is a −1 whose tie goes to +1
                while not work.marks[w]:
                    w += 1
                unit = w * LANES + lowest_bit(work.marks[w])
            steps.flip(work, network, unit)
            flips += 1
        run.converged[probe] = steps.mark(work, network) == 0
        run.steps[probe] = -(-flips // descent.flips_per_step)
        unpack_row(batch.final, probe, work.signs)


@inline
def set_limits(network: Network, unit: int, offset: float, noise: Noise) -> None:
    level = min(max(-offset, noise.least), noise.most)
    network.low[unit] = np.ceil(level)
    network.high[unit] = max(np.ceil(level) - 1, noise.least) if noise.tie_up else np.floor(level)


@kernel
def noisy_sweep(
    start: int, stop: int, batch: Batch, network: Network, work: Work, noise: Noise, order: ndarray
) -> None:
    """One sweep over ``order``, or over all units in turn if it is empty. Overwrites the network's limits."""
    by_patterns = not len(batch.sums) and not len(order)
    for probe in range(start, stop):
        steps.begin(work, network, batch, probe, not by_patterns)
        for place in range(len(order)):
            unit, mask = order[place], bit(order[place])
            field, negative = (
                work.sums[unit] + noise.offsets[probe, place],
                work.signs[unit // LANES] & mask != 0,
            )
            falls, rises = field < 0, (field > 0) | (noise.tie_up & (field == 0))
            if (negative & rises) | (~negative & falls) and work.free[unit // LANES] & mask:
                steps.flip(work, network, unit)
        if not len(order):
            for place in range(noise.offsets.shape[1]):
                set_limits(network, place, noise.offsets[probe, place], noise)
            if by_patterns:
                steps.sweep_through_patterns(work, network)
            else:
                steps.sweep(work, network)
        unpack_row(batch.final, probe, work.signs)
