"""Dynamics of memories whose fields are sums of patterns, each weighted by a function of its overlap.

The field of unit i is Σ ξᵢ w(m), with m = ξ·s. Powers and exponentials of m overflow, so w is tabled as
mantissas and exponents, and each state's weights are scaled to whole numbers with the largest at the top
of what float64 sums exactly. So ties are true ties, and no back end or batch can change a result.
"""

import torch
from torch import Tensor

from ..._utils.cache import TensorCache
from ..._utils.tracing import maybe_any
from ..exact import combine, project
from ..loop import Dynamics
from ..orders import Orders
from ..pairwise.reference import sign_update
from .tables import AGREE, BLANK, DISAGREE, Table

Cases = tuple[int, int]
"""The rows of a table for a unit that agrees with a pattern, and for one that does not."""
_SIGNS, _BLANKS = (AGREE, DISAGREE), (BLANK, BLANK)


class Overlaps(Dynamics):
    """Synchronous or asynchronous updates on int8 states, in plain torch."""

    orders: Orders

    def __init__(
        self,
        patterns: Tensor,
        table: Table,
        update: str,
        orders: Orders,
        cache: TensorCache,
        present: Tensor | None = None,
        total: int = 0,
    ) -> None:
        """Only the patterns that are ``present`` count. ``total`` is their number, if these are only some."""
        self.patterns, self.table, self.orders, self.cache = patterns, table, orders, cache
        self.synchronous = update == "sync"
        device = self._tables_device()
        self.mantissas, self.exponents = table.mantissas.to(device), table.exponents.to(device)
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
        return sign_update(self._fields(self._places(states), self.patterns, states, _BLANKS), states, blank)

    def target(self, states: Tensor, free: Tensor | None) -> Tensor:
        return sign_update(self._fields(self._places(states), self.patterns, states, _SIGNS), states, free)

    def advance(self, states: Tensor, free: Tensor | None, target: Tensor, step: int) -> Tensor:
        return target if self.synchronous else self.sweep(states, free, self.orders[step])

    def sweep(self, states: Tensor, free: Tensor | None, order: Tensor) -> Tensor:
        """Update the units of ``order`` one after another, keeping the overlaps up to date."""
        states, places = states.clone(), self._places(states)
        for unit in order.tolist():
            column, old = self.patterns.narrow(1, unit, 1), states.narrow(1, unit, 1)
            fields = self._fields(places, column, old, _SIGNS)
            new = sign_update(fields, old, None if free is None else free.narrow(1, unit, 1))
            places += (new - old) * column.T
            old.copy_(new)
        return states

    def _tables_device(self) -> torch.device:
        return self.patterns.device

    def _highest(self, exponents: Tensor) -> Tensor:
        return exponents.amax(1, keepdim=True)

    def _merged(self, fields: Tensor) -> Tensor:
        """The fields from all the patterns, given those from the ones held here."""
        return fields

    def _places(self, states: Tensor) -> Tensor:
        return project(states, self.patterns, torch.float32).long() + states.shape[1]

    def _fields(self, places: Tensor, columns: Tensor, states: Tensor, cases: Cases) -> Tensor:
        """Twice the fields of some units, given their ``columns`` of the patterns and their ``states``."""
        exponents = self.exponents[places]
        if self.present is not None:
            exponents = exponents.masked_fill(~self.present, -(2**30))
        scales = self.scales[(self._highest(exponents) - exponents).clamp_(max=len(self.scales) - 1)]
        agree, disagree = (self.mantissas[case][places].mul_(scales).round_() for case in cases)
        own = (agree - disagree).sum(1, keepdim=True)
        return self._merged(combine(agree + disagree, columns, agree.dtype) + states * own)
