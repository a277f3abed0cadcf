"""Memories that have no weights, and recall through their overlaps with the patterns."""

from typing import Any

import torch

from .._checks import Device, Shape, choice
from ..dynamics import backends
from ..dynamics.loop import Dynamics
from ..dynamics.orders import Orders
from ..dynamics.overlap.definition import Table
from .discrete import DiscreteMemory

_BACKENDS = ("auto", "torch", "numba")


class OverlapMemory(DiscreteMemory):
    def __init__(
        self,
        shape: Shape,
        encoding: str,
        max_steps: int,
        backend: str,
        straight_through: bool,
        device: Device,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__(shape, encoding, max_steps, straight_through, device, dtype)
        self.backend = choice("backend", backend, _BACKENDS)

    def _overlaps(self, table: Table, update: str, orders: Orders) -> Dynamics:
        kind = backends.overlaps(choice("backend", self.backend, _BACKENDS), self.device)
        return kind(self._patterns, table, update, orders, self._derived)

    def _width(self) -> int:
        return self.num_units + self.num_patterns

    def _settings(self) -> dict[str, Any]:
        return {**super()._settings(), **self._named("backend", "straight_through")}
