"""The modern Hopfield network, for real-valued patterns."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from .._checks import Data, Device, Shape, as_tensor, choice, finite, number
from ..dynamics.continuous.attention import SEPARATIONS
from ..dynamics.continuous.modern import SIMILARITIES, Keys, Modern, sharp_beta, why_no_energy
from .base import Memory, Order


class ModernHopfield(Memory):
    """Moves a state to a weighted mean of the patterns: z ← Xᵀ separation(β · similarity(z, X)).

    Recall is differentiable in the probes. Integer probes give rounded states. Under ``"dot"``, the
    brightest pattern swallows its neighbours; under a distance it does not. (Ramsauer et al., 2020;
    Millidge et al., 2022.)

    Args:
        shape: of one pattern.
        beta: how sharply to choose. By default it follows the stored patterns, at any scale, and is sharp
            enough to tell the most alike apart. Lower it for blends, or for useful gradients.
        similarity: ``"euclidean"`` (−½|z − ξ|²), ``"dot"``, ``"cosine"`` or ``"manhattan"`` (−|z − ξ|₁).
        separation: ``"softmax"``, the sparse ``"sparsemax"`` or ``"entmax15"``, or ``"max"``.
        tolerance: a state has converged when a step would move no entry by more than this share of the
            patterns' range.
        max_steps: the most steps for one probe.

    >>> memory = ModernHopfield(2).store([[0.0, 1.0], [4.0, 4.0]], values=[10.0, 20.0])
    >>> memory([3.0, 5.0]), memory.lookup([3.0, 5.0])
    (tensor([4., 4.]), tensor(20.))
    """

    _STATE = ("patterns", "values")
    _values: Tensor

    def __init__(
        self,
        shape: Shape,
        *,
        beta: float | None = None,
        similarity: str = "euclidean",
        separation: str = "softmax",
        tolerance: float = 1e-4,
        max_steps: int = 100,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(shape, max_steps, device, dtype, signs=False)
        self.beta = None if beta is None else number("beta", beta)
        self.similarity = choice("similarity", similarity, SIMILARITIES)
        self.separation = choice("separation", separation, SEPARATIONS)
        self.tolerance = number("tolerance", tolerance, closed=True)
        self._hold("_values", self._like.new_empty(0))

    @property
    def values(self) -> Tensor | None:
        """A copy of the values attached to the patterns, if there are any."""
        return self._values.clone() if len(self._values) else None

    def store(self, patterns: Data, values: Data | None = None) -> Self:
        """Add patterns, each with a value of any shape (for a label, one-hot) or all with none."""
        with self._transaction():
            leading = self._flatten("patterns", patterns)[1]
            if math.prod(leading) and self.num_patterns and (values is None) == bool(len(self._values)):
                have = "have values" if values is None else "have no values"
                raise ValueError(
                    f"the stored patterns {have}, and new ones must be the same; or call clear()"
                )
            if values is not None:
                self._add_values(as_tensor("values", values), leading)
            self._add(patterns)
        return self

    def association(self, probes: Data, known: Data | None = None) -> Tensor:
        """``(..., num_patterns)``: each probe's weights on the patterns, before any step. They sum to 1."""
        return self._for_probes(lambda states: self._modern(states.dtype).weights(states), probes, known)

    def lookup(self, probes: Data, known: Data | None = None) -> Tensor:
        """The stored values, weighted by ``association``."""
        if self.num_patterns and not len(self._values):
            raise ValueError("the patterns were stored without values; use store(patterns, values=...)")

        def mix(states: Tensor) -> Tensor:
            values = self._values.reshape(len(self._values), -1).to(states.dtype)
            return self._modern(states.dtype).mix(states, values).view(len(states), *self._values.shape[1:])

        return self._for_probes(mix, probes, known)

    def _modern(self, dtype: torch.dtype) -> Modern:
        self._require_patterns()
        similarity = choice("similarity", self.similarity, SIMILARITIES)
        separation = choice("separation", self.separation, SEPARATIONS)
        keys = self._derive("keys", (similarity, dtype), lambda: Keys(self._patterns.to(dtype), similarity))
        beta = self.beta or self._derive("beta", similarity, lambda: sharp_beta(self._patterns, similarity))
        return Modern(keys, number("beta", beta), separation, self.tolerance)

    def _dynamics_for(
        self, probes: Tensor, update: str | None, order: Order | None, generator: torch.Generator | None
    ) -> Modern:
        self._only_synchronous(update, order)
        return self._modern(self._float_for(probes))

    def _energy(self, states: Tensor) -> Tensor:
        reason = why_no_energy(self.similarity, self.separation)
        if reason:
            raise ValueError(f"{self.similarity!r} with {self.separation!r} has no energy: {reason}")
        return self._modern(states.dtype).energy(states)

    def _trace_energy(self, frame: Tensor) -> Tensor:
        if why_no_energy(self.similarity, self.separation):
            return frame.new_full((len(frame),), torch.nan)
        return super()._trace_energy(frame)

    def _width(self) -> int:
        return self.num_units + self.num_patterns // 4  # scores stream past; a matmul wants many probes

    def _read(self, name: str, values: Tensor, free: Tensor | None = None) -> Tensor:
        states = values.to(self._float_for(values))
        valid = states.isfinite() if free is None else states.isfinite() | (free & states.isnan())
        if not valid.all():
            raise ValueError(
                f"{name} contain NaN or infinity. Only probes may be blank (NaN), and only at units that "
                "`known` marks False: pass known=~probes.isnan()"
            )
        return states

    def _read_patterns(self, values: Tensor) -> Tensor:
        return finite("patterns", values.to(self.dtype))

    def _write(self, states: Tensor, dtype: torch.dtype) -> Tensor:
        if dtype == torch.bool:
            return states > 0.5
        if not dtype.is_floating_point:
            states = states.round().clamp(torch.iinfo(dtype).min, torch.iinfo(dtype).max)
        return states.to(dtype)

    def _add_values(self, values: Tensor, leading: tuple[int, ...]) -> None:
        each = tuple(self._values.shape[1:] if len(self._values) else values.shape[len(leading) :])
        if values.shape != (*leading, *each):
            raise ValueError(
                f"values have shape {tuple(values.shape)}, but one for each pattern makes {(*leading, *each)}"
            )
        rows = finite("values", values.detach().to(self._like).reshape(math.prod(leading), *each))
        if len(self._values):
            self._append("_values", rows)
        else:
            self._values = rows.clone()

    def _select(self, keep: Tensor) -> None:
        self._values = self._values[keep] if len(self._values) else self._values
        super()._select(keep)

    def _state(self) -> dict[str, Tensor]:
        return {**super()._state(), "values": self._values.clone()}

    def _restore(self, state: dict[str, Tensor]) -> None:
        super()._restore(state)
        self._values = self._like.new_empty(0)
        if state["values"].numel():
            self._add_values(state["values"], (self.num_patterns,))

    def _settings(self) -> dict[str, Any]:
        return {**self._named("beta", "similarity", "separation", "tolerance"), **super()._settings()}
