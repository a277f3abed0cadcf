"""One program for each probe, which holds its signs and sums in registers where they fit.

A program does not step through stable units. It finds the next unit to flip by one reduction, and adds
that unit's row of the counts.
"""

import triton
import triton.language as tl

from ..triton_launch import first, kernel


@triton.jit
def _restless(s: tl.tensor, field: tl.tensor, free: tl.tensor, TIE_UP: tl.constexpr) -> tl.tensor:
    flips = s * field < 0
    if TIE_UP:
        flips = flips | ((field == 0) & (s < 0))
    return flips & free


@triton.jit
def _choose(
    s: tl.tensor,
    field: tl.tensor,
    restless: tl.tensor,
    order: tl.tensor,
    after: tl.tensor,
    length: tl.tensor,
    MODE: tl.constexpr,
    PLACES: tl.constexpr,
) -> tl.tensor:
    """The place of the next flip: for greedy the unit itself, else a place in the order past ``after``."""
    if MODE == "greedy":
        cost = tl.where(restless, s * field, 1)
        marks = restless & (cost == tl.min(cost, 0))
    else:
        places = tl.arange(0, PLACES)
        if MODE == "ordered":
            restless = tl.gather(restless.to(tl.int32), order, 0) != 0
        marks = restless & (places > after) & (places < length)
    return first(marks, PLACES)


@kernel
def recall(
    states: tl.tensor,
    all_free: tl.tensor,
    sums: tl.tensor,
    counts: tl.tensor,
    offsets: tl.tensor,
    orders: tl.tensor,
    final: tl.tensor,
    converged: tl.tensor,
    steps: tl.tensor,
    size: tl.int32,
    length: tl.int32,
    tables: tl.int32,
    max_steps: tl.int32,
    drawn: tl.int32,
    MODE: tl.constexpr,
    TIE_UP: tl.constexpr,
    UNITS: tl.constexpr,
    PLACES: tl.constexpr,
) -> None:
    """``MODE`` is "greedy", "sequential" or "ordered", which reads ``tables`` orders of ``length`` units."""
    probe = tl.program_id(0).to(tl.int64)
    units, places = tl.arange(0, UNITS), tl.arange(0, PLACES)
    inside, mine = units < size, probe * size + units
    h = tl.load(sums + mine, mask=inside, other=0)
    s = tl.load(states + mine, mask=inside, other=1).to(h.dtype)
    free = tl.load(all_free + mine, mask=inside, other=0) != 0
    offset = tl.load(offsets + units, mask=inside, other=0)
    restless = _restless(s, h + offset, free, TIE_UP)
    step = size * 0
    changed = size * 0
    going = (first(restless, UNITS) < UNITS) & (max_steps > 0)
    while going:
        table = orders + (step % tables) * length
        order = places
        if MODE == "ordered":
            order = tl.load(table + places, mask=places < length, other=0)
        flips = size * 0
        place = _choose(s, h + offset, restless, order, flips - 1, length, MODE, PLACES)
        while (place < PLACES) & (flips < length):
            unit = place
            if MODE == "ordered":
                unit = tl.load(table + place)
            s = tl.where(units == unit, -s, s)
            sign = tl.sum(tl.where(units == unit, s, 0), 0)
            h += 2 * sign * tl.load(counts + unit * size + units, mask=inside, other=0).to(h.dtype)
            restless = _restless(s, h + offset, free, TIE_UP)
            place = _choose(s, h + offset, restless, order, place, length, MODE, PLACES)
            flips += 1
        step += 1
        changed += (flips > 0).to(tl.int32)
        going = (first(restless, UNITS) < UNITS) & (step < max_steps) & ((flips > 0) | (drawn != 0))
    tl.store(final + mine, s.to(tl.int8), mask=inside)
    tl.store(converged + probe, (first(restless, UNITS) == UNITS).to(tl.int8))
    tl.store(steps + probe, changed.to(tl.int64))


@kernel
def settle(
    states: tl.tensor,
    sums: tl.tensor,
    counts: tl.tensor,
    offsets: tl.tensor,
    order: tl.tensor,
    final: tl.tensor,
    changes: tl.tensor,
    length: tl.int32,
    probes: tl.int32,
    TIE_UP: tl.constexpr,
    PLACES: tl.constexpr,
) -> None:
    """Update one block of a sweep. Arrays are (place, probe), but ``counts`` is between two places.

    A unit may come twice in ``order``. Its ``final`` sign is then at both places, and its ``changes`` add up.
    """
    places = tl.arange(0, PLACES)
    inside, mine = places < length, places.to(tl.int64) * probes + tl.program_id(0)
    h = tl.load(sums + mine, mask=inside, other=0)
    s = tl.load(states + mine, mask=inside, other=1).to(h.dtype)
    offset = tl.load(offsets + mine, mask=inside, other=0)
    units = tl.load(order + places, mask=inside, other=0).to(tl.int32)
    change = s * 0
    place = first(_restless(s, h + offset, inside, TIE_UP), PLACES)
    while place < PLACES:
        same = units == tl.load(order + place).to(tl.int32)
        s = tl.where(same, -s, s)
        change = tl.where(places == place, 2 * s, change)
        step = tl.sum(tl.where(places == place, change, 0), 0)
        h += step * tl.load(counts + place * length + places, mask=inside & ~same, other=0)
        place = first(_restless(s, h + offset, inside & (places > place), TIE_UP), PLACES)
    tl.store(final + mine, s.to(tl.int8), mask=inside)
    tl.store(changes + mine, change.to(tl.float32), mask=inside)


@triton.jit
def _hebbian_row(
    patterns: tl.tensor,
    unit: tl.tensor,
    units: tl.tensor,
    size: tl.tensor,
    count: tl.tensor,
    SPAN: tl.constexpr,
) -> tl.tensor:
    """The counts from ``unit`` to ``units``."""
    row = tl.full([SPAN], 0, tl.int32)
    start = count * 0
    while start < count:
        picks = start + tl.arange(0, 8)
        starts = patterns + picks.to(tl.int64) * size
        own = tl.load(starts + unit, mask=picks < count, other=0).to(tl.int32)
        inside = (picks < count)[:, None] & (units < size)[None, :]
        row += tl.sum(own[:, None] * tl.load(starts[:, None] + units[None, :], mask=inside, other=0), 0)
        start += 8
    return tl.where(units == unit, 0, row)


@kernel
def descend(
    all_states: tl.tensor,
    all_free: tl.tensor,
    all_sums: tl.tensor,
    rows: tl.tensor,
    offsets: tl.tensor,
    count: tl.int32,
    size: tl.int32,
    most: tl.int32,
    HEBBIAN: tl.constexpr,
    TIE_UP: tl.constexpr,
    SPAN: tl.constexpr,
) -> None:
    """Up to ``most`` greedy flips in place, for states too large for registers.

    ``rows`` is the counts, or the patterns if ``HEBBIAN``. Each pass takes in a flip and finds the next.
    """
    mine = tl.program_id(0).to(tl.int64) * size
    states, free, sums = all_states + mine, all_free + mine, all_sums + mine
    unit, step, flips = size * 0, size * 0, size * 0
    while (unit < size) & (flips < most):
        costs, choices = tl.full([SPAN], 1, all_sums.dtype.element_ty), tl.full([SPAN], 0, tl.int32) + size
        start = size * 0
        while start < size:
            units = start + tl.arange(0, SPAN)
            inside = units < size
            if HEBBIAN:
                row = _hebbian_row(rows, unit, units, size, count, SPAN)
            else:
                row = tl.load(rows + unit.to(tl.int64) * size + units, mask=inside, other=0)
            h = tl.load(sums + units, mask=inside, other=0) + step * row.to(costs.dtype)
            tl.debug_barrier()
            tl.store(sums + units, h, mask=inside)
            s = tl.load(states + units, mask=inside, other=1).to(h.dtype)
            field = h + tl.load(offsets + units, mask=inside, other=0)
            movable = tl.load(free + units, mask=inside, other=0) != 0
            better = _restless(s, field, movable, TIE_UP) & (s * field < costs)
            costs, choices = tl.where(better, s * field, costs), tl.where(better, units, choices)
            start += SPAN
        unit = tl.min(tl.where(costs == tl.min(costs, 0), choices, size), 0)
        sign = -tl.load(states + unit, mask=unit < size, other=0).to(tl.int32)
        tl.debug_barrier()
        tl.store(states + unit, sign.to(tl.int8), mask=unit < size)
        tl.debug_barrier()
        step = 2 * sign
        flips += 1
