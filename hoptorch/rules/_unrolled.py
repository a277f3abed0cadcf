"""Training a convex energy by backpropagation through annealed recall: ``Denoising`` for that update."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..dynamics.exact import matmul
from ..dynamics.pairwise.annealed import Modes, anneal, unit_scaled

_STEPS, _JUDGED = 16, 11  # of annealing in training, and how many of the last count in the loss
_SHARPNESS, _MARGIN = 12, 0.15  # of the hinges; the margin is that of a stored pattern, in curvatures
_CLIPPED = 0.15  # the share of the probes whose gradient is cut to the size of the rest
# Adam's noise piles up in K, and drowns its soft modes. So longer fits and less crowded weights go slower.
_RATE, _SHORT_FIT, _CROWDED = 0.035, 125, 0.15


class Unrolled:
    """K = diag(g) − W and a bias, for ``optimizer`` to train in so many ``steps``.

    K is held as F Fᵀ, so it stays convex. F changes along the patterns' principal axes, and more slowly along
    the strong ones, so that one rate suits them all.
    """

    def __init__(
        self, patterns: Tensor, weight: Tensor, bias: Tensor, curvature: Tensor, *, steps: int
    ) -> None:
        self.patterns, self.mean, self.scale = patterns, patterns.mean(0), curvature
        matrix, root = curvature.diag() - weight, curvature.sqrt()[:, None]
        values, vectors = _eigh(unit_scaled(matrix, curvature))
        self.factor = root * vectors * values.clamp(min=0).sqrt()
        self.drive = bias - _product(self.mean[None], matrix)[0]
        centered = (patterns - self.mean) * root.T
        variances, axes = _eigh(_product(centered.T, centered))
        pace = (variances.clamp(min=0) + variances.mean() / 5 + 1e-12).rsqrt()
        self.axes = root * axes * (pace / pace.square().mean().sqrt())
        self.change = torch.zeros_like(weight, requires_grad=True)
        self.shift = torch.zeros_like(bias, requires_grad=True)
        crowding = Modes(curvature, values, vectors).crowding
        rate = _RATE * min(1, _SHORT_FIT / steps) ** 0.75 * min(1, max(crowding / _CROWDED, 0.3)) ** 2
        groups = [
            {"params": [self.change], "lr": rate / len(bias) ** 0.5},
            {"params": [self.shift], "lr": rate / 2},
        ]
        self.optimizer = torch.optim.Adam(groups, betas=(0.9, 0.98), eps=1e-12)

    @torch.no_grad()
    def weights(self) -> tuple[Tensor, Tensor, Tensor]:
        """The weight, the bias and the curvature."""
        matrix, bias = self._energy()
        return (-matrix).fill_diagonal_(0), bias, matrix.diagonal().clone()

    def learn(self, probes: Tensor, targets: Tensor) -> None:
        """One step, so that ``probes`` anneal to their ``targets`` and the stored patterns are stable."""
        matrix, bias = self._energy()
        steps = anneal(_Differentiable(matrix), bias, probes, None, _STEPS)
        aims = torch.stack([aim for _, aim in steps][-_JUDGED:])
        astray = _hinge(targets * aims).log1p().mean()  # the logarithm gives up on the hopeless
        margins = 1 + self.patterns * (bias - _product(self.patterns, matrix)) / matrix.diagonal()
        self.optimizer.zero_grad()
        (astray + _hinge(margins - _MARGIN).mean()).backward()
        self.optimizer.step()

    def _energy(self) -> tuple[Tensor, Tensor]:
        """K and the bias."""
        factor = self.factor + _product(self.axes, self.change)
        matrix = _product(factor, factor.T)
        matrix = (matrix + matrix.T) / 2
        return matrix, self.drive + self.shift * self.scale + _product(self.mean[None], matrix)[0]


class _Differentiable(Modes):
    """Modes whose solutions have a gradient in K, though none passes through the eigenvectors."""

    def __init__(self, matrix: Tensor) -> None:
        curvature = matrix.detach().diagonal()
        values, vectors = _eigh(unit_scaled(matrix.detach(), curvature))
        super().__init__(curvature, values.clamp(min=0), vectors)
        self.matrix, self.curvature = matrix, matrix.diagonal()

    def solve(self, right: Tensor, damping: float) -> Tensor:
        return _Solve.apply(right, self.matrix, self, damping)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, right: Tensor, matrix: Tensor, modes: Modes, damping: float) -> Tensor:
        solution = Modes.solve(modes, right, damping)
        ctx.modes, ctx.damping = modes, damping
        ctx.save_for_backward(solution)
        return solution

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None, None]:
        sizes = torch.linalg.vector_norm(gradient, dim=1, keepdim=True)
        clipped = gradient * (sizes.quantile(1 - _CLIPPED) / (sizes + 1e-20)).clamp(max=1)
        of_right = Modes.solve(ctx.modes, clipped, ctx.damping)
        of_matrix = _product(-of_right.T, *ctx.saved_tensors)
        of_matrix.diagonal().mul_(1 + ctx.damping)
        return of_right, of_matrix, None, None


def _hinge(margins: Tensor) -> Tensor:
    """How far the ``margins`` of each row fall below zero, smoothly. The cap keeps denormal numbers out."""
    return softplus(-margins.clamp(-3, 2), _SHARPNESS).sum(-1)


def _eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """By way of float64. In float32, the zero rows of units that never change make MKL raise or give NaN."""
    values, vectors = torch.linalg.eigh(matrix.double())
    return values.float(), vectors.float()


def _product(a: Tensor, b: Tensor) -> Tensor:
    return matmul(a, b, torch.float32)
