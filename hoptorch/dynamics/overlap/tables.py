"""A pattern's weight w(m) at each overlap m, as mantissas and exponents, since w itself may overflow."""

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._utils.tracing import Function, is_tracing

AGREE, DISAGREE, BLANK = range(3)


@dataclass(frozen=True)
class Table:
    """w(m) = ``mantissas[case, m + N] * 2 ** exponents[m + N]``, by how the unit stands to the pattern."""

    mantissas: Tensor
    exponents: Tensor


def _kept(make: Function) -> Function:
    """Keep the last few tables, but none that is made of a graph's tensors."""
    cached = functools.lru_cache(maxsize=8)(make)
    return functools.wraps(make)(lambda *key: (make if is_tracing() else cached)(*key))  # type: ignore[return-value]


@_kept
def power_table(size: int, degree: int, rectified: bool) -> Table:
    """w is what F(x) = x ** degree gains if the unit sides with the pattern, given the other units."""
    powers = [0 if rectified and x < 0 else x**degree for x in range(-size, size + 1)]
    gains = [0, 0, *(above - below for below, above in zip(powers, powers[2:], strict=False)), 0, 0]
    cases = list(zip(gains, gains[2:], gains[1:], strict=False))  # the others' overlap is m − 1, m + 1 or m
    exponents = [max(gain.bit_length() for gain in case) for case in cases]
    mantissas = [[gain / (1 << e) for gain in case] for case, e in zip(cases, exponents, strict=True)]
    return Table(
        torch.tensor(mantissas, dtype=torch.float64, device="cpu").T.contiguous(),
        torch.tensor(exponents, device="cpu"),
    )


@_kept
def exponential_table(size: int, beta: float, leave_out: bool) -> Table:
    """w = exp(βm), with the unit's own part of m left out or not."""
    overlaps = torch.arange(-size, size + 1, dtype=torch.float64, device="cpu")
    logs = beta / math.log(2) * torch.stack([overlaps - int(leave_out), overlaps + int(leave_out), overlaps])
    exponents = logs.amax(0).ceil()
    return Table((logs - exponents).exp2(), exponents.long())


def flip_beta(prob: float) -> float:
    """The β at which softmax(β X z) is the posterior, if each bit has flipped with chance ``prob``."""
    return (math.log1p(-prob) - math.log(prob)) / 2
