"""Dynamics whose patterns are split over processes.

Every rank holds the same states and its own shard of the patterns. A step takes two all-reduces: one finds
the largest score, so that all ranks scale their weights alike, and one adds up the weighted sums.
"""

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
from .overlap.weight_tables import WeightTable


def _global_row_max(values: Tensor, floor: float, group: Any) -> Tensor:
    """Return the maximum of each row over all ranks. A rank with no columns contributes ``floor``."""
    row_max = torch.nn.functional.pad(values, (1, 0), value=floor).amax(1, keepdim=True)
    dist.all_reduce(row_max, dist.ReduceOp.MAX, group)
    return row_max


def _softmax_mean(scores: Tensor, weighted_sum: Callable[[Tensor], Tensor], group: Any) -> Tensor:
    """Compute ``softmax(scores) @ patterns`` over the patterns of all ranks.

    ``scores`` are those of this rank's patterns, and ``weighted_sum(w)`` is ``w @ patterns`` for them.
    """
    weights = (scores - _global_row_max(scores, -torch.inf, group)).exp()
    weights = torch.nn.functional.threshold(weights, 1e-30, 0)  # denormal numbers would slow the product
    # The softmax's denominator goes in an extra column, so that one all-reduce sums it too.
    sums = torch.cat([weighted_sum(weights), weights.sum(1, keepdim=True)], 1)
    dist.all_reduce(sums, group=group)
    return sums[:, :-1] / sums[:, -1:]


class ShardedOverlaps(Overlaps):
    """Synchronous updates over a shard of the ``total`` patterns.

    The weights are integers and their sums are exact, so the result has the same bits as in one process.
    """

    def __init__(self, patterns: Tensor, table: WeightTable, total: int, group: Any) -> None:
        orders = Orders("sequential", patterns.shape[1])
        super().__init__(patterns, table, "sync", orders, TensorCache(), total=total)
        self.group = group

    def _max_exponent(self, exponents: Tensor) -> Tensor:
        return _global_row_max(exponents, -(2**40), self.group)

    def _sum_over_shards(self, fields: Tensor) -> Tensor:
        dist.all_reduce(fields, group=self.group)
        return fields


class ShardedDigits(ShardedOverlaps, DigitOverlaps):
    """`ShardedOverlaps` for a GPU, where `DigitOverlaps` computes each rank's part of the fields."""


def sharded_posterior_mean(patterns: Tensor, beta: float, group: Any) -> Callable[[Tensor], Tensor]:
    """Return the function z ↦ Xᵀ softmax(β X z), where ``patterns`` is this rank's shard of X."""

    def posterior_mean(states: Tensor) -> Tensor:
        scores = beta * project(states, patterns, states.dtype)
        return _softmax_mean(scores, lambda weights: combine(weights, patterns, states.dtype), group)

    return posterior_mean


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
