"""Rules that solve a linear problem."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._utils.validation import number


@dataclass(frozen=True)
class Projection:
    """The pseudo-inverse rule, W = X⁺X: any patterns are fixed points while they span less than all of N."""

    def __call__(self, patterns: Tensor) -> Tensor:
        weight = torch.linalg.pinv(patterns) @ patterns
        # Where the span holds a whole axis, the exact row is zero; rounding noise must not move that unit.
        spanned = weight.diagonal() > 1 - 1e-9
        return weight.masked_fill_(spanned | spanned[:, None], 0).fill_diagonal_(0)


@dataclass(frozen=True)
class Ridge:
    """Each unit is the ridge regression on all the others, scaled so that the weights are symmetric.

    With m the mean pattern and G = (cov X + λI)⁻¹: W = −G off the diagonal, and b = G m.

    Args:
        penalty: λ. By default 1.4 / √N times the units' mean variance, which is about 0.017 for MNIST.
            In a network with ``update="annealed"``, the default is a fiftieth of that.
    """

    penalty: float | None = None

    def __post_init__(self) -> None:
        if self.penalty is not None:
            number("penalty", self.penalty)

    def __call__(self, patterns: Tensor) -> tuple[Tensor, Tensor]:
        return self._fit(patterns, 1.4)[:2]

    def _for_annealing(self, patterns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self._fit(patterns, 1.4 / 50)

    def _fit(self, patterns: Tensor, strength: float) -> tuple[Tensor, Tensor, Tensor]:
        """W, b and the diagonal of G. ``strength`` sets the default penalty."""
        mean = patterns.mean(0)
        centered = patterns - mean
        count, size = centered.shape
        penalty = self.penalty or strength * float(centered.square().mean()) / size**0.5 or 1.0
        if count < size:  # by Woodbury's identity, through the smaller Gram matrix
            dual = centered.T @ _inverse(centered @ centered.T, count * penalty) @ centered
            precision = dual.div_(-penalty)
            precision.diagonal().add_(1 / penalty)
        else:
            precision = _inverse(centered.T @ centered / count, penalty)
        return (-precision).fill_diagonal_(0), precision @ mean, precision.diagonal()


def _inverse(gram: Tensor, ridge: float) -> Tensor:
    gram.diagonal().add_(ridge)
    factor, failed = torch.linalg.cholesky_ex(gram)
    if failed:
        raise ValueError(
            "Ridge's penalty is too small to be told from rounding; raise it, or use 'projection'"
        )
    return torch.cholesky_inverse(factor)
