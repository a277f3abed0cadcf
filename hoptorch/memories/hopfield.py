"""The classical Hopfield network."""

import math
from typing import Any

import torch
from torch import Tensor

from .._checks import Data, Device, Shape, choice, flag, number, schedule
from .._warnings import CapacityWarning, warn
from ..dynamics import backends
from ..dynamics.pairwise.definition import TIES, UPDATES, Pairwise, sign_update
from ..dynamics.pairwise.sampling import gibbs
from ..rules._registry import Rule
from .base import Memory, Order
from .batch import Batch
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
        backend: ``"auto"``, ``"torch"``, ``"numba"`` (CPU) or ``"triton"`` (CUDA). All give the same answer.
        check_capacity: let ``store`` try a sample of the patterns, and give one ``CapacityWarning`` if a
            good share of them would not be recalled.
        straight_through: pass the gradient at the result unchanged to the probes, so that an encoder
            before the network trains. End the encoder with ``hoptorch.nn.Binarize``.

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
        straight_through: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(shape, rule, encoding, max_steps, straight_through, device, dtype)
        self.update = choice("update", update, UPDATES)
        self.order = self._as_order(order)
        self.tie = choice("tie", tie, TIES)
        self.backend = choice("backend", backend, backends.BACKENDS)
        self.check_capacity = flag("check_capacity", check_capacity)
        self._next_check: float = 1

    def step(self, states: Data, known: Data | None = None) -> Tensor:
        """One synchronous update of the units that are not ``known``. It compiles and exports whole."""
        batch = Batch(self, "states", states, known)
        update = self._traced_step if torch.compiler.is_compiling() else self._dynamics("sync").target
        return self._attach(batch.map(update), batch.values)

    def is_stable(self, states: Data) -> Tensor:
        """For each state, whether no unit would change."""
        batch, dynamics = Batch(self, "states", states), self._dynamics("sync")
        verdicts = [dynamics.run(*batch.read(part), 0).converged for part in batch.parts()]
        return torch.cat(verdicts).view(batch.leading)

    def conditional(self, states: Data, temperature: float = 1.0) -> Tensor:
        """For each unit, the chance σ(2h / T) that it is on, given all the others."""
        fields = self.field(states)
        if number("temperature", temperature, closed=True) == 0:
            return (self.step(states) > 0).to(fields.dtype)
        return torch.sigmoid(2 * fields / temperature)

    def sample(
        self,
        states: Data,
        *,
        temperature: float | Data = 1.0,
        sweeps: int | None = None,
        known: Data | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Run a Gibbs chain from each state, in the network's ``order``, and return where the chains end.

        In the long run a state has chance proportional to exp(−E / T). The theory's temperatures are for
        ``rule=Hebbian("neurons")``.

        Args:
            temperature: one value, or one for each sweep, to anneal. At 0 this is asynchronous recall.
            sweeps: by default, as many as there are temperatures.
            known: as for ``recall``.
        """
        temperatures = schedule(temperature, sweeps)
        batch = Batch(self, "states", states, known)
        self._require_patterns()
        dynamics = self._dynamics("async", None, generator)
        return batch.map(lambda signs, free: gibbs(dynamics, signs, free, temperatures, generator))

    def diagnose(self) -> Diagnosis:
        """Which stored patterns hold, why the others do not, and what to change. Print the result."""
        Memory._require_patterns(self)
        return diagnose(self._patterns, self._trial(), self._rule)

    def _read(self, name: str, values: Tensor, free: Tensor | None = None) -> Tensor:
        signs = backends.quick_signs(self.backend, values, -1 if self.encoding == "bipolar" else 0)
        return super()._read(name, values, free) if signs is None else signs

    def _traced_step(self, signs: Tensor, free: Tensor | None) -> Tensor:
        sums, _, offset = self._traced_couplings(signs)
        return sign_update(sums + offset, signs, free, self.tie)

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
        orders = self._orders(update, self.order if order is None else order, generator)
        couplings = self._couplings()
        offset = couplings.offset(self._bias)
        if offset.isnan().any():
            raise ValueError("bias holds NaN; set it to finite values")
        kind = backends.pairwise(
            choice("backend", self.backend, backends.BACKENDS), couplings, update, orders
        )
        return kind(couplings, offset, update, choice("tie", self.tie, TIES), orders)

    def _settings(self) -> dict[str, Any]:
        names = ("update", "order", "tie", "backend", "check_capacity", "straight_through")
        return {**super()._settings(), **self._named(*names)}
