"""Comparing a memory's states with each other, in its own units."""

import torch
from torch import Tensor

from .._utils.ram import require_ram
from ..memories.base import Memory
from ..memories.codecs import BinaryCodec
from .scales import Range, extent, held, is_pictorial

_SAME = 0.02  # of the range of grey, or of one measurement's spread
_MOVED = 0.001
_BYTES_PER_VALUE = 48  # a dozen float32 copies


class Gauge:
    """Works on *levels*: flat floats, which are 0 or 1 for a two-level memory, and else its own values.

    Attributes:
        span: the levels of black and white.
        pictures: whether the patterns are, or may as well be, pictures, as against measurements.
    """

    def __init__(self, memory: Memory) -> None:
        self.memory, self.real = memory, memory.bank.real
        self.patterns = memory.bank.contents().patterns.detach()
        self.span: Range = (0, 1)
        self.pictures = not self.real or is_pictorial(memory.shape)
        if self.real and len(self.patterns):
            ends = extent(held(memory))
            self.span, self.pictures = ends.span, self.pictures and ends.usual is not None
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
