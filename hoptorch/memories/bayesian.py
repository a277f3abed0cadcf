"""The maximum-likelihood memory for bit-flip noise."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._checks import Data, Device, Shape, number
from ..dynamics.continuous.graded import Continuous, leak_energy, posterior_mean
from ..dynamics.exact import project
from ..dynamics.loop import Dynamics
from ..dynamics.orders import Orders
from ..dynamics.overlap.definition import Table, exponential_table
from .base import Order
from .overlap import OverlapMemory

_TOLERANCE = 1e-5


class BayesianMemory(OverlapMemory):
    """Moves all units at once to the sign of the posterior mean of the pattern behind the state.

    If each bit flips with chance p, the posterior is softmax(β X z), with β = ½ ln((1 − p) / p). The
    energy is −log Σ exp(β ξ·z) / β. Capacity is limited only by how far apart the patterns are.
    (Hancock and Kittler, 1993.)

    Args:
        shape: of one pattern.
        flip_prob: p, above 0 and below 0.5.
        gain: if given, z ← tanh(gain · posterior mean). Float probes may then be graded, and give graded
            states; the energy gains the term of a ``GradedNetwork``.
        max_steps, encoding, straight_through: as for ``HopfieldNetwork``.
        backend: ``"auto"``, ``"torch"`` or ``"numba"``.

    >>> BayesianMemory(3, flip_prob=0.25).store([[1, 1, 1], [-1, -1, -1]]).posterior([1, 1, -1])
    tensor([0.7500, 0.2500])
    """

    def __init__(
        self,
        shape: Shape,
        *,
        flip_prob: float = 0.1,
        gain: float | None = None,
        max_steps: int = 100,
        encoding: str = "bipolar",
        backend: str = "auto",
        straight_through: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(shape, encoding, max_steps, backend, straight_through, device, dtype)
        self.flip_prob = number("flip_prob", flip_prob, 0, 0.5)
        self.gain = None if gain is None else number("gain", gain)

    def posterior(self, probes: Data, known: Data | None = None) -> Tensor:
        """``(..., num_patterns)``: the chance that each probe came from each pattern. Blanks tell nothing."""

        def chances(states: Tensor) -> Tensor:
            return (self._beta * project(states, self._patterns, self._float_for(states))).softmax(1)

        return self._for_probes(chances, probes, known)

    @property
    def _beta(self) -> float:
        prob = number("flip_prob", self.flip_prob, 0, 0.5)
        return (math.log1p(-prob) - math.log(prob)) / 2

    @property
    def _graded(self) -> bool:
        return self.gain is not None

    def _dynamics(
        self, update: str | None, order: Order | None, generator: torch.Generator | None
    ) -> Dynamics:
        self._only_synchronous(update, order)
        if self.gain is None:
            return self._overlaps(self._table(), "sync", Orders("sequential", self.num_units))
        return self._tanh_form(lambda z: posterior_mean(z, self._patterns, self._beta))

    def _table(self) -> Table:
        return exponential_table(self.num_units, self._beta, False)

    def _tanh_form(self, mean: Callable[[Tensor], Tensor]) -> Dynamics:
        gain = number("gain", self.gain)
        return Continuous(lambda z: (gain * mean(z)).tanh(), _TOLERANCE)

    def _energy(self, states: Tensor) -> Tensor:
        self._require_patterns()
        energy = -(self._beta * project(states, self._patterns, states.dtype)).logsumexp(1) / self._beta
        return energy if self.gain is None else energy + leak_energy(states, self.gain)

    def _settings(self) -> dict[str, Any]:
        return {**self._named("flip_prob", "gain"), **super()._settings()}
