"""Rules made of outer products, one for each pattern."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._checks import choice, number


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

    def factor(self, count: int, size: int) -> float:
        """What multiplies the sum, for ``count`` patterns of ``size`` units."""
        if isinstance(self.scale, str):
            return {"sum": 1.0, "mean": 1 / max(count, 1), "neurons": 1 / size}[self.scale]
        return self.scale

    def __call__(self, patterns: Tensor) -> Tensor:
        return (patterns.T @ patterns).fill_diagonal_(0) * self.factor(*patterns.shape)

    def extend(self, weight: Tensor, count: int, patterns: Tensor) -> Tensor:
        """The weights once ``patterns`` join the ``count`` that ``weight`` holds."""
        size = len(weight)
        after = self.factor(count + len(patterns), size)
        return weight * (after / self.factor(count, size)) + (patterns.T @ patterns).fill_diagonal_(0) * after


@dataclass(frozen=True)
class Storkey:
    """Storkey's rule: for each ξ in turn, with h = Wξ, W += (ξξᵀ − ξhᵀ − hξᵀ + 2W) / N."""

    def __call__(self, patterns: Tensor) -> Tensor:
        size = patterns.shape[1]
        return self.extend(patterns.new_zeros(size, size), 0, patterns)

    def extend(self, weight: Tensor, count: int, patterns: Tensor) -> Tensor:
        """The weights once ``patterns`` join the ``count`` that ``weight`` holds."""
        size = len(weight)
        weight = weight.clone()
        for pattern in patterns.to(weight.dtype):
            half = torch.outer(pattern, (pattern / 2 - weight @ pattern) / size)
            weight.mul_(1 + 2 / size).add_(half + half.T).fill_diagonal_(0)
        return weight
