"""What the two Boltzmann machines share."""

import math
from collections.abc import Iterable
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._utils.devices import to_device, to_supported_dtype
from .._utils.encoding import ENCODINGS, from_signs, relax, to_signs
from .._utils.validation import (
    Data,
    Device,
    as_mask,
    as_temperatures,
    as_tensor,
    choice,
    finite,
    integer,
    leading_axes,
)
from ..dynamics.pairwise.sampling import draw_signs
from ..memories.config import settings_of
from . import training
from .partition import Estimate, Path, anneal, enumerable, log_sum

_METHODS = ("auto", "exact", "ais")
_SWEEPS = 100


class Machine(nn.Module):
    """A distribution p(v) ∝ Σₕ exp(−E(v, h)) over two-level visible units, with hidden ones summed out.

    Parameters and energies are in the terms of the ``encoding``. Inside, states are ±1 floats.
    """

    weight: nn.Parameter
    trained: Tensor  # once above zero, `fit` goes on from the parameters. A float: bools cannot be averaged

    def __init__(
        self, num_visible: int, num_hidden: int, encoding: str, device: Device, dtype: torch.dtype | None
    ) -> None:
        super().__init__()
        self.num_visible = integer("num_visible", num_visible)
        self.num_hidden = integer("num_hidden", num_hidden, 0)
        self.encoding = choice("encoding", encoding, ENCODINGS)
        self.register_buffer("trained", torch.zeros((), device=device, dtype=dtype))
        self._chains: Tensor | None = None

    def reset_parameters(self) -> None:
        """Forget all training, and start as the constructor does."""
        self._chains = None
        with torch.no_grad():
            for tensor in (self.trained, *self.parameters()):
                tensor.zero_()
            self._draw_weight()

    @property
    def device(self) -> torch.device:
        return self.weight.device

    @property
    def dtype(self) -> torch.dtype:
        return self.weight.dtype

    def energy(self, visible: Data, hidden: Data | None = None) -> Tensor:
        """E(v, h) for ``(..., num_visible)`` and ``(..., num_hidden)`` states."""
        if hidden is None and self.num_hidden:
            raise ValueError("energy needs the hidden states too; free_energy(visible) sums them out")
        v, leading = self._relaxed("visible", visible, self.num_visible)
        h, also = (v[:, :0], leading) if hidden is None else self._relaxed("hidden", hidden, self.num_hidden)
        if also != leading:
            raise ValueError(f"visible and hidden states have different batch axes: {leading} and {also}")
        return self._energy(v, h).view(leading)

    def free_energy(self, visible: Data) -> Tensor:
        """F(v) = −log Σₕ exp(−E(v, h))."""
        v, leading = self._relaxed("visible", visible, self.num_visible)
        return self._free_energy(v).view(leading)

    def log_partition(
        self,
        method: str = "auto",
        *,
        chains: int = 200,
        steps: int = 2000,
        generator: torch.Generator | None = None,
    ) -> Estimate:
        """log Z, with its standard error.

        Args:
            method: ``"exact"`` enumerates, and is differentiable. ``"ais"`` is annealed importance sampling,
                whose error shows only the spread of its ``chains``: if they all miss a mode, the value is
                too low by more. ``"auto"`` enumerates when that takes no more than seconds.
        """
        bits, width = self._enumeration()
        if choice("method", method, _METHODS) == "exact" or (method == "auto" and enumerable(bits, width)):
            self._require_enumerable("the exact partition function", "use method='ais'", effort=16)
            value = log_sum(self._log_marginal, bits, width, self._like)
            return Estimate(value, torch.zeros_like(value))
        with torch.no_grad():
            return anneal(self._path(integer("chains", chains, 2), generator), integer("steps", steps))

    def log_prob(self, data: Data, log_partition: Estimate | Tensor | float | None = None) -> Tensor:
        """log p(v) of each item. To know its error, or to save time, pass in ``log_partition()``."""
        v, leading = self._signs("data", data)
        free = self._free_energy(v).view(leading)
        log_z = self.log_partition() if log_partition is None else log_partition
        return -free - (log_z.value if isinstance(log_z, Estimate) else log_z)

    @torch.no_grad()
    def sample(
        self,
        start: int | Data = 1,
        *,
        sweeps: int | None = None,
        temperature: float | Data = 1.0,
        known: Data | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """The visible states at the ends of Gibbs chains.

        Args:
            start: a number of chains to start at random, or their first ``(..., num_visible)`` states.
            sweeps: by default 100, or one for each temperature.
            temperature: one value, or one for each sweep.
            known: a bool mask of units to clamp. The others may be blank, as in a memory's ``recall``.
        """
        if torch.jit.is_tracing():  # even with no noise, the sweeps branch on values
            raise RuntimeError("torch.jit.trace would keep one sample for good; sample outside the trace")
        temperatures = as_temperatures(temperature, sweeps, default=_SWEEPS)
        if isinstance(start, int):
            fair = self._like.new_zeros(integer("the number of chains", start, 0), self.num_visible)
            start = from_signs(draw_signs(fair, 1, generator), self.encoding, self.dtype)
        start = to_supported_dtype(as_tensor("start", start), self.device)
        free = None if known is None else ~as_mask(known, start).reshape(-1, start.shape[-1]).to(self.device)
        v, _ = self._signs("probes", start, free)
        finite("the parameters", nn.utils.parameters_to_vector(self.parameters()))
        v, _ = self._gibbs(v, None, free, temperatures, generator)
        return from_signs(v, self.encoding, start.dtype).reshape(start.shape)

    def complete(
        self,
        probes: Data,
        known: Data,
        *,
        method: str = "gibbs",
        sweeps: int = _SWEEPS,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Fill in the units that are not ``known``: by ``"gibbs"`` sampling, or by ``"icm"``.

        Iterated conditional modes give each unit in turn its likelier value, and involve no chance.
        """
        temperature = float(choice("method", method, ("gibbs", "icm")) == "gibbs")
        probes = as_tensor("probes", probes)
        return self.sample(probes, sweeps=sweeps, temperature=temperature, known=known, generator=generator)

    def loss(
        self, data: Data, *, method: str = "pcd", sweeps: int = 1, generator: torch.Generator | None = None
    ) -> Tensor:
        """A scalar to minimise on a batch, with any optimiser.

        Args:
            method: ``"exact"`` is the mean negative log-likelihood, and ``"pseudolikelihood"`` its stand-in
                for a machine with nothing hidden. For ``"pcd"`` only the gradient has a meaning: it
                estimates that of ``"exact"`` from persistent chains, which each call moves by ``sweeps``.
        """
        v, _ = self._signs("data", data)
        if not len(v):
            raise ValueError("data are empty; give at least one item")
        self._check_method(method)
        self.trained.fill_(1)
        return self._loss(v, method, integer("sweeps", sweeps), generator)

    def fit(
        self,
        data: Data | Iterable[Any],
        *,
        method: str = "pcd",
        epochs: int | None = None,
        batch_size: int = 100,
        lr: float = 0.02,
        sweeps: int = 1,
        progress: bool = True,
        generator: torch.Generator | None = None,
    ) -> Self:
        """Learn the distribution of ``data``. A later call goes on from there; a failed one changes nothing.

        Args:
            data: ``(count, num_visible)``, or a DataLoader of such batches or of ``(batch, labels)``. Images
                are flattened. The data are held in memory, at a byte for each unit.
            method: persistent contrastive divergence (``"pcd"``), ``"exact"`` maximum likelihood for a small
                machine, or ``"pseudolikelihood"``. The last two run L-BFGS on all the data, until converged.
            epochs: the most passes. By default 1,000 for L-BFGS, and enough for 6,000 updates of ``"pcd"``.
            batch_size, lr, sweeps: for ``"pcd"``. Adam's rate falls to zero from ``lr``, or from a quarter of
                it for ±1 units, whose weights count four times as much.
        """
        self._check_method(method)
        loss = partial(self._loss, method=method, sweeps=sweeps, generator=generator)
        with training.all_or_nothing(self), torch.inference_mode(False), torch.enable_grad():
            signs = training.gather(data, self.num_visible, lambda batch: self._signs("data", batch)[0])
            means = signs.sum(0).to(self._like) / (len(signs) + 2)  # as if both values had been seen
            if not self.trained:
                with torch.no_grad():
                    self._start(means, generator)
                    self.trained.fill_(1)
            if method == "pcd":
                integer("sweeps", sweeps)
                centre = self._values(torch.cat([means, means.new_zeros(self.num_hidden)]))
                step, reach = partial(self._centred_step, centre), (2 * self._stretch) ** 2
                training.descend(self, loss, signs, step, reach, epochs, batch_size, lr, progress, generator)
            else:
                training.converge(self, loss, signs.to(means), epochs, progress)
            finite("the fitted parameters", nn.utils.parameters_to_vector(self.parameters()))
        return self

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in settings_of(self).items())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.trained = self.trained.to(self.dtype)  # a bool in 0.1.0

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self.trained = self.trained.to(self.dtype)  # assign=True may have brought that bool
        self._chains = None  # they sampled the parameters that are gone

    # What a kind of machine supplies. States are flat ±1 floats, in which 0 is a blank.

    def _energy(self, v: Tensor, h: Tensor) -> Tensor:
        raise NotImplementedError

    def _free_energy(self, v: Tensor) -> Tensor:
        raise NotImplementedError

    def _enumeration(self) -> tuple[int, int]:
        """How many units the exact partition function runs over, and the cost of one of their states."""
        raise NotImplementedError

    def _log_marginal(self, states: Tensor) -> Tensor:
        """log Σ exp(−E) over the units that are not among those."""
        raise NotImplementedError

    def _gibbs(
        self, v: Tensor, h: Tensor | None, free: Tensor | None, temperatures: list[float], generator: Any
    ) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def _path(self, chains: int, generator: torch.Generator | None) -> Path:
        raise NotImplementedError

    def _contrast(self, data: Tensor, v: Tensor, h: Tensor, sweeps: int, generator: Any) -> Tensor:
        """The mean energy with the data clamped, less that of the chains."""
        raise NotImplementedError

    def _pseudolikelihood(self, v: Tensor) -> Tensor:
        raise NotImplementedError

    def _draw_weight(self) -> None:
        raise NotImplementedError

    def _start(self, means: Tensor, generator: torch.Generator | None) -> None:
        """Begin from independent units with these ±1 ``means``, and small weights."""
        raise NotImplementedError

    def _shift_biases(self, means: Tensor, sign: int) -> None:
        """Add ``sign`` times the weighted ``means`` of the other units to each bias."""
        raise NotImplementedError

    def _centre_gradients(self, means: Tensor) -> None:
        """Turn the gradients into those of the parameters with shifted biases."""
        raise NotImplementedError

    # The machinery.

    @property
    def _like(self) -> Tensor:
        """An empty tensor on the device and in the type that the work is done in."""
        return torch.empty(0, device=self.device, dtype=torch.promote_types(self.dtype, torch.float32))

    @property
    def _stretch(self) -> float:
        """How far a unit's value moves for each step of its sign."""
        return 0.5 if self.encoding == "binary" else 1.0

    def _values(self, signs: Tensor) -> Tensor:
        return (signs + 1) / 2 if self.encoding == "binary" else signs

    def _softplus(self, inputs: Tensor) -> Tensor:
        """log Σ exp(input · value) over the two values of each unit, summed over the last axis."""
        if self.encoding == "binary":
            return nn.functional.softplus(inputs, threshold=40).sum(-1)
        return torch.logaddexp(inputs, -inputs).sum(-1)

    def _signs(self, name: str, data: Data, free: Tensor | None = None) -> tuple[Tensor, tuple[int, ...]]:
        values = as_tensor(name, data)
        leading = leading_axes(name, values, (self.num_visible,))
        signs = to_signs(
            name, to_device(values.reshape(-1, self.num_visible), self.device), self.encoding, free
        )
        return signs.to(self._like), leading

    def _relaxed(self, name: str, data: Data, size: int) -> tuple[Tensor, tuple[int, ...]]:
        values = as_tensor(name, data)
        leading = leading_axes(name, values, (size,))
        flat = to_device(values.reshape(math.prod(leading), size), self.device)
        return relax(name, flat, self.encoding, self._like.dtype), leading

    def _require_enumerable(self, what: str, alternative: str, effort: int = 1) -> None:
        bits, width = self._enumeration()
        if not enumerable(bits, width, effort):
            raise ValueError(f"{what} would sum over 2^{bits} states, which is out of reach; {alternative}")

    def _check_method(self, method: str) -> None:
        if choice("method", method, ("pcd", "exact", "pseudolikelihood")) == "exact":
            self._require_enumerable("exact maximum likelihood", "use method='pcd'")
        if method == "pseudolikelihood" and self.num_hidden:
            raise ValueError("pseudo-likelihood needs a machine with no hidden units; use 'pcd' or 'exact'")

    def _loss(self, v: Tensor, method: str, sweeps: int, generator: torch.Generator | None) -> Tensor:
        v = v.to(self._like)
        if method == "exact":
            return self._free_energy(v).mean() + self.log_partition("exact").value
        if method == "pseudolikelihood":
            return self._pseudolikelihood(v)
        with torch.no_grad():
            if self._chains is None:
                chains, hidden = v[torch.arange(max(len(v), 100), device=v.device) % len(v)], None
            else:
                chains, hidden = self._chains.to(v).split([self.num_visible, self.num_hidden], 1)
            chains, hidden = self._gibbs(chains, hidden, None, [1.0] * sweeps, generator)
            self._chains = torch.cat([chains, hidden], 1)
        return self._contrast(v, chains, hidden, sweeps, generator)

    @torch.no_grad()
    def _centred_step(self, means: Tensor, optimizer: torch.optim.Optimizer) -> None:
        """Step as if each unit were centred on its running mean, so that no weight has to act as a bias."""
        assert self._chains is not None
        hidden = slice(self.num_visible, None)
        means[hidden].lerp_(self._values(self._chains[:, hidden].mean(0)), 0.01)
        self._centre_gradients(means)
        self._shift_biases(means, 1)
        optimizer.step()
        self._shift_biases(means, -1)


def parameter(*shape: int, device: Device, dtype: torch.dtype | None) -> nn.Parameter:
    return nn.Parameter(torch.zeros(shape, device=device, dtype=dtype))
