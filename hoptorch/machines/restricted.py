"""The restricted Boltzmann machine."""

import math
from typing import Any

import torch
from torch import Tensor

from .._utils.devices import uniform
from .._utils.validation import Data, Device, integer
from ..dynamics.pairwise.sampling import draw_signs
from .base import Machine, parameter
from .partition import Path
from .training import gradient

_MODES = 64
_ROUNDS = 12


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
        super().__init__(num_visible, integer("num_hidden", num_hidden), encoding, device, dtype)
        self.weight = parameter(num_visible, num_hidden, device=device, dtype=dtype)
        self.visible_bias = parameter(num_visible, device=device, dtype=dtype)
        self.hidden_bias = parameter(num_hidden, device=device, dtype=dtype)
        self.reset_parameters()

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

    def _path(self, chains: int, generator: torch.Generator | None) -> Path:
        """From a mixture of independent models, one for each mode found. Chains rarely cross between modes.

        With the component k as one more variable, the weight at β is (πₖ qₖ(v, h))^(1−β) exp(−βE(v, h)).
        """
        inputs, masses = self._modes(generator)
        shares = ((masses.softmax(0) + 1 / len(masses)) / 2).log()  # half as mean field says, half evenly
        offsets, sizes = shares - self._softplus(inputs), [self.num_visible, self.num_hidden]

        def components(states: Tensor) -> Tensor:
            return torch.addmm(offsets, self._values(states), inputs.T)

        def pick(log_weights: Tensor) -> Tensor:
            gumbel = -(-uniform(log_weights.shape, generator, self.device).log()).log()
            return inputs[(log_weights + gumbel).argmax(1)]

        def log_weight(states: Tensor, betas: Tensor) -> Tensor:
            mixture = ((1 - betas[..., None]) * components(states)).logsumexp(-1)
            return mixture - betas * self._energy(*states.split(sizes, 1))

        def move(states: Tensor, beta: float) -> Tensor:
            down, up = pick((1 - beta) * components(states)).split(sizes, 1)
            h = draw_signs(self._stretch * up.lerp(self._up(states[:, : sizes[0]]), beta), 1, generator)
            v = draw_signs(self._stretch * down.lerp(self._down(h), beta), 1, generator)
            return torch.cat([v, h], 1)

        start = draw_signs(self._stretch * pick(shares.expand(chains, -1)), 1, generator)
        return Path(start, -math.log(len(inputs)), log_weight, move)  # at β = 1, each k counts Z once

    def _modes(self, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """The heaviest mean-field solutions: each one's inputs to all the units, and its log mass.

        The search begins at random hidden states, then keeps the best and tries changes to them.
        """
        best = self._like.new_zeros(0, self.num_hidden)
        h = draw_signs(best.new_zeros(8 * _MODES, self.num_hidden), 1, generator)
        for _ in range(_ROUNDS):
            _, h = self._gibbs(
                draw_signs(self._stretch * self._down(h), 1, generator), None, None, [1.0] * 5, generator
            )
            h = torch.cat([best, h])
            for _ in range(5):
                v = torch.tanh(self._stretch * self._down(h))
                h = torch.tanh(self._stretch * self._up(v))
            inputs = torch.cat([self._down(h), self._up(v)], 1)
            masses = self._softplus(inputs) - (self._values(v) @ self.weight.to(v) * self._values(h)).sum(1)
            order = masses.argsort(descending=True)
            repeated = (torch.cdist(h[order], h[order]) < 1).tril(-1).any(1)
            kept = order[~repeated][:_MODES]
            best = h[kept]
            parents = best[torch.arange(4 * _MODES) % len(best)]
            chances = uniform((len(parents), 1), generator, self.device) / 2
            h = torch.where(uniform(parents.shape, generator, self.device) < chances, -parents, parents)
        return inputs[kept], masses[kept]

    def _contrast(self, data: Tensor, v: Tensor, h: Tensor, sweeps: int, generator: Any) -> Tensor:
        return self._free_energy(data).mean() - self._free_energy(v).mean()

    def _draw_weight(self) -> None:
        torch.nn.init.normal_(self.weight, std=0.1 / self.num_visible**0.5)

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
