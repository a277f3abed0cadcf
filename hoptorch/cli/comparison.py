"""Comparing a memory's states, and judging what each recall found."""

import math
from typing import Any

import torch
from torch import Tensor

from .._utils.images import (
    Range,
    color_axis,
    extent,
    is_picture_shaped,
    plane,
)
from .._utils.ram import require_ram
from ..memories.base import Memory
from ..memories.codecs import BinaryCodec
from ..patterns import identify
from .scaling import held

_SAME = 0.02  # of the range of grey, or of one measurement's spread
_MOVED = 0.001
_BYTES_PER_VALUE = 48  # a dozen float32 copies
_CLEAR_LEAD = 0.6  # the distance to the match, as a share of that to the runner-up (both root mean square)
_LOG_ODDS = math.log(20)
_SCATTERED = 0.1  # the most by which one unit's error may follow its neighbour's
_FAINTEST = 0.1  # the least correlation of a noisy probe with its match
_NOTHING = {"match": None, "kind": "other", "nearest": None, "overlap": None}
_NO_DISTANCES = {"distance": None, "runner_up": None, "runner_up_distance": None, "doubtful": False}


class StateComparator:
    """Works on *levels*: flat floats, which are 0 or 1 for a two-level memory, and else its own values.

    Attributes:
        span: the levels of black and white.
        pictures: whether the patterns are, or may as well be, pictures, as against measurements.
    """

    def __init__(self, memory: Memory) -> None:
        self.memory, self.real = memory, memory.bank.real
        self.patterns = memory.bank.contents().patterns.detach()
        self.span: Range = (0, 1)
        self.pictures = not self.real or is_picture_shaped(memory.shape)
        if self.real and len(self.patterns):
            ends = extent(held(memory))
            self.span, self.pictures = ends.span, self.pictures and ends.standard is not None
        if self.pictures or not len(self.patterns):
            self.low, self.high = map(torch.tensor, map(float, self.span))
        else:
            self.low, self.high = self.patterns.amin(0).double(), self.patterns.amax(0).double()

    def require_room(self, values: int) -> None:
        """For recalling this many values at once, with the form of the patterns that a search works on."""
        need = _BYTES_PER_VALUE * values + self.patterns.nbytes
        require_ram(need, "recall", "use a memory of fewer patterns, or of a smaller --size")

    def stored(self, index: Tensor) -> Tensor:
        rows = self.patterns[index]
        return rows.to(torch.promote_types(rows.dtype, torch.float32)) if self.real else (rows > 0).float()

    def to_memory(self, levels: Tensor) -> Tensor:
        return (2 * levels - 1 if self._bipolar else levels).view(-1, *self.memory.shape)

    def from_memory(self, states: Tensor) -> Tensor:
        flat = states.detach().flatten(1)
        return flat if self.real else (flat > (0 if self._bipolar else 0.5)).float()

    def differ(self, a: Tensor, b: Tensor) -> Tensor:
        """Where the two are not the same pattern."""
        return self._beyond(a, b, _SAME)

    def moved(self, a: Tensor, b: Tensor) -> Tensor:
        """As ``differ``, but a measurement has moved long before it is another."""
        return self._beyond(a, b, _SAME if self.pictures else _MOVED)

    def shades(self, levels: Tensor) -> Tensor:
        """From 0 to 1, to be drawn. Each measurement has its own range."""
        spread = self.high - self.low
        return ((levels - self.low) / torch.where(spread > 0, spread, 1)).clamp(0, 1).float()

    @property
    def _bipolar(self) -> bool:
        codec = self.memory.codec
        return isinstance(codec, BinaryCodec) and codec.encoding == "bipolar"

    def _beyond(self, a: Tensor, b: Tensor, share: float) -> Tensor:
        rounding = 8 * torch.finfo(b.dtype).eps * torch.maximum(self.low.abs(), self.high.abs())
        return (a - b).abs_() > (share * (self.high - self.low) + rounding).to(b.dtype)


def judge(
    comparator: StateComparator, names: list[str], probes: Tensor, recalled: Tensor, known: Tensor | None
) -> tuple[list[dict[str, Any]], Tensor]:
    """A row of the report for each probe, and the stored pattern nearest to its recall. All are levels."""
    if not names:  # a network of given weights
        return [_NOTHING | _NO_DISTANCES] * len(probes), recalled * torch.nan
    mask = None if known is None else known.view(comparator.memory.shape)
    near = comparator.memory.nearest(comparator.to_memory(probes), min(2, len(names)), known=mask).index
    index, kinds = _identify(comparator, recalled, near[:, 0].clone(), known)
    stored, rivals = comparator.stored(index), torch.where(near[:, 0] == index, near[:, -1], near[:, 0])
    overlaps = 1 - 2 * comparator.differ(recalled, stored).sum(1) / recalled.shape[1]
    inverted = torch.tensor([kind == "inverse" for kind in kinds])[:, None]
    match = torch.where(inverted, 1 - stored, stored) if inverted.any() else stored
    rival = comparator.stored(rivals) if len(names) > 1 else None
    own, other = (
        _distance(comparator, probes, each, known) for each in (match, match if rival is None else rival)
    )
    doubts = _doubtful(comparator, probes, match, rival, known, own, other)
    rows = []
    for i, kind, overlap, distance, j, next_distance, doubt in zip(
        index.tolist(), kinds, *(x.tolist() for x in (overlaps, own, rivals, other, doubts)), strict=True
    ):
        matched = kind in ("stored", "inverse")
        rows.append(
            {
                "match": names[i] if matched else None,
                "kind": kind,
                "nearest": names[i],
                "overlap": round(overlap, 6),
                "distance": float(f"{distance:.6g}"),
                "runner_up": None if rival is None else names[j],
                "runner_up_distance": None if rival is None else float(f"{next_distance:.6g}"),
                "doubtful": matched and doubt,
            }
        )
    return rows, stored


def _identify(
    comparator: StateComparator, recalled: Tensor, index: Tensor, known: Tensor | None
) -> tuple[Tensor, list[str]]:
    """Most recalls end on the pattern nearest to their probe, which ``index`` is; the rest are sought."""

    def astray(rows: Tensor) -> Tensor:
        wrong = comparator.differ(recalled[rows], comparator.stored(index[rows]))
        # Clamped units keep their noise, which is no fault of the recall.
        return rows[(wrong if known is None else wrong & ~known).any(1)]

    kinds = ["stored"] * len(recalled)
    rest = astray(torch.arange(len(recalled)))
    if len(rest):
        index[rest] = comparator.memory.nearest(comparator.to_memory(recalled[rest])).index[:, 0]
        rest = astray(rest)
    found = ["other"] * len(rest)
    if len(rest) and not comparator.real:
        identity = identify(recalled[rest] > 0.5, comparator.patterns)
        index[rest], found = identity.index, identity.kind.tolist()
    for row, kind in zip(rest.tolist(), found, strict=True):
        kinds[row] = kind
    return index, kinds


def _seen(levels: Tensor, known: Tensor | None) -> Tensor:
    return levels if known is None else levels[:, known]


def _distance(comparator: StateComparator, a: Tensor, b: Tensor, known: Tensor | None) -> Tensor:
    """Over the known units: the share that differ, or for real values the root mean square difference."""
    squares = _seen(a - b, known).square_().mean(1).double()
    return squares.sqrt() if comparator.real else squares


def _doubtful(
    comparator: StateComparator,
    probes: Tensor,
    match: Tensor,
    rival: Tensor | None,
    known: Tensor | None,
    own: Tensor,
    other: Tensor,
) -> Tensor:
    """A match is believed if it is much nearer than the runner-up, or if noise explains the difference."""
    near, far = (own, other) if comparator.real else (own.sqrt(), other.sqrt())
    seen = _seen(probes, known)
    contrast = seen.std(1, correction=0).double()
    alone = torch.ones_like(near, dtype=torch.bool) if rival is None else (rival == match).all(1)
    clear = torch.where(alone, near <= _CLEAR_LEAD * contrast, near < _CLEAR_LEAD * far)
    if comparator.pictures:  # in a memory of few, something is always the nearest by far
        clear &= _seen(probes - match, known).std(1, correction=0) <= 0.8 * contrast
    rest = (~clear).nonzero()[:, 0]
    if len(rest):
        lead = seen.shape[1] * (far**2 - near**2)
        log_odds = lead / (2 * near**2) if comparator.real else lead * ((1 - own) / own).log()
        likely = alone | ((lead > 0) & (log_odds > _LOG_ODDS))
        clear[rest] = likely[rest] & _is_noisy_copy(comparator, probes[rest], match[rest], known)
    return ~clear


def _is_noisy_copy(
    comparator: StateComparator, probes: Tensor, match: Tensor, known: Tensor | None
) -> Tensor:
    """Whether the probe follows the match beyond chance, and the rest is scattered, not in patches."""
    weight = torch.ones_like(probes[0]) if known is None else known.to(probes.dtype)
    count = float(weight.sum())
    x, y = ((each - (each * weight).sum(1, keepdim=True) / count) * weight for each in (match, probes))
    xx, xy, yy = ((a * b).sum(1) for a, b in ((x, x), (x, y), (y, y)))
    errors = y - (xy / xx)[:, None] * x
    shape, chance = comparator.memory.shape, 1 / math.sqrt(count)
    apart = (
        min(3, 1 + plane(shape)[-1] // 128) if comparator.pictures else 1
    )  # resizing smears noise a little
    step = apart * (3 if color_axis(shape) == 2 else 1)
    patchiness = (errors[:, step:] * errors[:, :-step]).sum(1) / (errors.square().sum(1) + 1e-6 * yy)
    correlation = xy / (xx.sqrt() * yy.sqrt())
    return (correlation > max(3 * chance, _FAINTEST)) & (patchiness < _SCATTERED + 2 * chance)
