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
_RATE = 0.04


class Unrolled:
    """K = diag(g) − W and a bias, as a start plus changes that Adam can make in ``optimizer``.

    The change to K is held along the patterns' principal axes, and scaled down along the strong ones, so
    that one rate suits them all.
    """

    def __init__(self, patterns: Tensor, weight: Tensor, bias: Tensor, curvature: Tensor) -> None:
        self.patterns, self.mean, self.scale = patterns, patterns.mean(0), curvature
        self.start = curvature.diag() - weight
        self.drive = bias - _product(self.mean[None], self.start)[0]
        centered = (patterns - self.mean) * curvature.sqrt()
        variances, axes = torch.linalg.eigh(_product(centered.T, centered))
        variances = variances.clamp(min=0) + variances.mean() / 40 + 1e-12
        self.axes, pace = axes * curvature.sqrt()[:, None], (variances + variances[:, None]).rsqrt()
        self.pace = pace / pace.square().mean().sqrt()
        self.change = torch.zeros_like(weight, requires_grad=True)
        self.shift = torch.zeros_like(bias, requires_grad=True)
        rates = ((self.change, _RATE / len(bias) ** 0.5), (self.shift, _RATE / 4))
        groups = [{"params": [tensor], "lr": rate} for tensor, rate in rates]
        self.optimizer = torch.optim.Adam(groups, betas=(0.9, 0.98), eps=1e-12)

    @torch.no_grad()
    def weights(self) -> tuple[Tensor, Tensor, Tensor]:
        """The weight, the bias and the curvature."""
        matrix, bias, _ = self._convex()
        return (-matrix).fill_diagonal_(0), bias, matrix.diagonal().clone()

    def learn(self, probes: Tensor, targets: Tensor) -> None:
        """One step, so that ``probes`` anneal to their ``targets`` and the stored patterns are stable."""
        matrix, bias, modes = self._convex()
        aims = torch.stack([aim for _, aim in anneal(modes, bias, probes, None, _STEPS)][-_JUDGED:])
        astray = _hinge(targets * aims).log1p().mean()  # the logarithm gives up on the hopeless
        margins = 1 + self.patterns * (bias - _product(self.patterns, matrix)) / matrix.diagonal()
        self.optimizer.zero_grad()
        (astray + _hinge(margins - _MARGIN).mean()).backward()
        self.optimizer.step()

    def _convex(self) -> tuple[Tensor, Tensor, Modes]:
        """K, the bias and K's modes, after any negative part of K has been taken out for good."""
        change = _product(_product(self.axes, self.change * self.pace), self.axes.T)
        change = (change + change.T) / 2
        with torch.no_grad():
            matrix = self.start + change
            curvature = torch.maximum(matrix.diagonal(), self.scale / 100)
            values, vectors = torch.linalg.eigh(unit_scaled(matrix, curvature))
            outward = vectors * curvature.sqrt()[:, None]
            negative = _product(outward * values.clamp(max=0), outward.T)
            self.start = self.start - (negative + negative.T) / 2
        matrix = self.start + change
        bias = self.drive + self.shift * self.scale + _product(self.mean[None], matrix)[0]
        return matrix, bias, _Differentiable(matrix, curvature, values.clamp(min=0), vectors)


class _Differentiable(Modes):
    """Modes whose solutions have a gradient in K, though none passes through the eigenvectors."""

    def __init__(self, matrix: Tensor, curvature: Tensor, values: Tensor, vectors: Tensor) -> None:
        super().__init__(curvature, values, vectors)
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


def _product(a: Tensor, b: Tensor) -> Tensor:
    return matmul(a, b, torch.float32)
