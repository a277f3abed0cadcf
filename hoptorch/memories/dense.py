"""Dense associative memory."""

from typing import Any

import torch
from torch import Tensor

from .._checks import Device, Shape, choice, flag, integer
from ..dynamics.exact import project
from ..dynamics.loop import Dynamics
from ..dynamics.overlap.definition import exponential_table, power_table
from .base import Order
from .overlap import OverlapMemory

_UPDATES = ("async", "sync")
_MAX_DEGREE = 1000


class DenseMemory(OverlapMemory):
    """Each unit takes the value with the lower energy E = −Σ F(ξ·s), and keeps its state in a tie.

    A steeper F holds more patterns, and more alike ones: digits need a degree of about 30, or ``"exp"``.
    So that it cannot overflow, ``energy`` is a rising function of E: −Σ F(ξ·s / N) for a degree, and
    −log Σ exp(ξ·s) for ``"exp"``. (Krotov and Hopfield, 2016.)

    Args:
        shape: of one pattern.
        degree: n in F(x) = xⁿ, from 2 to 1000, or ``"exp"`` for F(x) = eˣ.
        rectified: make F zero for a negative overlap. Unrectified degree 2 is Hebb's network.
        update: ``"async"`` or ``"sync"``.
        order, max_steps, encoding, straight_through: as for ``HopfieldNetwork``.
        backend: ``"auto"``, ``"torch"`` or ``"numba"``.

    >>> xor = DenseMemory(3).store([[-1, -1, -1], [-1, 1, 1], [1, -1, 1], [1, 1, -1]])
    >>> xor([[1, 1, 0], [1, -1, 0]], known=[True, True, False])[:, 2]
    tensor([-1,  1])
    """

    def __init__(
        self,
        shape: Shape,
        *,
        degree: int | str = 3,
        rectified: bool = True,
        update: str = "async",
        order: Order = "sequential",
        max_steps: int = 100,
        encoding: str = "bipolar",
        backend: str = "auto",
        straight_through: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(shape, encoding, max_steps, backend, straight_through, device, dtype)
        self.degree = _as_degree(degree)
        self.rectified = flag("rectified", rectified)
        self.update = choice("update", update, _UPDATES)
        self.order = self._as_order(order)

    def _dynamics(
        self, update: str | None, order: Order | None, generator: torch.Generator | None
    ) -> Dynamics:
        update = choice("update", self.update if update is None else update, _UPDATES)
        orders = self._orders(update, self.order if order is None else order, generator)
        if _as_degree(self.degree) == "exp":
            return self._overlaps(exponential_table(self.num_units, 1.0, True), update, orders)
        return self._overlaps(power_table(self.num_units, self.degree, self.rectified), update, orders)

    def _energy(self, states: Tensor) -> Tensor:
        overlaps = project(states, self._patterns, states.dtype)
        if isinstance(self.degree, str):
            return -overlaps.logsumexp(1)
        overlaps = overlaps.relu() if self.rectified else overlaps
        return -(overlaps.double() / self.num_units).pow(self.degree).sum(1).to(states.dtype)

    def _settings(self) -> dict[str, Any]:
        return {**self._named("degree", "rectified", "update", "order"), **super()._settings()}


def _as_degree(degree: int | str) -> int | str:
    if degree == "exp":
        return degree
    if isinstance(degree, str) or integer("degree", degree, 2) > _MAX_DEGREE:
        raise ValueError(f"degree must be a whole number from 2 to {_MAX_DEGREE}, or 'exp'; got {degree!r}")
    return int(degree)
