"""The classical Hopfield network."""

import math
from typing import Any

import torch
from torch import Tensor

from .._checks import Data, Device, Shape, as_mask, as_tensor, choice, flag
from .._warnings import CapacityWarning, warn
from ..dynamics import backends
from ..dynamics.orders import Orders
from ..dynamics.pairwise import TIES, UPDATES, Pairwise
from ..rules._registry import Rule
from .base import Memory, Order
from .diagnosis import Diagnosis, capacity_problem, diagnose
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
        check_capacity: let ``store`` try a sample of the patterns, and give one ``CapacityWarning`` if a
            good share of them would not be recalled.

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
        check_capacity: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(shape, rule, encoding, max_steps, device, dtype)
        self.update = choice("update", update, UPDATES)
        self.order = self._as_order(order)
        self.tie = choice("tie", tie, TIES)
        self.backend = choice("backend", backend, backends.BACKENDS)
        self.check_capacity = flag("check_capacity", check_capacity)
        self._next_check: float = 1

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

    def diagnose(self) -> Diagnosis:
        """Which stored patterns hold, why the others do not, and what to change. Print the result."""
        Memory._require_patterns(self)
        return diagnose(self._patterns, self._trial(), self._rule)

    def _trial(self) -> Pairwise:
        """The network's own dynamics, as far as they are quick and leave the global generator alone."""
        slow = self.update == "greedy" and self._couplings().matrix_free
        return self._dynamics("async" if slow else None, "sequential")

    def _add(self, patterns: Data) -> None:
        super()._add(patterns)
        # Checks thin out as the store grows, so that adding patterns one by one stays cheap.
        if self.check_capacity and self.num_patterns >= self._next_check:
            self._next_check = self.num_patterns * 1.1
            problem = capacity_problem(self._patterns, self._trial(), self._rule)
            if problem:
                self._next_check = math.inf
                warn(f"{problem} See diagnose(); check_capacity=False turns this off.", CapacityWarning)

    def _reset_caches(self) -> None:
        super()._reset_caches()
        self._next_check = 1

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
        kind = backends.pairwise(
            choice("backend", self.backend, backends.BACKENDS), couplings, update, orders
        )
        return kind(couplings, offset, update, choice("tie", self.tie, TIES), orders)

    def _settings(self) -> dict[str, Any]:
        names = ("update", "order", "tie", "backend", "check_capacity")
        return {**super()._settings(), **{name: getattr(self, name) for name in names}}
