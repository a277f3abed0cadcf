"""A graded network's Euler steps on a numba kernel, one probe at a time.

At high gain nearly every unit is saturated at ±1, and stays there. So a probe's fields are kept up to date,
at one row of W for each unit whose value moves, and tanh is taken only where it can differ from ±1.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..loop import Outcome
from ..simd.runtime import STEP_LIMIT, aligned_zeros, as_numpy, inline, kernel, parallel_for
from ..simd.signs import ONE, bit, full_mask, pack
from ..simd.vectors import LANES, add_product, less, load, lowest_bit, maximum, minimum, splat, store, where

SATURATED = 8.5  # beyond this, tanh is ±1 to float32's precision
UNSEEN = 2.0**-22  # a value that has moved less than this is not yet passed on to the fields
EDGE = 1 - 2.0**-24  # a unit at ±1 starts from here
ALL = ~np.uint64(0)


class Euler(NamedTuple):
    """The network, and how to step it."""

    weight: ndarray
    gain: float
    dt: float
    tolerance: float
    max_steps: int


class Runs(NamedTuple):
    """The probes, and how each ended."""

    states: ndarray  # (probes, units) values, which the kernel moves
    fields: ndarray  # (probes, units) at the start
    free: ndarray  # (probes or 1, words) bits, set for the units that may move
    converged: ndarray
    steps: ndarray
    restless: ndarray  # whether it was given up, because so many units move that matmuls would be quicker


class Work(NamedTuple):
    """One thread's room for the probe in hand, in float64 so that the fields do not drift."""

    inputs: ndarray  # gain · u
    drives: ndarray  # gain · field, where the inputs are heading
    passed: ndarray  # the values that the drives are made from
    awake: ndarray  # bits, set for the free units that are not both at and heading for one saturated end


@inline
def is_settled(work: Work, free: ndarray, tolerance: float) -> bool:
    """Mark the units that are awake, and say whether each has about the value that it is heading for."""
    high, low, settled = splat(work.inputs, SATURATED), splat(work.inputs, -SATURATED), True
    for w in range(len(free)):
        inputs, drives = load(work.inputs, w * LANES), load(work.drives, w * LANES)
        asleep = less(high, minimum(inputs, drives)) | less(maximum(inputs, drives), low)
        marks = work.awake[w] = free[w] & ~asleep
        while marks and settled:
            unit = w * LANES + lowest_bit(marks)
            settled = abs(np.tanh(work.inputs[unit]) - np.tanh(work.drives[unit])) <= tolerance
            marks &= marks - ONE
    return settled


@inline
def quiet_steps(work: Work, dt: float, most: int) -> int:
    """How many steps can be taken as one, because no unit leaves saturation and so no field changes."""
    share = 0.0  # of its way to go, that the first to leave saturation will then have left
    for w in range(len(work.awake)):
        marks = work.awake[w]
        while marks:
            unit, marks = w * LANES + lowest_bit(marks), marks & (marks - ONE)
            start, end = work.inputs[unit], work.drives[unit]
            if abs(start) <= SATURATED:
                return 1
            share = max(share, (np.copysign(SATURATED, start) - end) / (start - end))
    steps = np.log(share) / np.log1p(-dt)
    return int(min(steps, most)) if steps >= 1 else 1


@inline
def advance(work: Work, free: ndarray, euler: Euler, steps: int) -> int:
    """Take some steps under the present fields, and return the number of units whose value moved."""
    share = euler.dt if steps == 1 else -np.expm1(steps * np.log1p(-euler.dt))
    for w in range(len(free)):
        inputs = load(work.inputs, w * LANES)
        gap = add_product(load(work.drives, w * LANES), inputs, splat(inputs, -1))
        moved = add_product(inputs, gap, splat(inputs, share))
        store(work.inputs, w * LANES, moved if free[w] == ALL else where(free[w], moved, inputs))
    count = 0
    for w in range(len(free)):
        marks = work.awake[w]
        while marks:
            unit, marks = w * LANES + lowest_bit(marks), marks & (marks - ONE)
            change = np.tanh(work.inputs[unit]) - work.passed[unit]
            if abs(change) > UNSEEN:
                row, factor, count = euler.weight[unit], euler.gain * change, count + 1
                work.passed[unit] += change
                for other in range(len(row)):
                    work.drives[other] += factor * row[other]
    return count


@kernel
def settle(start: int, stop: int, euler: Euler, runs: Runs, work: Work) -> None:
    """Run probes ``start`` to ``stop`` to the end."""
    size, end = runs.states.shape[1], np.arctanh(EDGE)
    for probe in range(start, stop):
        values, free, unsaturated = runs.states[probe], runs.free[probe % len(runs.free)], 0
        for unit in range(size):
            value = np.float64(values[unit])
            work.inputs[unit] = np.arctanh(value) if abs(value) < EDGE else end * value
            work.drives[unit], work.passed[unit] = euler.gain * runs.fields[probe, unit], value
            unsaturated += abs(work.drives[unit]) < SATURATED
        spare = 2 * size if 4 * unsaturated < size else -1  # rows of W, before matmuls would be quicker
        while spare >= 0:
            runs.converged[probe] = is_settled(work, free, euler.tolerance)
            if runs.converged[probe] or runs.steps[probe] == euler.max_steps:
                break
            steps = quiet_steps(work, euler.dt, euler.max_steps - runs.steps[probe])
            spare += size // 16 + 1 - advance(work, free, euler, steps)
            runs.steps[probe] += steps
        runs.restless[probe] = spare < 0
        for unit in range(size if runs.steps[probe] and spare >= 0 else 0):
            if free[unit // LANES] & bit(unit):
                reached = work.inputs[unit]
                values[unit] = np.tanh(reached) if abs(reached) < 2 * SATURATED else np.sign(reached)


def run(euler: Euler, states: Tensor, fields: Tensor, free: Tensor | None) -> tuple[Outcome, Tensor]:
    """The outcome for float32 ``states`` with these ``fields``, and which of them were given up."""
    out, (count, size) = Outcome.at_start(states.clone(memory_format=torch.contiguous_format)), states.shape
    movable, restless = (
        full_mask(size) if free is None else pack(as_numpy(free)),
        torch.zeros_like(out.converged),
    )
    euler = euler._replace(max_steps=min(euler.max_steps, STEP_LIMIT))
    runs = Runs(
        as_numpy(out.state),
        as_numpy(fields),
        movable,
        as_numpy(out.converged),
        as_numpy(out.steps),
        as_numpy(restless),
    )

    def task(start: int, stop: int) -> None:
        inputs, drives, passed = aligned_zeros((3, movable.shape[1] * LANES), np.float64)
        settle(start, stop, euler, runs, Work(inputs, drives, passed, np.empty_like(movable[0])))

    parallel_for(task, count, 4 * size * size)
    return out, restless
