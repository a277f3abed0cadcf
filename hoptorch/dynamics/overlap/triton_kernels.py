"""An asynchronous sweep of a dense memory, with one program for each probe.

A program finds the fields of a few units at once, flips the first that is restless, and goes on from the
next. Its overlaps and weights are too many for registers, so each has rows of its own in global memory. The
barriers are there because one thread reads what another has written.
"""

import triton
import triton.language as tl

from ..triton_launch import first, kernel


@triton.jit
def _whole(x: tl.tensor) -> tl.tensor:
    """The nearest int64 to a float64 below 2^51, ties to even: the sum has no bits for a fraction."""
    return ((x + 6755399441055744.0) - 6755399441055744.0).to(tl.int64)


@triton.jit
def _weigh(
    places: tl.tensor,
    picks: tl.tensor,
    weights: tl.tensor,
    agreeing: tl.tensor,
    disagreeing: tl.tensor,
    exponents: tl.tensor,
    scales: tl.tensor,
    count: tl.tensor,
    last: tl.tensor,
    SPAN: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """List the patterns that weigh anything, and their weights. Gives how many they are, and ``own``."""
    span = tl.arange(0, SPAN)
    tops = tl.full([SPAN], -(2**62), tl.int64)
    start = count * 0
    while start < count:
        place = tl.load(places + tl.minimum(start + span, count - 1))
        tops = tl.maximum(tops, tl.load(exponents + place))
        start += SPAN
    top = tl.max(tops, 0)
    owns = tl.full([SPAN], 0, tl.int64)
    picked = count * 0
    start = count * 0
    while start < count:
        inside = start + span < count
        place = tl.load(places + start + span, mask=inside, other=0)
        drop = top - tl.load(exponents + place)
        scale = tl.load(scales + drop, mask=inside & (drop < last), other=0)
        agree = _whole(tl.load(agreeing + place) * scale)
        disagree = _whole(tl.load(disagreeing + place) * scale)
        owns += agree - disagree
        counts = (agree + disagree != 0).to(tl.int32)
        slot = picked + tl.cumsum(counts, 0) - 1
        tl.store(picks + slot, start + span, mask=counts != 0)
        tl.store(weights + slot, agree + disagree, mask=counts != 0)
        picked += tl.sum(counts, 0)
        start += SPAN
    tl.debug_barrier()
    return picked, tl.sum(owns, 0)


@triton.jit
def _drive(
    columns: tl.tensor,
    picks: tl.tensor,
    weights: tl.tensor,
    picked: tl.tensor,
    UNITS: tl.constexpr,
    TILE: tl.constexpr,
) -> tl.tensor:
    """Σ ξᵢ · weight for the units whose ``columns`` of the patterns these pointers lead to."""
    tile = tl.arange(0, TILE)
    sums = tl.full([UNITS, TILE], 0, tl.int64)
    start = picked * 0
    while start < picked:
        inside = start + tile < picked
        pick = tl.load(picks + start + tile, mask=inside, other=0)
        weight = tl.load(weights + start + tile, mask=inside, other=0)[None, :]
        sums += tl.where(tl.load(columns[:, None] + pick[None, :]) > 0, weight, -weight)
        start += TILE
    return tl.sum(sums, 1)


@triton.jit
def _flip(
    state: tl.tensor, places: tl.tensor, column: tl.tensor, count: tl.tensor, SPAN: tl.constexpr
) -> None:
    """Flip the unit at the pointer ``state``, and follow it with the overlaps."""
    new = -tl.load(state).to(tl.int32)
    tl.debug_barrier()
    tl.store(state, new.to(tl.int8))
    start = count * 0
    while start < count:
        at = start + tl.arange(0, SPAN)
        change = 2 * new * tl.load(column + at, mask=at < count, other=0).to(tl.int32)
        tl.store(places + at, tl.load(places + at, mask=at < count, other=0) + change, mask=at < count)
        start += SPAN
    tl.debug_barrier()


@kernel
def sweep(
    all_states: tl.tensor,
    all_free: tl.tensor,
    all_places: tl.tensor,
    all_picks: tl.tensor,
    all_weights: tl.tensor,
    columns: tl.tensor,
    order: tl.tensor,
    agreeing: tl.tensor,
    disagreeing: tl.tensor,
    exponents: tl.tensor,
    scales: tl.tensor,
    size: tl.int32,
    count: tl.int32,
    length: tl.int32,
    last: tl.int32,
    UNITS: tl.constexpr,
    TILE: tl.constexpr,
    SPAN: tl.constexpr,
) -> None:
    """Update ``all_states`` and ``all_places`` in place. ``columns`` is the patterns as (units, patterns)."""
    probe = tl.program_id(0).to(tl.int64)
    states, free = all_states + probe * size, all_free + probe * size
    places, picks, weights = (
        all_places + probe * count,
        all_picks + probe * count,
        all_weights + probe * count,
    )
    picked, own = _weigh(places, picks, weights, agreeing, disagreeing, exponents, scales, count, last, SPAN)
    start = length * 0
    while start < length:
        at = start + tl.arange(0, UNITS)
        units = tl.load(order + at, mask=at < length, other=0)
        drive = _drive(columns + units * count, picks, weights, picked, UNITS, TILE)
        restless = (tl.load(states + units).to(tl.int64) * drive + own < 0) & (tl.load(free + units) != 0)
        place = first(restless & (at < length), UNITS)
        if place < UNITS:
            unit = tl.load(order + start + place)
            _flip(states + unit, places, columns + unit * count, count, SPAN)
            picked, own = _weigh(
                places, picks, weights, agreeing, disagreeing, exponents, scales, count, last, SPAN
            )
        start += tl.minimum(place + 1, UNITS)
