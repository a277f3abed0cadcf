"""Sums over all states: by enumeration, or estimated by annealed importance sampling."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._utils.devices import chunks, widest_float
from .._utils.tracing import is_tracing

_AFFORDABLE = 2**27  # states times units: a few seconds on a CPU


@dataclass(frozen=True)
class Estimate:
    """A ``value``, and its standard ``error``, which is zero if it is exact."""

    value: Tensor
    error: Tensor

    def __float__(self) -> float:
        return float(self.value.detach())


def enumerable(bits: int, width: int, effort: int = 1) -> bool:
    """Whether all states of ``bits`` units can be visited, if each costs ``width``."""
    return 2**bits * width <= effort * _AFFORDABLE


def all_signs(bits: int, width: int, like: Tensor) -> Iterator[Tensor]:
    """Every ±1 state of ``bits`` units, in blocks that stay small at ``width`` numbers for each state."""
    places = torch.arange(bits, device=like.device)
    for part in chunks(2**bits, width, 1 << 21):
        codes = torch.arange(part.start, part.stop, device=like.device)
        yield ((codes[:, None] >> places & 1) * 2 - 1).to(like.dtype)


def log_sum(log_weight: Callable[[Tensor], Tensor], bits: int, width: int, like: Tensor) -> Tensor:
    """log Σ exp(``log_weight``) over all states, which lie along its last axis. Differentiable."""

    def block(states: Tensor) -> Tensor:
        return log_weight(states).logsumexp(-1)

    # Many blocks are recomputed rather than kept, except in graphs and torch.func, which bar checkpoints.
    recompute = torch.is_grad_enabled() and 2**bits * width > 1 << 23 and not is_tracing()
    blocks = all_signs(bits, width, like)
    parts = [
        checkpoint(block, states, use_reentrant=False) if recompute else block(states) for states in blocks
    ]
    return torch.stack(parts).logsumexp(0)


@dataclass(frozen=True)
class Path:
    """Distributions from an easy one at β = 0 to the machine's at β = 1.

    Attributes:
        start: exact samples at β = 0.
        offset: log Z of the machine, less the log of the ratio of the total weights at 1 and at 0.
        log_weight: unnormalised, of (states, a column of β), with a row for each β.
        move: of (states, β); it leaves that distribution unchanged.
    """

    start: Tensor
    offset: float
    log_weight: Callable[[Tensor, Tensor], Tensor]
    move: Callable[[Tensor, float], Tensor]


def anneal(path: Path, steps: int) -> Estimate:
    """log Z by annealed importance sampling."""
    states, device = path.start, path.start.device
    total = torch.zeros(len(states), dtype=widest_float(device), device=device)
    betas = states.new_tensor([[step / steps] for step in range(steps + 1)])
    for step in range(steps):
        before, after = path.log_weight(states, betas[step : step + 2])
        total += after - before
        states = path.move(states, (step + 1) / steps)
    value = total.logsumexp(0) - math.log(len(total))
    error = (total - value).exp().std() / math.sqrt(len(total))
    return Estimate((value + path.offset).to(states), error.to(states))
