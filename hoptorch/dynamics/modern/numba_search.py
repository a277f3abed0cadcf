"""An exact search of real-valued patterns, which drops a block of them as soon as none can be wanted.

The *cost* of a pattern is minus its similarity: ½|z − ξ|², less ½|z|² + ½|ξ|² if it is a dot product. About
the patterns' mean, each vector is spelt as its coordinates along their few main axes, followed by what those
axes leave of it. The product of two vectors is summed in *stages*, and what the later stages can add is at
most the product of their lengths. That bounds the cost from below, and on real data the first stages rule out
nearly all. A block holds neighbours, so often the *box* around it rules it out unread. The patterns that
remain are measured directly, so the axes decide only the speed.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from ..simd import vectors
from ..simd.runtime import inline, kernel
from ..simd.shortlist import Shortlist, cutoff, push
from ..simd.signs import ONE
from ..simd.vectors import LANES, add_product, less, load, lowest_bit, maximum, reduce_max, splat, store

STAGE = 32  # coordinates
LEAP = 3  # stages that are taken together, after a look that has ruled nothing out
GROUP = 96  # probes that use a block while it is in the cache
MEASURES = 8  # so many patterns take as long to measure as a block takes to go through every stage


class Spelt(NamedTuple):
    """Vectors as the search reads them: probes stage by stage, and patterns in the lanes of blocks."""

    coordinates: ndarray  # (stages, probes, STAGE) or (blocks, coordinates, LANES)
    tails: ndarray  # (stages, probes) or (blocks, stages, LANES): the length of what comes after a stage
    bases: ndarray  # the vector's own part of the cost: half its square, less its allowance
    allowances: ndarray  # what it takes off ½|z − ξ|² in a dot product, and a margin for rounding


class Boxes(NamedTuple):
    """The extremes of each block, along the last axis."""

    lows: ndarray  # of the first few coordinates
    highs: ndarray
    allowances: ndarray


class Originals(NamedTuple):
    """What a cost is measured from."""

    probes: ndarray
    patterns: ndarray
    members: ndarray  # the pattern in each lane of each block
    factors: ndarray  # what each pattern's dot product is multiplied by; empty for a distance


class Work(NamedTuple):
    """One thread's room for a group of probes."""

    sums: ndarray  # (probes, LANES) products so far with the block in hand, less the patterns' bases
    floors: ndarray  # (probes, blocks) the least cost in each box, but for the probe's allowance
    going: ndarray  # the probes that may still want one of the block in hand
    homes: ndarray  # for each probe, the block of the pattern that looks nearest
    promise: ndarray  # and that pattern's cost in the first stage


@inline
def add_stage(sums: Any, probes: Spelt, probe: int, blocks: Spelt, block: int, stage: int) -> Any:
    row, columns = probes.coordinates[stage, probe], blocks.coordinates[block]
    for step in range(STAGE):
        place = np.uint32(stage * STAGE + step)  # unsigned, to spare the check for a negative index
        sums = add_product(sums, load(columns, place * LANES), splat(row, row[step]))
    return sums


@inline
def measure(originals: Originals, probe: int, index: int) -> float:
    """One pattern's cost, to rounding in the cost itself."""
    state, pattern = originals.probes[probe], originals.patterns[index]
    by_dot, whole = len(originals.factors) > 0, len(state) // LANES * LANES
    sums = splat(state, 0)
    for place in range(0, whole, LANES):
        a, b = load(state, place), load(pattern, place)
        gap = add_product(a, b, splat(a, -1))
        sums = add_product(sums, a, b) if by_dot else add_product(sums, gap, gap)
    total = np.float64(vectors.reduce_sum(sums))
    for place in range(whole, len(state)):
        total += state[place] * pattern[place] if by_dot else (state[place] - pattern[place]) ** 2
    return -total * originals.factors[index] if by_dot else total / 2


@inline
def find_floors(floors: ndarray, point: ndarray, boxes: Boxes) -> None:
    zero, down = splat(floors, 0), splat(floors, -1)
    for first in range(0, len(floors), LANES):
        squares = zero
        for axis in range(len(boxes.lows)):
            at = splat(floors, point[axis])
            below = add_product(load(boxes.lows[axis], first), at, down)
            gap = maximum(zero, maximum(below, add_product(at, load(boxes.highs[axis], first), down)))
            squares = add_product(squares, gap, gap)
        allowed = add_product(zero, load(boxes.allowances, first), down)
        store(floors, first, add_product(allowed, squares, splat(floors, 0.5)))


@inline
def visited(visit: int, group: int, work: Work) -> tuple[int, int, int]:
    """The block, and the range of probes. Visits below zero take each probe home first, for a tight bound."""
    return (work.homes[group + visit], group + visit, group + visit + 1) if visit < 0 else (visit, 0, group)


@inline
def guess(leader: int, group: int, probes: Spelt, blocks: Spelt, boxes: Boxes, work: Work) -> None:
    """For each probe, find the block of the pattern that the first stage alone would put nearest."""
    for slot in range(group):
        floors, home = work.floors[slot], 0
        find_floors(floors, probes.coordinates[0, leader + slot], boxes)
        for block in range(len(blocks.bases)):
            home = block if floors[block] < floors[home] else home
        work.homes[slot], work.promise[slot] = home, np.inf
    for visit in range(-group, len(blocks.bases)):
        block, first, last = visited(visit, group, work)
        tail, half = load(blocks.tails[block], 0), splat(blocks.bases, 0.5)
        start = add_product(splat(half, 0), load(blocks.bases, block * LANES), splat(half, -1))
        start = add_product(start, add_product(splat(half, 0), tail, tail), half)
        for slot in range(first, last):
            if work.floors[slot, block] < work.promise[slot]:
                probe = leader + slot
                own = probes.bases[probe] + probes.allowances[probe] - probes.tails[0, probe] ** 2 / 2
                cost = own - reduce_max(add_stage(start, probes, probe, blocks, block, 0))
                if cost < work.promise[slot]:
                    work.homes[slot], work.promise[slot] = block, cost


@inline
def sift(
    leader: int,
    going: int,
    block: int,
    probes: Spelt,
    blocks: Spelt,
    originals: Originals,
    work: Work,
    found: Shortlist,
) -> None:
    """Offer the first few probes of ``work.going`` whatever they may want from one block."""
    like, stages, members = blocks.bases, blocks.tails.shape[1], originals.members[block * LANES :]
    start = add_product(splat(like, 0), load(blocks.bases, block * LANES), splat(like, -1))
    first, stage = 0, 0  # the stages up to the next look at the bounds
    while going:
        tails, kept = load(blocks.tails[block], stage * LANES), 0
        for turn in range(going):
            slot = work.going[turn]
            probe = leader + slot
            sums = load(work.sums, slot * LANES) if first else start
            for part in range(first, stage + 1):
                sums = add_stage(sums, probes, probe, blocks, block, part)
            at_most = add_product(sums, tails, splat(like, probes.tails[stage, probe]))
            needed = probes.bases[probe] - cutoff(found, probe)
            if reduce_max(at_most) < needed:
                continue
            marks = ~less(at_most, splat(like, needed))
            to_measure, left = vectors.popcount(marks) * stages // MEASURES, stages - 1 - stage  # in stages
            if left and to_measure > min(stage + 3, left):
                store(work.sums, slot * LANES, sums)
                work.going[kept], kept = slot, kept + 1
                continue
            while marks and lowest_bit(marks) < len(members):
                index = members[lowest_bit(marks)]
                push(found, probe, measure(originals, probe, index), index)
                needed = probes.bases[probe] - cutoff(found, probe)
                marks &= (marks - ONE) & ~less(at_most, splat(like, needed))
        going, first, stage = kept, stage + 1, min(stage + (LEAP if kept == going else 1), stages - 1)


@kernel
def search(
    start: int,
    stop: int,
    probes: Spelt,
    blocks: Spelt,
    boxes: Boxes,
    originals: Originals,
    work: Work,
    found: Shortlist,
) -> None:
    """Fill the shortlists of probes ``start`` to ``stop``."""
    for leader in range(start, stop, GROUP):
        group = min(GROUP, stop - leader)
        guess(leader, group, probes, blocks, boxes, work)
        for visit in range(-group, len(blocks.bases)):
            (block, first, last), going = visited(visit, group, work), 0
            for slot in range(first, last):
                floor = work.floors[slot, block] - probes.allowances[leader + slot]
                work.going[going] = slot
                going += (floor <= cutoff(found, leader + slot)) & ((visit < 0) | (work.homes[slot] != block))
            sift(leader, going, block, probes, blocks, originals, work, found)
