"""The classical Hopfield network."""

from typing import Any

import torch
from torch import Tensor

from .._checks import Data, Device, Shape, as_mask, as_tensor, choice
from ..dynamics import backends
from ..dynamics.orders import Orders
from ..dynamics.pairwise import TIES, UPDATES, Pairwise
from ..rules._registry import Rule
from .base import Order
from .weighted import WeightedMemory


class HopfieldNetwork(WeightedMemory):
    """Two-state units that take the sign of their field h = W s + b, lowering E = −½ sᵀWs − bᵀs.

    Hebb's rule holds about 0.14 N random patterns, but only two or three digits or letters: for those,
    use ``rule="ridge", update="greedy"``. (Hopfield, 1982.)

    Args:
        shape: of one pattern.
        rule: a name, an object from ``hoptorch.rules``, or a function of your own.
        update: ``"async"`` updates one unit after another, ``"sync"`` all at once, and ``"greedy"``
            always the one whose flip lowers the energy most (the lowest index among equals).
        order: for ``"async"``: ``"sequential"``, a new ``"permutation"`` each sweep, N ``"random"`` draws
            with replacement, or a tensor of indices. The probes of a batch share a drawn order.
        tie: where the field is zero, a unit will ``"keep"`` its state or become ``"positive"``.
        max_steps: the most sweeps for one probe. A sweep is N updates (for greedy, up to N flips).
        encoding: ``"bipolar"`` (±1) or ``"binary"`` (0/1). Either takes bool tensors.
        backend: ``"auto"``, ``"torch"`` or ``"numba"``. All give the same answer.

    >>> net = HopfieldNetwork(4).store([1, -1, -1, 1])
    >>> net([1, 1, -1, 1])
    tensor([ 1, -1, -1,  1])
    """

    def __init__(
        self,
        shape: Shape,
        *,
        rule: str | Rule = "hebbian",
        update: str = "async",
        order: Order = "sequential",
        tie: str = "keep",
        max_steps: int = 100,
        encoding: str = "bipolar",
        backend: str = "auto",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(shape, rule, encoding, max_steps, device, dtype)
        self.update = choice("update", update, UPDATES)
        self.order = self._as_order(order)
        self.tie = choice("tie", tie, TIES)
        self.backend = choice("backend", backend, backends.BACKENDS)

    def step(self, states: Data, known: Data | None = None) -> Tensor:
        """One synchronous update of the units that are not ``known``."""
        states = as_tensor("states", states)
        values, _ = self._flatten("states", states)
        free = None if known is None else ~as_mask(known, states).reshape(values.shape).to(self.device)
        signs = self._dynamics("sync").target(self._read("states", values, free), free)
        return self._write(signs, states.dtype).view(states.shape)

    def is_stable(self, states: Data) -> Tensor:
        """For each state, whether no unit would change."""
        values, leading = self._flatten("states", states)
        signs = self._read("states", values)
        return (self._dynamics("sync").target(signs, None) == signs).all(1).view(leading)

    def _dynamics(
        self, update: str | None, order: Order | None = None, generator: torch.Generator | None = None
    ) -> Pairwise:
        update = choice("update", self.update if update is None else update, UPDATES)
        order = self._as_order(self.order if order is None else order)
        orders = Orders(order if update == "async" else "sequential", self.num_units, generator)
        couplings = self._couplings()
        offset = couplings.offset(self._bias)
        if offset.isnan().any():
            raise ValueError("bias holds NaN; set it to finite values")
        kind = backends.pairwise(choice("backend", self.backend, backends.BACKENDS), couplings, update)
        return kind(couplings, offset, update, choice("tie", self.tie, TIES), orders)

    def _settings(self) -> dict[str, Any]:
        names = ("update", "order", "tie", "backend")
        return {**super()._settings(), **{name: getattr(self, name) for name in names}}
