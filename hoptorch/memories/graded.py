"""Hopfield's network of graded units."""

from typing import Any

import torch
from torch import Tensor

from .._checks import Device, Shape, number
from ..dynamics.continuous.graded import Graded, leak_energy
from ..dynamics.loop import Dynamics
from ..rules._registry import Rule
from .base import Order
from .weighted import WeightedMemory


class GradedNetwork(WeightedMemory):
    """Units v = tanh(gain · u) that follow du/dt = −u + W v + b, by Euler steps.

    It stores two-level patterns by the rules of ``HopfieldNetwork``, and its states lie between the
    levels. Float probes give graded states; integer and bool probes give the nearer level. The energy is
    −½ vᵀWv − bᵀv + Σᵢ ∫₀^vᵢ atanh(x) dx / gain. (Hopfield, 1984.)

    Args:
        shape: of one pattern.
        rule, encoding: as for ``HopfieldNetwork``.
        gain: how steep the units are. At high gain they behave as the discrete network's do.
        dt: the step, at most 1. The default, 1 / (1 + gain · |least eigenvalue of W|), is the longest
            with which the energy is sure to fall.
        tolerance: a state has converged when each v is this close to tanh(gain · field).
        max_steps: the most steps for one probe.

    >>> GradedNetwork(3, gain=1).store([1, -1, 1])([0.5, 0.1, 0.2]).round(decimals=2)
    tensor([ 0.9600, -0.9600,  0.9600])
    """

    _graded = True

    def __init__(
        self,
        shape: Shape,
        *,
        rule: str | Rule = "hebbian",
        gain: float = 10.0,
        dt: float | None = None,
        tolerance: float = 1e-4,
        max_steps: int = 1000,
        encoding: str = "bipolar",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(shape, rule, encoding, max_steps, False, device, dtype)
        self.gain = number("gain", gain)
        self.dt = None if dt is None else number("dt", number("dt", dt), 0, 1, closed=True)
        self.tolerance = number("tolerance", tolerance, closed=True)

    def _dynamics(
        self, update: str | None, order: Order | None, generator: torch.Generator | None
    ) -> Dynamics:
        self._only_synchronous(update, order)
        gain = number("gain", self.gain)
        dt = 1 / (1 + gain * self._stiffness()) if self.dt is None else self.dt
        return Graded(self._field, gain, dt, self.tolerance)

    def _stiffness(self) -> float:
        """A bound on minus the least eigenvalue of W."""
        couplings = self._couplings()
        if self._implied:
            return self.num_patterns * couplings.scale  # XᵀX has none below zero, and the diagonal was P
        if "stiffness" not in couplings.prepared:
            couplings.prepared["stiffness"] = -float(torch.linalg.eigvalsh(self.weight.cpu().double())[0])
        return couplings.prepared["stiffness"]

    def _energy(self, states: Tensor) -> Tensor:
        return super()._energy(states) + leak_energy(states, self.gain)

    def _settings(self) -> dict[str, Any]:
        return {**super()._settings(), **self._named("gain", "dt", "tolerance")}
