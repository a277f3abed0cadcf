"""Dynamics of memories whose fields are sums of patterns, each weighted by a function of its overlap.

The field of unit i is Σ ξᵢ w(m), with m = ξ·s. Powers and exponentials of m overflow, so w is tabled as
mantissas and exponents, and each state's weights are scaled to whole numbers with the largest at the top
of what float64 sums exactly. So ties are true ties, and no back end or batch can change a result.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..exact import combine, project
from ..loop import Dynamics
from ..orders import Orders
from ..pairwise.definition import sign_update

AGREE, DISAGREE, BLANK = range(3)


@dataclass(frozen=True)
class Table:
    """w(m) = ``mantissas[case, m + N] * 2 ** exponents[m + N]``, by how the unit stands to the pattern."""

    mantissas: Tensor
    exponents: Tensor


@functools.lru_cache(maxsize=8)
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


@functools.lru_cache(maxsize=8)
def exponential_table(size: int, beta: float, leave_out: bool) -> Table:
    """w = exp(βm), with the unit's own part of m left out or not."""
    overlaps = torch.arange(-size, size + 1, dtype=torch.float64, device="cpu")
    logs = beta / math.log(2) * torch.stack([overlaps - int(leave_out), overlaps + int(leave_out), overlaps])
    exponents = logs.amax(0).ceil()
    return Table((logs - exponents).exp2(), exponents.long())


class Overlaps(Dynamics):
    """Synchronous or asynchronous updates on int8 states, in plain torch."""

    orders: Orders

    def __init__(
        self,
        patterns: Tensor,
        table: Table,
        update: str,
        orders: Orders,
        prepared: dict[str, Any],
        total: int = 0,
    ) -> None:
        """``total`` is the number of patterns, if these are only some of them."""
        self.patterns, self.orders, self.prepared = patterns, orders, prepared
        self.synchronous = update == "sync"
        self.mantissas, self.exponents = (
            table.mantissas.to(patterns.device),
            table.exponents.to(patterns.device),
        )
        bits = 50 - (total or len(patterns)).bit_length()
        scales = [2.0 ** (bits - drop) for drop in range(bits + 1)]  # by how far an exponent is below the top
        self.scales = self.mantissas.new_tensor([*scales, 0])

    def fill(self, states: Tensor, free: Tensor) -> Tensor:
        blank = states == 0
        if not blank.any():
            return states
        (weights,) = self._weights(self._places(states), BLANK)
        return sign_update(self._merged(combine(weights, self.patterns, weights.dtype)), states, blank)

    def target(self, states: Tensor, free: Tensor | None) -> Tensor:
        both, own = self._terms(self._places(states))
        return sign_update(
            self._merged(combine(both, self.patterns, both.dtype) + states * own[:, None]), states, free
        )

    def advance(self, states: Tensor, free: Tensor | None, target: Tensor, step: int) -> Tensor:
        return target if self.synchronous else self.sweep(states, free, self.orders[step])

    def sweep(self, states: Tensor, free: Tensor | None, order: Tensor) -> Tensor:
        """Update the units of ``order`` one after another, keeping the overlaps up to date."""
        states, places = states.clone(), self._places(states)
        for unit in order.tolist():
            both, own = self._terms(places)
            column, old = self.patterns.select(1, unit), states.select(1, unit)
            new = sign_update(
                (both * column).sum(1) + old * own, old, None if free is None else free.select(1, unit)
            )
            places += torch.outer(new - old, column)
            old.copy_(new)
        return states

    def _highest(self, exponents: Tensor) -> Tensor:
        return exponents.amax(1, keepdim=True)

    def _merged(self, fields: Tensor) -> Tensor:
        """The fields from all the patterns, given those from the ones held here."""
        return fields

    def _places(self, states: Tensor) -> Tensor:
        return project(states, self.patterns, torch.float32).long() + states.shape[1]

    def _weights(self, places: Tensor, *cases: int) -> list[Tensor]:
        exponents = self.exponents.take(places)
        scales = self.scales.take((self._highest(exponents) - exponents).clamp_(max=len(self.scales) - 1))
        return [self.mantissas.select(0, case).take(places).mul_(scales).round_() for case in cases]

    def _terms(self, places: Tensor) -> tuple[Tensor, Tensor]:
        """Twice the field of unit i is Σ ξᵢ · ``both`` + sᵢ · ``own``."""
        agree, disagree = self._weights(places, AGREE, DISAGREE)
        return agree + disagree, (agree - disagree).sum(1)
