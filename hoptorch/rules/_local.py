"""Rules made of outer products, one for each pattern."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._utils.validation import choice, flag, number
from ..functional import hebbian


@dataclass(frozen=True)
class Hebbian:
    """Hebb's rule, W = XᵀX: about 0.14 N random patterns, and very few correlated ones.

    Args:
        scale: the ``"sum"`` as it is, divided by P (``"mean"``) or by N (``"neurons"``), or times a
            number. It matters only beside a bias, a temperature or a gain.
    """

    scale: str | float = "sum"

    def __post_init__(self) -> None:
        if isinstance(self.scale, str):
            choice("scale", self.scale, ("sum", "mean", "neurons"))
        else:
            object.__setattr__(self, "scale", number("scale", self.scale))

    def _factor(self, count: int, size: int) -> float:
        """What multiplies the sum, for ``count`` patterns of ``size`` units."""
        if self.scale == "mean":
            return 1 / (count + (count == 0))  # not `max`, since in a graph the count is a tensor
        return {"sum": 1.0, "neurons": 1 / size}[self.scale] if isinstance(self.scale, str) else self.scale

    def __call__(self, patterns: Tensor) -> Tensor:
        return hebbian(patterns * 1.0) * self._factor(*patterns.shape)

    def _extend(self, weight: Tensor, patterns: Tensor, held: int) -> Tensor:
        """The weights for ``patterns``, of which ``weight`` holds the first ``held``."""
        new, factor = patterns[held:].double(), self._factor(*patterns.shape)
        return weight * (factor / self._factor(held, len(weight))) + hebbian(new) * factor


@dataclass(frozen=True)
class Centered:
    """Hebb's rule on X − m, with m the mean pattern, and a bias that restores the mean: b = c m − W m.

    c is half the mean of |ξ − m|², and at least 1, so that a lone pattern is held by the bias.
    """

    def __call__(self, patterns: Tensor) -> tuple[Tensor, Tensor]:
        mean = patterns.mean(0)
        centered = patterns - mean
        weight = hebbian(centered)
        strength = (centered.square().sum(1).mean() / 2).clamp(min=1)
        return weight, strength * mean - weight @ mean


@dataclass(frozen=True)
class Storkey:
    """Storkey's rule: for each ξ in turn, with h = Wξ, W += (ξξᵀ − ξhᵀ − hξᵀ + 2W) / N.

    Taken literally, that erases a pattern which comes a second time. So a repeat, or the inverse of a
    stored pattern, is passed over while the pattern is still strongly held.

    Args:
        palimpsest: leave out the 2W. Old patterns then fade as new ones come, and the network never fills.
    """

    palimpsest: bool = False

    def __post_init__(self) -> None:
        flag("palimpsest", self.palimpsest)

    def __call__(self, patterns: Tensor) -> Tensor:
        size = patterns.shape[1]
        return self._extend(patterns.new_zeros(size, size), patterns, 0)

    def _extend(self, weight: Tensor, patterns: Tensor, held: int) -> Tensor:
        """The weights for ``patterns``, of which ``weight`` holds the first ``held``."""
        size = len(weight)
        weight, growth = weight.clone(), 1 if self.palimpsest else 1 + 2 / size
        for place in range(held, len(patterns)):
            pattern = patterns[place].to(weight.dtype)
            field = (weight * pattern).sum(1)
            would_weaken = (field * pattern).mean() > 0.5
            if would_weaken and ((patterns[:place] * patterns[place]).sum(1).abs() == size).any():
                continue
            half = torch.outer(pattern, (pattern / 2 - field) / size)
            weight.mul_(growth).add_(half + half.T).fill_diagonal_(0)
        return weight
