"""Memories whose patterns have two levels."""

from typing import Any

import torch
from torch import Tensor

from .._checks import Device, Shape, choice, flag
from .._encoding import ENCODINGS, from_signs, relax, to_graded, to_signs
from .base import Memory


class DiscreteMemory(Memory):
    """Holds int8 signs. The encoding changes nothing but input and output, so a ``state_dict`` is ±1."""

    def __init__(
        self,
        shape: Shape,
        encoding: str,
        max_steps: int,
        straight_through: bool,
        device: Device,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__(shape, max_steps, device, dtype, signs=True)
        self.encoding = choice("encoding", encoding, ENCODINGS)
        self.straight_through = flag("straight_through", straight_through)

    @property
    def _graded(self) -> bool:
        """Whether states, unlike patterns, may lie between the levels. They are then floats inside."""
        return False

    def _read(self, name: str, values: Tensor, free: Tensor | None = None) -> Tensor:
        if self._graded:
            return to_graded(name, values, self.encoding, self._float_for(values), free)
        return to_signs(name, values, self.encoding, free)

    def _read_patterns(self, values: Tensor) -> Tensor:
        return to_signs("patterns", values, self.encoding)

    def _write(self, states: Tensor, dtype: torch.dtype) -> Tensor:
        return from_signs(states, self.encoding, dtype)

    def _relax(self, values: Tensor) -> Tensor:
        if self._graded:
            return self._read("states", values)
        return relax("states", values, self.encoding, self._float_for(values))

    def _attach(self, states: Tensor, probes: Tensor) -> Tensor:
        if not (self.straight_through and probes.requires_grad):
            return states
        finite = probes.to(states.device).nan_to_num()
        return states.detach() + (finite - finite.detach())

    def _restore(self, state: dict[str, Tensor]) -> None:
        self._patterns = to_signs("patterns", self._flatten("patterns", state["patterns"])[0], "bipolar")

    def _settings(self) -> dict[str, Any]:
        return {**super()._settings(), "encoding": self.encoding}
