"""Dynamics whose patterns are split over processes. Every rank holds the same states throughout."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch import distributed as dist

from .._utils.cache import TensorCache
from ..functional.similarities import Keys
from .exact import combine, matmul, project
from .loop import Continuous
from .modern.reference import blanks
from .orders import Orders
from .overlap.digits import DigitOverlaps
from .overlap.reference import Overlaps
from .overlap.tables import Table


def _top(values: Tensor, floor: float, group: Any) -> Tensor:
    """The largest value of each row over all ranks, some of which may have no columns."""
    top = torch.nn.functional.pad(values, (1, 0), value=floor).amax(1, keepdim=True)
    dist.all_reduce(top, dist.ReduceOp.MAX, group)
    return top


def _softmax_mean(scores: Tensor, weighted_sum: Callable[[Tensor], Tensor], group: Any) -> Tensor:
    """softmax(scores) @ patterns, for each rank's own scores and patterns."""
    weights = (scores - _top(scores, -torch.inf, group)).exp()
    weights = torch.nn.functional.threshold(weights, 1e-30, 0)
    sums = torch.cat([weighted_sum(weights), weights.sum(1, keepdim=True)], 1)
    dist.all_reduce(sums, group=group)
    return sums[:, :-1] / sums[:, -1:]


class ShardedOverlaps(Overlaps):
    """Synchronous updates. The weights are whole numbers, so the result is that of one process exactly."""

    def __init__(self, patterns: Tensor, table: Table, total: int, group: Any) -> None:
        super().__init__(
            patterns, table, "sync", Orders("sequential", patterns.shape[1]), TensorCache(), total=total
        )
        self.group = group

    def _highest(self, exponents: Tensor) -> Tensor:
        return _top(exponents, -(2**40), self.group)

    def _merged(self, fields: Tensor) -> Tensor:
        dist.all_reduce(fields, group=self.group)
        return fields


class ShardedDigits(ShardedOverlaps, DigitOverlaps):
    """The same on an accelerator."""


def sharded_posterior_mean(patterns: Tensor, beta: float, group: Any) -> Callable[[Tensor], Tensor]:
    """The posterior mean, as a function of the states."""
    return lambda z: _softmax_mean(
        beta * project(z, patterns, z.dtype), lambda w: combine(w, patterns, z.dtype), group
    )


class ShardedSoftmax(Continuous):
    """A modern Hopfield memory's steps. ``keys`` is None on a rank with no patterns."""

    def __init__(self, keys: Keys | None, beta: float, tolerance: float, group: Any) -> None:
        self.keys, self.beta, self.tolerance, self.group = keys, beta, tolerance, group

    def step(self, states: Tensor) -> Tensor:
        keys = self.keys
        if keys is None:
            return _softmax_mean(states[:, :0], lambda _: torch.zeros_like(states), self.group)
        scores = self.beta * keys.scores(states, blanks(states))
        return _softmax_mean(scores, lambda weights: matmul(weights, keys.patterns, states.dtype), self.group)

    def fill(self, states: Tensor, free: Tensor) -> Tensor:
        return torch.where(states.isnan(), self.step(states), states)
