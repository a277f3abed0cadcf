"""Memories with a weight for each pair of units, learnt by a rule or given by hand."""

from typing import Any, Self

import torch
from torch import Tensor

from .._checks import Data, Device, Shape, as_tensor, finite
from .._resources import require_memory, widest_float
from ..dynamics.exact import matmul
from ..dynamics.pairwise.couplings import Couplings, HebbianCouplings, grid, hebbian_dtype
from ..rules import Hebbian
from ..rules._registry import Rule, as_rule, learn
from .discrete import DiscreteMemory


class WeightedMemory(DiscreteMemory):
    """Holds ``weight`` and ``bias``, and the exact ``Couplings`` that the dynamics run on.

    Under Hebb's rule the weights are *implied*: the patterns are the truth, and ``_weight`` is only a
    picture of them, made when it is asked for. Users may write to ``weight`` by any route, NumPy views
    included, so changes are found by comparing it with ``_seen``, its value when it was last read.
    """

    _STATE = ("patterns", "weight", "bias", "by_hand")
    _weight: Tensor | None
    _seen: Tensor | None
    _bias: Tensor

    def __init__(
        self,
        shape: Shape,
        rule: str | Rule,
        encoding: str,
        max_steps: int,
        straight_through: bool,
        device: Device,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__(shape, encoding, max_steps, straight_through, device, dtype)
        self._rule = as_rule(rule)
        self._by_hand = False
        self._cache: Couplings | None = None
        self._hold("_weight", None)
        self._hold("_seen", None)
        self._hold("_bias", self._like.new_zeros(self.num_units))

    @classmethod
    def from_weights(cls, weight: Data, bias: Data | None = None, **options: Any) -> Self:
        """A network with the given couplings, in ±1 terms. A threshold is minus the bias.

        Args:
            weight: ``(N, N)``, symmetric with a zero diagonal. It is copied.
            bias: ``(N,)``.
            options: for the constructor. ``shape`` defaults to N; device and dtype to those of ``weight``.
        """
        weight = as_tensor("weight", weight)
        if weight.ndim != 2:
            raise ValueError(f"weight must be a square matrix, (N, N); got shape {tuple(weight.shape)}")
        dtype = weight.dtype if weight.is_floating_point() else None
        if dtype is None and weight.numel() and weight.long().abs().max() > 2**24:
            dtype = torch.float64
        network = cls(**{"shape": len(weight), "device": weight.device, "dtype": dtype, **options})
        network.weight = weight
        if bias is not None:
            network.bias = as_tensor("bias", bias)
        return network

    @property
    def rule(self) -> Rule:
        """The learning rule."""
        return self._rule

    @property
    def weight(self) -> Tensor:
        """``(N, N)``, symmetric with a zero diagonal, in ±1 terms. Recall follows any change to it."""
        if self._weight is None:
            with self._transaction():
                couplings = self._couplings()
                self._weight = (couplings.counts * couplings.scale).to(self.dtype)
                self._seen = self._weight.clone()
        return self._weight

    @weight.setter
    def weight(self, weight: Tensor) -> None:
        with self._transaction():
            self._set_weight(self._checked_weight(weight))
            self._by_hand = True

    @property
    def bias(self) -> Tensor:
        """``(N,)``, in ±1 terms. Recall follows any change to it."""
        return self._bias

    @bias.setter
    def bias(self, bias: Tensor) -> None:
        bias = as_tensor("bias", bias).detach()
        if bias.shape not in ((self.num_units,), self.shape):
            raise ValueError(
                f"bias has shape {tuple(bias.shape)}; give one for each unit, ({self.num_units},)"
            )
        self._bias = finite("bias", bias.flatten().to(self._like, copy=True))

    def __setattr__(self, name: str, value: Any) -> None:
        """A Parameter given as the weight or the bias is copied like any tensor, not registered."""
        copied = name in ("weight", "bias") and isinstance(value, Tensor)
        super().__setattr__(name, value.detach() if copied else value)

    def field(self, states: Data) -> Tensor:
        """h = W s + b at each unit, in the shape of ``states``."""
        values, leading = self._flatten("states", states)
        return self._field(self._relax(values)).view(*leading, *self.shape)

    def clear(self) -> Self:
        """Remove every pattern, and zero the weights and the bias, also if they were set by hand."""
        with self._transaction():
            self._patterns, self._bias = self._patterns[:0].clone(), torch.zeros_like(self._bias)
            self._reset_caches()
            self._set_weight(None)
            self._by_hand, self._names = False, []
        return self

    @property
    def _implied(self) -> bool:
        return not self._by_hand and (type(self._rule) is Hebbian or not self.num_patterns)

    @property
    def _scale(self) -> float:
        return self._rule._factor(*self._patterns.shape) if isinstance(self._rule, Hebbian) else 1.0

    def _hebbian(self, earlier: Couplings | None = None) -> HebbianCouplings:
        return HebbianCouplings(self._patterns, self._scale, earlier)

    def _couplings(self) -> Couplings:
        self._follow_edits()
        couplings = self._cache
        if couplings is None:
            with torch.inference_mode(False):
                couplings = self._hebbian() if self._implied else Couplings.from_weight(self.weight)
            self._cache = couplings
        return couplings

    def _follow_edits(self) -> None:
        if self._weight is None or self._seen is None or torch.equal(self._weight, self._seen):
            return
        with self._transaction():
            symmetric = self._checked_weight(self._weight)
            self._weight.data.copy_(symmetric)  # in place: the user may hold this tensor, and edit it again
            self._seen, self._by_hand, self._cache = symmetric, True, None

    def _drive(self, states: Tensor) -> Tensor:
        """W s for float states, differentiably."""
        if torch.compiler.is_compiling():
            sums, scale, _ = self._traced_couplings(states)
            return sums * scale
        self._follow_edits()
        if not self._implied:
            return matmul(states, self.weight, states.dtype)
        couplings = self._hebbian()
        couplings.dtype = torch.promote_types(couplings.dtype, states.dtype)
        couplings.low_rank = True
        return couplings.sums(states).to(widest_float(self.device)) * couplings.scale

    def _traced_couplings(self, states: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The sums, scale and offset of ``_couplings()``, from the buffers alone: for compiled graphs."""
        widest = widest_float(self.device)
        states = states.to(widest)

        def with_offset(sums: Tensor, scale: Tensor, wide: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            offset = self._bias.to(widest) / scale
            return sums, scale, torch.where(wide, offset, offset.float())

        def by_weight(weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            scale, wide = grid(weight)
            return with_offset(matmul(states, (weight.to(widest) / scale).round(), widest), scale, wide)

        if not self._implied:
            return by_weight(self.weight)
        sums = matmul(matmul(states, self._patterns.T, widest), self._patterns, widest)
        wide = states.new_full((), hebbian_dtype(self._patterns) != torch.float32, dtype=torch.bool)
        implied = with_offset(sums - self.num_patterns * states, states.new_full((), self._scale), wide)
        if self._weight is None or self._seen is None:
            return implied
        edited = (self._weight != self._seen).any()
        sums, scale, offset = (
            torch.where(edited, a, b) for a, b in zip(by_weight(self._weight), implied, strict=True)
        )
        return sums, scale, offset

    def _field(self, states: Tensor) -> Tensor:
        return (self._drive(states) + self._bias).to(states.dtype)

    def _energy(self, states: Tensor) -> Tensor:
        drive = self._drive(states).to(widest_float(self.device))
        return -(states * (drive / 2 + self._bias)).sum(1).to(states.dtype)

    def _require_patterns(self) -> None:
        if not self.num_patterns:
            self._follow_edits()
            if not self._by_hand:
                super()._require_patterns()

    def _add(self, patterns: Data) -> None:
        self._follow_edits()
        if self._by_hand and not hasattr(self._rule, "_extend"):
            raise ValueError(
                f"the weights were set by hand, and {self._rule!r} would overwrite them; call clear() first"
            )
        super()._add(patterns)

    def _select(self, keep: Tensor) -> None:
        self._follow_edits()
        if self._by_hand:
            raise ValueError(
                "the weights were set by hand, and relearning them would lose that; "
                "call clear(), then store the patterns to keep"
            )
        if keep.any():
            super()._select(keep)
        else:
            self.clear()

    def _changed(self, held: int) -> None:
        if self._implied:
            earlier = self._cache if held else None
            self._set_weight(None)
            self._cache = self._hebbian(earlier)
            return
        start = self._weight if held or self._by_hand else None
        if start is None and hasattr(self._rule, "_extend"):
            start = self._like.new_zeros(()).expand(self.num_units, self.num_units)
        weight, bias = learn(self._rule, self._patterns, start, held)
        try:
            self._set_weight(self._checked_weight(weight, zero_diagonal=True))
            if bias is not None:
                self.bias = bias
        except ValueError as error:
            raise ValueError(f"the rule {self._rule!r} gave unusable weights: {error}") from None

    def _set_weight(self, weight: Tensor | None) -> None:
        self._weight, self._seen, self._cache = weight, None if weight is None else weight.clone(), None

    def _checked_weight(self, weight: Data, *, zero_diagonal: bool = False) -> Tensor:
        """An exactly symmetric copy in the module's dtype; asymmetry from rounding is averaged away."""
        weight, size = as_tensor("weight", weight).detach(), self.num_units
        if weight.shape != (size, size):
            raise ValueError(
                f"weight has shape {tuple(weight.shape)}, but {size} units need ({size}, {size})"
            )
        what = f"a {size:,} × {size:,} weight matrix"
        require_memory(4 * size**2 * self.dtype.itemsize, self.device, what, "use fewer units")
        weight = finite("weight", weight.to(self._like, copy=True, memory_format=torch.contiguous_format))
        if not torch.equal(weight, weight.T):
            gap = (weight - weight.T).abs_()
            if gap.max() > max(1e-5, torch.finfo(self.dtype).eps) * weight.abs().max():
                i, j = divmod(int(gap.argmax()), size)
                raise ValueError(
                    f"weight must be symmetric, but weight[{i}, {j}] = {weight[i, j]:g} and "
                    f"weight[{j}, {i}] = {weight[j, i]:g}; use (weight + weight.T) / 2"
                )
            weight = weight / 2 + weight.T / 2
        if not zero_diagonal and weight.diagonal().any():
            raise ValueError("weight must have a zero diagonal; call weight.fill_diagonal_(0)")
        return weight.fill_diagonal_(0)

    def _reset_caches(self) -> None:
        super()._reset_caches()
        self._cache = None

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        self._follow_edits()
        if self._implied:
            self._set_weight(None)
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cache": None}

    def _settings(self) -> dict[str, Any]:
        return {"rule": self._rule, **super()._settings()}

    def _state(self) -> dict[str, Tensor]:
        self._follow_edits()
        weight = self._like.new_empty((0, 0)) if self._implied else self.weight
        by_hand = torch.tensor(self._by_hand, device=self.device)
        return {**super()._state(), "weight": weight, "bias": self._bias, "by_hand": by_hand}

    def _restore(self, state: dict[str, Tensor]) -> None:
        super()._restore(state)
        self.bias, self._by_hand = state["bias"], False
        if state["weight"].numel():
            self._set_weight(self._checked_weight(state["weight"]))
            self._by_hand = bool(state["by_hand"].any()) or self._implied  # not what this rule would give
        elif self._implied:
            self._set_weight(None)
        else:
            raise ValueError("it holds no weights, which only Hebb's rule can do without; use rule='hebbian'")
