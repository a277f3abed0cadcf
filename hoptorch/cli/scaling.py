"""Between the numbers in a file and the states of a memory.

A two-level memory cuts them at a threshold. A modern one takes them as they are, but for pictures, and for
plain grey levels that meet grey levels of another range.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._utils.devices import chunks
from .._utils.images import (
    NOISE_MARGIN,
    SIGNED_RANGE,
    UINT8_RANGE,
    UINT16_RANGE,
    UNIT_RANGE,
    Extent,
    Range,
    extent,
    is_picture_shaped,
)
from .._utils.ram import require_ram
from .._utils.reporting import warn
from ..memories.base import Memory
from .readers.source import Source, counted, describe

_SAMPLE = 1 << 17


@dataclass(frozen=True)
class Scale:
    """A file's values in ``own`` stand for states in ``span``; or with a ``cut``, for two levels."""

    own: Range = UNIT_RANGE
    span: Range = UNIT_RANGE
    cut: float | None = None

    def states(self, values: np.ndarray) -> np.ndarray:
        return _mapped(values, self.own, self.span) if self.cut is None else values > self.cut

    def values(self, states: np.ndarray) -> np.ndarray:
        if self.cut is None:
            return _mapped(states, self.span, self.own)
        return np.where(states, np.float32(self.own[1]), np.float32(self.own[0]))


def held(memory: Memory) -> np.ndarray:
    """A modern memory's patterns, with no copy if NumPy has their type."""
    patterns = memory.bank.contents().patterns.detach().view(-1, *memory.shape)
    return (patterns if patterns.dtype == torch.float64 else patterns.float()).numpy()


def scales_for(memory: Memory, sources: list[Source], threshold: float | None, rescale: bool) -> list[Scale]:
    if memory.bank.real:
        return _real_scales(memory, sources, rescale)
    extents = [None if source.kind == "picture" else extent(source.original) for source in sources]
    bytes_about = any(each is not None and each.standard == UINT8_RANGE for each in extents)
    return [
        _picture_cut(source, threshold, memory)
        if each is None
        else _cut(source, each, threshold, memory, bytes_about)
        for source, each in zip(sources, extents, strict=True)
    ]


def remember(memory: Memory, sources: list[Source], threshold: float | None) -> None:
    """Probes must be cut where the patterns were."""
    if threshold is not None:
        memory.source_notes = memory.source_notes | {_threshold_key(source): threshold for source in sources}


def as_states(sources: list[Source], scales: list[Scale], dtype: torch.dtype) -> Tensor:
    """All the patterns in one tensor. The sources give up their values, so that none is held twice."""
    count, shape = sum(len(source.values) for source in sources), sources[0].values.shape[1:]
    what = f"holding {counted(count, 'pattern')} of {describe(shape)}"
    require_ram(count * math.prod(shape) * dtype.itemsize, what, "use fewer, or a smaller --size")
    states, start = torch.empty((count, *shape), dtype=dtype), 0
    for source, scale in zip(sources, scales, strict=True):
        mine = states[start : start + len(source.values)].numpy()
        for part in chunks(len(mine), math.prod(shape), 1 << 22):
            mine[part] = scale.states(source.values[part])
        source.values, source.unresized, start = (
            np.empty((0, *shape), source.values.dtype),
            None,
            start + len(mine),
        )
    return states


def dtype_for(memory: Memory, sources: list[Source]) -> torch.dtype:
    """That of the states which these files give."""
    if not memory.bank.real:
        return torch.bool
    needs = [_needs_double(source) for source in sources]
    return torch.float64 if any(needs) or memory.dtype == torch.float64 else torch.float32


def _needs_double(source: Source) -> bool:
    """Whether float32 would change measurements, overflow on their squares, or drown the least of them."""
    if source.kind == "picture":
        return False
    values, (low, high, standard) = source.values, extent(source.values)
    size = max(-low, high)
    if size > 1e150 or 0 < size < 1e-150:
        raise ValueError(
            f"{source.path} has values of about {size:.0e}, whose squares no float holds; rescale them"
        )
    if size > 2**24 or 0 < size < 1e-12:
        return True
    if (
        (standard and is_picture_shaped(values.shape[1:]))
        or values.size > 32 * _SAMPLE
        or values.dtype.kind == "b"
    ):
        return False
    spreads = np.ptp(values.astype(np.float64), axis=0)
    sample = values.ravel()[:: 1 + values.size // _SAMPLE]
    rounded = (
        sample.dtype == np.float64 and (sample.astype(np.float32).astype(str).astype(float) != sample).any()
    )
    return bool(rounded or size > 1000 * spreads[spreads > 0].min(initial=np.inf))


def _mapped(values: np.ndarray, start: Range, end: Range) -> np.ndarray:
    if start == end:
        return values
    values = values if values.dtype == np.float64 else values.astype(np.float32)
    return (values - start[0]) / (start[1] - start[0]) * (end[1] - end[0]) + end[0]


def _threshold_key(source: Source) -> str:
    return "picture_threshold" if source.kind == "picture" else "number_threshold"


def _picture_cut(source: Source, threshold: float | None, memory: Memory) -> Scale:
    level = memory.source_notes.get(_threshold_key(source), 0.5) if threshold is None else threshold
    if not 0 <= level < 255:
        raise ValueError(
            f"--threshold {level:g} is no grey level; give one from 0 to 254, or a share such as 0.8"
        )
    cut = level * source.white if level < 1 else level * (source.white / 255)
    return Scale((0, source.white), cut=cut)


def _cut(source: Source, ends: Extent, threshold: float | None, memory: Memory, bytes_about: bool) -> Scale:
    values, (low, high, standard) = source.original, ends
    earlier = memory.source_notes.get(_threshold_key(source))
    if threshold is None and earlier is not None and low <= earlier < high:
        threshold = earlier
    if threshold is not None:
        fits = ends.span[0] <= threshold < ends.span[1]
        return Scale(ends.span if fits else (min(low, threshold), max(high, threshold + 1)), cut=threshold)
    if standard == SIGNED_RANGE and (values == 0).any() and (values == values.round()).all():
        raise ValueError(
            f"{source.path} has 0 among ±1; give every unit a value, and mark unknown ones with --mask"
        )
    if standard is None and bytes_about and 0 <= low <= high <= 255:
        standard = UINT8_RANGE
    elif standard is None and low < high and high % 1 == low % 1 == 0 and np.isin(values, (low, high)).all():
        standard = low, high
    elif standard is None:
        keep = "" if memory.num_patterns else ", or keep them as they are with --memory modern"
        raise ValueError(
            f"{source.path}: values run from {low:g} to {high:g}, which is none of [0, 1], [-1, 1] and "
            f"[0, 255]; say where to cut them in two, as with --threshold {(low + high) / 2:.3g}{keep}"
        )
    return Scale(standard, cut=sum(standard) / 2)


def _real_scales(memory: Memory, sources: list[Source], rescale: bool) -> list[Scale]:
    numbers = [source.original for source in sources if source.kind != "picture"]
    if memory.num_patterns:
        model = held(memory)
    else:
        model = max(numbers, key=lambda values: np.ptp(extent(values).span), default=np.array([UNIT_RANGE]))
    theirs, scales = extent(model), []
    for source in sources:
        if source.kind == "picture":
            scales.append(Scale((0, source.white), theirs.span))
            continue
        own = extent(source.original)
        if rescale and own.standard != theirs.standard and _both_grey(source.original, own, model, theirs):
            ranges = f"from {list(own.span)} to the memory's {list(theirs.span)}"
            warn(f"{source.path}: rescaling grey levels {ranges}; --no-rescale keeps them", UserWarning)
            scales.append(Scale(own.span, theirs.span))
        else:
            scales.append(Scale())
    return scales


def _both_grey(values: np.ndarray, own: Extent, model: np.ndarray, theirs: Extent) -> bool:
    """Whether both are plainly grey levels, which as they stand could not be alike."""
    if own.standard is None or theirs.standard is None:
        return False
    if (own.standard, theirs.standard) == (SIGNED_RANGE, UNIT_RANGE):
        two_levels = np.isin(values, SIGNED_RANGE).all() and np.isin(model, UNIT_RANGE).all()
        return bool(
            two_levels
            or (is_picture_shaped(values.shape[1:]) and own.low == -1 and (values < 0).mean() > 0.1)
        )
    if own.span[1] > theirs.span[1]:
        return own.standard == UINT16_RANGE or _plainly_bytes(values, own)
    peaks = np.abs(model.reshape(len(model), -1).max(1))
    as_small = ((peaks > 0) & (peaks <= 1 + NOISE_MARGIN)).any()
    return (
        theirs.standard == UINT8_RANGE
        and own.standard != UINT16_RANGE
        and not as_small
        and _plainly_bytes(model, theirs)
    )


def _plainly_bytes(values: np.ndarray, ends: Extent) -> bool:
    sample = values[:: 1 + values.size // _SAMPLE].astype(np.float32)
    whole = bool(np.abs(sample - sample.round()).max() < 1e-3)
    if is_picture_shaped(values.shape[1:]):
        return whole or ends.high > 250
    return whole and (round(ends.low), round(ends.high)) == UINT8_RANGE
