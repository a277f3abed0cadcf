"""The restricted Boltzmann machine."""

from typing import Any

import torch
from torch import Tensor

from .._checks import Data, Device, integer
from .._resources import uniform
from ..dynamics.sampling import draw_signs
from .base import Machine, gradient, parameter


class RestrictedBoltzmannMachine(Machine):
    """Visible and hidden units with weights only between the two: E = −vᵀWh − aᵀv − bᵀh.

    Each layer is sampled at once given the other. The partition function is exact while either layer has
    up to about 17 units.

    Attributes:
        weight: ``(num_visible, num_hidden)``.
        visible_bias, hidden_bias: a and b.

    >>> RestrictedBoltzmannMachine(6, 2)([1, 0, 1, 1, 0, 0]).shape
    torch.Size([2])
    """

    def __init__(
        self,
        num_visible: int,
        num_hidden: int,
        *,
        encoding: str = "binary",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(num_visible, integer("num_hidden", num_hidden), encoding, device)
        self.weight = parameter(num_visible, num_hidden, device=device, dtype=dtype)
        self.visible_bias = parameter(num_visible, device=device, dtype=dtype)
        self.hidden_bias = parameter(num_hidden, device=device, dtype=dtype)
        torch.nn.init.normal_(self.weight, std=0.1 / num_visible**0.5)

    def forward(self, visible: Data) -> Tensor:
        """The chance that each hidden unit is on, as features. Values between the two levels are allowed."""
        v, leading = self._relaxed("visible", visible, self.num_visible)
        return torch.sigmoid(2 * self._stretch * self._up(v)).to(self.dtype).view(*leading, self.num_hidden)

    def _up(self, v: Tensor) -> Tensor:
        return self._values(v) @ self.weight.to(v) + self.hidden_bias

    def _down(self, h: Tensor) -> Tensor:
        return self._values(h) @ self.weight.to(h).T + self.visible_bias

    def _energy(self, v: Tensor, h: Tensor) -> Tensor:
        return -(self._up(v) * self._values(h)).sum(1) - self._values(v) @ self.visible_bias.to(v)

    def _free_energy(self, v: Tensor) -> Tensor:
        return -self._softplus(self._up(v)) - self._values(v) @ self.visible_bias.to(v)

    def _enumeration(self) -> tuple[int, int]:
        return min(self.num_visible, self.num_hidden), max(self.num_visible, self.num_hidden)

    def _log_marginal(self, states: Tensor) -> Tensor:
        if self.num_visible <= self.num_hidden:
            return -self._free_energy(states)
        return self._softplus(self._down(states)) + self._values(states) @ self.hidden_bias.to(states)

    def _gibbs(
        self, v: Tensor, h: Tensor | None, free: Tensor | None, temperatures: list[float], generator: Any
    ) -> tuple[Tensor, Tensor]:
        if free is not None:
            v = self._fill(v)
        h = v.new_zeros(len(v), self.num_hidden) if h is None else h
        for temperature in temperatures:
            h = draw_signs(self._stretch * self._up(v), temperature, generator)
            new = draw_signs(self._stretch * self._down(h), temperature, generator)
            new = new if free is None else torch.where(free, new, v)
            if not any(temperatures) and torch.equal(new, v):
                break
            v = new
        return v, h

    def _fill(self, v: Tensor) -> Tensor:
        """Give blanks their likelier value, after mean-field steps that begin from what the biases expect."""
        blank, h = v == 0, v.new_zeros(len(v), self.num_hidden)
        for _ in range(10 if blank.any() else 0):
            v = torch.where(blank, torch.tanh(self._stretch * self._down(h)), v)
            h = torch.tanh(self._stretch * self._up(v))
        return draw_signs(v, 0, None)

    def _path(self, generator: torch.Generator | None) -> tuple[Tensor, Tensor, Any, Any]:
        base = self._independent_bias(generator)

        def log_weight(v: Tensor, beta: float) -> Tensor:
            return self._softplus(beta * self._up(v)) + self._values(v) @ base.lerp(
                self.visible_bias.to(v), beta
            )

        def move(v: Tensor, beta: float) -> Tensor:
            h = draw_signs(self._stretch * beta * self._up(v), 1, generator)
            return draw_signs(self._stretch * base.lerp(self._down(h), beta), 1, generator)

        log_z = self._softplus(base) + self._softplus(base.new_zeros(self.num_hidden))
        return self._stretch * base, log_z, log_weight, move

    def _independent_bias(self, generator: torch.Generator | None) -> Tensor:
        """Biases of independent units with the machine's own means: a much nearer start than fair coins."""
        start = draw_signs(self._like.new_zeros(200, self.num_visible), 1, generator)
        _, h = self._gibbs(start, None, None, [1.0] * 100, generator)
        means = torch.tanh(self._stretch * self._down(h)).mean(0)
        return (0.99 * means).atanh() / self._stretch

    def _contrast(self, data: Tensor, v: Tensor, h: Tensor, sweeps: int, generator: Any) -> Tensor:
        return self._free_energy(data).mean() - self._free_energy(v).mean()

    def _start(self, means: Tensor, generator: torch.Generator | None) -> None:
        reach = 1 / (self._stretch**2 * self.num_visible**0.5)  # much less, and a fit can stall on a saddle
        self.weight.copy_((uniform(self.weight.shape, generator, self.device) - 0.5) * reach)
        self.visible_bias.copy_(means.atanh() / self._stretch)
        self.hidden_bias.zero_()
        self._shift_biases(self._values(torch.cat([means, means.new_zeros(self.num_hidden)])), -1)

    def _shift_biases(self, means: Tensor, sign: int) -> None:
        visible, hidden = means.to(self.dtype).split([self.num_visible, self.num_hidden])
        self.visible_bias.addmv_(self.weight, hidden, alpha=sign)
        self.hidden_bias.addmv_(self.weight.T, visible, alpha=sign)

    def _centre_gradients(self, means: Tensor) -> None:
        visible, hidden = means.to(self.dtype).split([self.num_visible, self.num_hidden])
        weight, a, b = (gradient(p) for p in (self.weight, self.visible_bias, self.hidden_bias))
        weight.addr_(visible, b, alpha=-1).addr_(a, hidden, alpha=-1)
