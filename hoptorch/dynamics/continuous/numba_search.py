"""An exact search of real-valued patterns, which drops a block of them as soon as none can be wanted.

The *cost* of a pattern is minus its similarity: ½|z − ξ|², less ½|z|² + ½|ξ|² if it is a dot product. About
the patterns' mean, each vector is spelt as its coordinates along their few main axes, followed by what those
axes leave of it. The product of two vectors is summed in *stages*, and what the later stages can add is at
most the product of their lengths. That bounds the cost from below, and on real data the first stages rule out
nearly all. Those that remain are measured directly, so the axes decide only the speed.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn.functional import normalize, pad

from ..._resources import chunks, spaced
from ..exact import matmul
from ..simd.bits import ONE
from ..simd.runtime import aligned, array, for_rows, inner, kernel
from ..simd.shortlist import Shortlist, limit, offer
from ..simd.vectors import (
    LANES,
    add_product,
    count_bits,
    largest,
    less,
    load,
    lowest_bit,
    splat,
    store,
    summed,
)

AXES = 192  # at most
STAGE = 32  # coordinates
LEAP = 3  # stages that are taken together, after a look that has ruled nothing out
GROUP = 96  # probes that use a block while it is in the cache
MEASURES = 8  # so many patterns take as long to measure as a block takes to go through every stage
_SAMPLE = 2048  # patterns that the axes are found from
_TELLING = 0.55  # axes that hold less than this share of the variance are not worth their stages
_TILE = 1 << 21


class Spelt(NamedTuple):
    """Vectors as the search reads them: probes stage by stage, and patterns in the lanes of blocks."""

    coordinates: ndarray  # (stages, probes, STAGE) or (blocks, coordinates, LANES)
    tails: ndarray  # (stages, probes) or (blocks, stages, LANES): the length of what comes after a stage
    bases: ndarray  # the vector's own part of the cost, less a margin for rounding


class Originals(NamedTuple):
    """What a cost is measured from."""

    probes: ndarray
    patterns: ndarray
    members: ndarray  # the pattern in each lane of each block
    factors: ndarray  # what each pattern's dot product is multiplied by; empty for a distance


class Work(NamedTuple):
    """One thread's room for a group of probes."""

    sums: ndarray  # (probes, LANES) products so far with the block in hand, less the patterns' bases
    going: ndarray  # the probes that may still want one of that block
    homes: ndarray  # for each probe, the block of the pattern that looks nearest
    promise: ndarray  # and how good it looks


class Sketch:
    """``(P, N)`` CPU patterns, arranged for the search. It holds a little more than one copy of them."""

    def __init__(self, patterns: Tensor, similarity: str) -> None:
        self._patterns, self._similarity = patterns.contiguous(), similarity
        sample = self._as_keys(
            patterns[spaced(len(patterns), min(_SAMPLE, 8 * _TILE // patterns.shape[1] + 1))]
        )
        self._centre = sample.mean(0)
        self._axes = _main_axes(
            sample - self._centre, min(AXES, patterns.shape[1] // 4, len(patterns) // 32)
        ).to(patterns.dtype)
        self._factors = patterns.new_ones(0 if similarity == "euclidean" else len(patterns))
        if similarity == "cosine":
            self._factors /= torch.linalg.vector_norm(patterns, dim=1).clamp(min=1e-12)
        parts = chunks(len(patterns), patterns.shape[1], _TILE)
        leading = [
            matmul(self._as_keys(patterns[part]) - self._centre, self._axes[:, :16], patterns.dtype)
            for part in parts
        ]
        self._members = _cluster(array(torch.cat(leading)), np.arange(len(patterns)))
        self._blocks = self._arrange()

    def shortlist(self, states: Tensor, places: int, reach: float) -> Shortlist | None:
        """The patterns that cost at most ``reach`` more than the best. None if the squares overflow."""
        states = self._as_keys(states.detach())
        coordinates, tails, bases = self._spell(states)
        by_stages = coordinates.unflatten(1, (-1, STAGE)).transpose(0, 1)
        probes, blocks = Spelt(array(by_stages), array(tails.T), array(bases)), self._blocks
        if not (np.isfinite(probes.bases).all() and np.isfinite(blocks.bases).all()):
            return None
        originals = Originals(array(states), array(self._patterns), self._members, array(self._factors))
        found = Shortlist.empty(len(states), places, reach)

        def task(start: int, stop: int) -> None:
            sums, going = aligned((GROUP, LANES), probes.bases.dtype), np.empty(GROUP, np.int64)
            work = Work(sums, going, np.empty_like(going), np.empty(GROUP))
            search(start, stop, probes, blocks, originals, work, found)

        for_rows(task, len(states), self._patterns.numel() // 16, GROUP)
        return found

    def _as_keys(self, rows: Tensor) -> Tensor:
        return normalize(rows) if self._similarity == "cosine" else rows

    def _spell(self, keys: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The fields of a ``Spelt``, with a row for each of the ``keys``."""
        centred, size = keys - self._centre, keys.shape[1]
        along = matmul(centred, self._axes, keys.dtype)
        spelling = torch.cat([along, centred - matmul(along, self._axes.T, keys.dtype)], 1)
        spelling = pad(spelling, (0, -spelling.shape[1] % STAGE))
        squares = torch.linalg.vector_norm(spelling.unflatten(1, (-1, STAGE)), dim=2).square()
        onward = squares.flip(1).cumsum(1).flip(1)
        near = onward[:, 0] / 2
        lift = 0 if self._similarity == "euclidean" else torch.linalg.vector_norm(keys, dim=1).square() / 2
        rounding = torch.finfo(keys.dtype).eps * (128 + 8 * size**0.5)
        return spelling, pad(onward[:, 1:], (0, 1)).sqrt(), near - lift - rounding * (near + lift)

    def _arrange(self) -> Spelt:
        lanes = torch.from_numpy(np.resize(self._members, (-(-len(self._members) // LANES), LANES)))
        fields = [
            aligned((len(lanes), *x.shape[1:], LANES), array(x).dtype)
            for x in self._spell(self._centre[None])
        ]
        for part in chunks(len(lanes), LANES * self._patterns.shape[1], _TILE):
            spelt = self._spell(self._as_keys(self._patterns[lanes[part].flatten()]))
            for field, rows in zip(fields, spelt, strict=True):
                torch.from_numpy(field)[part] = rows.unflatten(0, (-1, LANES)).movedim(1, -1)
        return Spelt(*fields)


def _main_axes(sample: Tensor, count: int) -> Tensor:
    """Orthonormal columns along which the centred ``sample`` varies about most, the longest first."""
    sample = (sample.double() / sample.abs().max()).nan_to_num(0, 0, 0)
    axes = sample[spaced(len(sample), count)].T
    for _ in range(2):
        axes = torch.linalg.qr(sample.T @ (sample @ axes)).Q
    along = sample @ axes
    if along.square().sum() < _TELLING * sample.square().sum():
        return axes[:, :0]
    return axes @ torch.linalg.eigh(along.T @ along).eigenvectors.flip(1)


def _cluster(points: ndarray, members: ndarray) -> ndarray:
    """``members`` in an order that puts neighbours in one block, by halving along the widest coordinate."""
    if len(members) <= LANES or not points.shape[1]:
        return members
    some, half = points[members], -(-len(members) // (2 * LANES)) * LANES
    with np.errstate(all="ignore"):  # vast values spoil only the order
        members = members[some[:, some.var(0).argmax()].argpartition(half - 1)]
    return np.concatenate([_cluster(points, members[:half]), _cluster(points, members[half:])])


@inner
def add_stage(sums: Any, probes: Spelt, probe: int, blocks: Spelt, block: int, stage: int) -> Any:
    row, columns = probes.coordinates[stage, probe], blocks.coordinates[block]
    for step in range(STAGE):
        place = np.uint32(stage * STAGE + step)  # unsigned, to spare the check for a negative index
        sums = add_product(sums, load(columns, place * LANES), splat(row, row[step]))
    return sums


@inner
def measure(originals: Originals, probe: int, index: int) -> float:
    """One pattern's cost, to rounding in the cost itself."""
    state, pattern = originals.probes[probe], originals.patterns[index]
    by_dot, whole = len(originals.factors) > 0, len(state) // LANES * LANES
    sums = splat(state, 0)
    for place in range(0, whole, LANES):
        a, b = load(state, place), load(pattern, place)
        gap = add_product(a, b, splat(a, -1))
        sums = add_product(sums, a, b) if by_dot else add_product(sums, gap, gap)
    total = np.float64(summed(sums))
    for place in range(whole, len(state)):
        total += state[place] * pattern[place] if by_dot else (state[place] - pattern[place]) ** 2
    return -total * originals.factors[index] if by_dot else total / 2


@inner
def guess(leader: int, group: int, probes: Spelt, blocks: Spelt, work: Work) -> None:
    """For each probe, find the block of the pattern that the first stage alone would put nearest."""
    for slot in range(group):
        work.homes[slot], work.promise[slot] = 0, -np.inf
    for block in range(len(blocks.bases)):
        tail, half = load(blocks.tails[block], 0), splat(blocks.bases, 0.5)
        start = add_product(splat(half, 0), load(blocks.bases, block * LANES), splat(half, -1))
        start = add_product(start, add_product(splat(half, 0), tail, tail), half)
        for slot in range(group):
            sums = add_stage(start, probes, leader + slot, blocks, block, 0)
            top = largest(sums)
            if top > work.promise[slot]:
                work.homes[slot], work.promise[slot] = block, top


@inner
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
            needed = probes.bases[probe] - limit(found, probe)
            if largest(at_most) < needed:
                continue
            marks = ~less(at_most, splat(like, needed))
            to_measure, left = count_bits(marks) * stages // MEASURES, stages - 1 - stage  # in stages
            if left and to_measure > min(stage + 3, left):
                store(work.sums, slot * LANES, sums)
                work.going[kept], kept = slot, kept + 1
                continue
            while marks and lowest_bit(marks) < len(members):
                index = members[lowest_bit(marks)]
                offer(found, probe, measure(originals, probe, index), index)
                needed = probes.bases[probe] - limit(found, probe)
                marks &= (marks - ONE) & ~less(at_most, splat(like, needed))
        going, first, stage = kept, stage + 1, min(stage + (LEAP if kept == going else 1), stages - 1)


@kernel
def search(
    start: int, stop: int, probes: Spelt, blocks: Spelt, originals: Originals, work: Work, found: Shortlist
) -> None:
    """Fill the shortlists of probes ``start`` to ``stop``."""
    for leader in range(start, stop, GROUP):
        group = min(GROUP, stop - leader)
        guess(leader, group, probes, blocks, work)
        for visit in range(-group, len(blocks.bases)):  # first each probe's home, to make its limit tight
            if visit < 0:
                work.going[0], going, block = group + visit, 1, work.homes[group + visit]
            else:
                going, block = 0, visit
                for slot in range(group):
                    work.going[going] = slot
                    going += work.homes[slot] != block
            sift(leader, going, block, probes, blocks, originals, work, found)
