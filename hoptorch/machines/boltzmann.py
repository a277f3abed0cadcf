"""The fully connected Boltzmann machine."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from .._utils.devices import uniform
from .._utils.tracing import is_capturing_graph
from .._utils.validation import Data, Device
from ..dynamics import backends
from ..dynamics.pairwise.couplings import Couplings
from ..dynamics.pairwise.fields import symmetric_part
from ..dynamics.pairwise.reference import Pairwise
from ..dynamics.pairwise.sampling import draw_signs, gibbs
from ..memories.hopfield import HopfieldNetwork
from .base import Machine, parameter
from .partition import Path, enumerable, log_sum
from .training import gradient

_CLAMPED_SWEEPS = 5  # for the hidden units to forget their start, when they are too many to sum out
_GRAPH_BATCH = 100  # the batch that a graph's blocks of hidden states are sized for, as it serves any batch


class BoltzmannMachine(Machine):
    """Units that are all connected: E = −½ xᵀWx − bᵀx, where x is the visible units and then the hidden.

    The partition function is exact up to about 22 units. ``free_energy`` and ``log_prob`` sum over the
    hidden units, so they need those to be few. (Ackley, Hinton and Sejnowski, 1985.)

    Attributes:
        weight: ``(units, units)``. Only its symmetric part counts, and not its diagonal.
        bias: ``(units,)``.

    >>> machine = BoltzmannMachine(2).fit([[0, 0], [1, 1], [1, 1], [0, 1], [1, 0]], method="exact")
    >>> round(machine.log_prob([1, 1]).exp().item(), 2)
    0.4
    """

    def __init__(
        self,
        num_visible: int,
        num_hidden: int = 0,
        *,
        encoding: str = "binary",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(num_visible, num_hidden, encoding, device, dtype)
        self._size = size = num_visible + num_hidden
        self.weight = parameter(size, size, device=device, dtype=dtype)
        self.bias = parameter(size, device=device, dtype=dtype)
        self.reset_parameters()

    def forward(self, visible: Data) -> Tensor:
        """``free_energy(visible)``."""
        return self.free_energy(visible)

    def to_hopfield(self, **options: Any) -> HopfieldNetwork:
        """The network whose ``sample`` at temperature 1 has this distribution. ``options`` go to it."""
        if self.num_hidden:
            raise ValueError(f"a network has no hidden units, and this machine has {self.num_hidden}")
        return HopfieldNetwork.from_weights(*self._in_signs(), **{"encoding": self.encoding, **options})

    @classmethod
    def from_hopfield(cls, network: HopfieldNetwork, *, encoding: str | None = None) -> Self:
        """The machine with ``network``'s distribution at temperature 1, by default in its encoding."""
        options = {"encoding": encoding or network.encoding, "device": network.device, "dtype": network.dtype}
        weight, bias = network.weight, network.bias
        machine = cls(network.num_units, **options)  # type: ignore[arg-type]
        if machine.encoding == "binary":
            weight, bias = 4 * weight, 2 * (bias - weight.sum(1))
        machine.load_state_dict({"weight": weight, "bias": bias, "trained": torch.tensor(True)})
        return machine

    def _symmetric(self) -> Tensor:
        return symmetric_part(self.weight.to(self._like))

    def _in_signs(self) -> tuple[Tensor, Tensor]:
        """The weights and bias that give ±1 units the same distribution."""
        weight, bias = self._symmetric().detach(), self.bias.detach().to(self._like)
        return (weight / 4, bias / 2 + weight.sum(1) / 4) if self.encoding == "binary" else (weight, bias)

    def _sampler(self, sweeps: int) -> Pairwise:
        """The dynamics for this many ``sweeps``, over all the chains."""
        weight, bias = self._in_signs()
        return backends.plain_pairwise("auto", Couplings.from_weight(weight), bias, "async", probes=sweeps)

    def _energy(self, v: Tensor, h: Tensor) -> Tensor:
        return -self._log_marginal(torch.cat([v, h], 1))

    def _log_marginal(self, states: Tensor) -> Tensor:
        x = self._values(states)
        return (x * (x @ self._symmetric() / 2 + self.bias)).sum(1)

    def _free_energy(self, v: Tensor) -> Tensor:
        count = _GRAPH_BATCH if is_capturing_graph() else len(v)
        if not enumerable(self.num_hidden, max(count, self.num_hidden), effort=16):
            raise ValueError(
                f"the free energy would sum over 2^{self.num_hidden} hidden states for each of {count:,} "
                "items, which is out of reach; use fewer hidden units, or a RestrictedBoltzmannMachine"
            )
        x, weight, split = self._values(v), self._symmetric(), self.num_visible
        inputs = x @ weight[:split]
        to_hidden = inputs[:, split:] + self.bias[split:]

        def log_weight(h: Tensor) -> Tensor:
            y = self._values(h)
            return to_hidden @ y.T + (y * (y @ weight[split:, split:])).sum(1) / 2

        hidden = log_sum(log_weight, self.num_hidden, count + self.num_hidden, v)
        return -(x * (inputs[:, :split] / 2 + self.bias[:split])).sum(1) - hidden

    def _enumeration(self) -> tuple[int, int]:
        return self._size, self._size

    def _gibbs(
        self, v: Tensor, h: Tensor | None, free: Tensor | None, temperatures: list[float], generator: Any
    ) -> tuple[Tensor, Tensor]:
        states = torch.cat([v, v.new_zeros(len(v), self.num_hidden) if h is None else h], 1).to(torch.int8)
        movable = torch.ones_like(states, dtype=torch.bool)
        if free is not None:
            movable[:, : self.num_visible] = free
        states = gibbs(
            self._sampler(len(states) * len(temperatures)), states, movable, temperatures, generator
        ).to(v)
        return states[:, : self.num_visible], states[:, self.num_visible :]

    def _path(self, chains: int, generator: torch.Generator | None) -> Path:
        sampler = self._sampler(backends.MANY)  # annealing takes thousands of moves

        def move(states: Tensor, beta: float) -> Tensor:
            return gibbs(sampler, states.to(torch.int8), None, [1 / beta], generator).to(states)

        start = draw_signs(self._like.new_zeros(chains, self._size), 1, generator)
        return Path(
            start, self._size * math.log(2), lambda states, betas: betas * self._log_marginal(states), move
        )

    def _contrast(self, data: Tensor, v: Tensor, h: Tensor, sweeps: int, generator: Any) -> Tensor:
        if self.num_hidden <= 8:
            return self._free_energy(data).mean() - self._free_energy(v).mean()
        with torch.no_grad():
            clamped = torch.zeros_like(data, dtype=torch.bool)
            _, inferred = self._gibbs(data, None, clamped, [1.0] * (_CLAMPED_SWEEPS + sweeps), generator)
        return self._energy(data, inferred).mean() - self._energy(v, h).mean()

    def _pseudolikelihood(self, v: Tensor) -> Tensor:
        fields = self._stretch * (self._values(v) @ self._symmetric() + self.bias)
        return torch.nn.functional.softplus(-2 * v * fields).sum(1).mean()

    def _draw_weight(self, generator: torch.Generator | None = None) -> None:
        """Hidden units with no weights would all learn the same, which for parity is nothing."""
        draws = (uniform((self._size, self.num_hidden), generator, self.device) - 0.5) / self._stretch**2
        self.weight.zero_()[:, self.num_visible :] = draws / self._size**0.5
        self.weight.copy_((self.weight + self.weight.T).fill_diagonal_(0))

    def _start(self, means: Tensor, generator: torch.Generator | None) -> None:
        means = torch.cat([means, means.new_zeros(self.num_hidden)])
        self._draw_weight(generator)
        self.bias.copy_(means.atanh() / self._stretch)
        self._shift_biases(self._values(means), -1)

    def _shift_biases(self, means: Tensor, sign: int) -> None:
        self.bias.add_(self._symmetric() @ means, alpha=sign)

    def _centre_gradients(self, means: Tensor) -> None:
        through_bias = torch.outer(gradient(self.bias), means)
        gradient(self.weight).sub_((through_bias + through_bias.T) / 2).fill_diagonal_(0)
