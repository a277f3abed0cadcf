"""Dynamics of memories whose fields are sums of patterns, each weighted by a function of its overlap.

The field of unit i is Σ ξᵢ w(m), with m = ξ·s. Powers and exponentials of m overflow, so w is tabled as
mantissas and exponents, and each state's weights are scaled to whole numbers with the largest at the top
of what float64 sums exactly. So ties are true ties, and no back end or batch can change a result.
"""

from typing import Any

import torch
from torch import Tensor

from ..._tracing import maybe_any
from ..exact import combine, project
from ..loop import Dynamics
from ..orders import Orders
from ..pairwise.definition import sign_update
from .tables import AGREE, BLANK, DISAGREE, Table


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
        present: Tensor | None = None,
        total: int = 0,
    ) -> None:
        """Only the patterns that are ``present`` count. ``total`` is their number, if these are only some."""
        self.patterns, self.orders, self.prepared = patterns, orders, prepared
        self.synchronous = update == "sync"
        self.mantissas, self.exponents = (
            table.mantissas.to(patterns.device),
            table.exponents.to(patterns.device),
        )
        self.present = present
        # By how far an exponent is below the top. Each bit in the count of patterns costs the weights one.
        ladder = self.mantissas.new_tensor([2.0 ** (50 - drop) for drop in range(51)] + [0.0] * 52)
        if present is None:
            self.scales = ladder[(total or patterns.shape[0]).bit_length() : 52]
        else:
            bits = (present.sum() >= ladder[:51]).sum()
            self.scales = ladder[bits + torch.arange(52, device=patterns.device)]

    def fill(self, states: Tensor, free: Tensor) -> Tensor:
        blank = states == 0
        if not maybe_any(blank):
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
        exponents = self.exponents[places]
        if self.present is not None:
            exponents = exponents.masked_fill(~self.present, -(2**30))
        scales = self.scales[(self._highest(exponents) - exponents).clamp_(max=len(self.scales) - 1)]
        return [self.mantissas[case][places].mul_(scales).round_() for case in cases]

    def _terms(self, places: Tensor) -> tuple[Tensor, Tensor]:
        """Twice the field of unit i is Σ ξᵢ · ``both`` + sᵢ · ``own``."""
        agree, disagree = self._weights(places, AGREE, DISAGREE)
        return agree + disagree, (agree - disagree).sum(1)
