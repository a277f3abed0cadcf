"""A user's states and mask, handed to the dynamics a chunk at a time."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._checks import Data, as_mask, as_tensor, leading_axes
from .._resources import chunks, require_memory
from .store import PatternStore

_CHUNK = 1 << 23  # numbers that the dynamics hold for one chunk


class Batch:
    """``values`` is the input as a tensor, and ``leading`` its batch axes. Only chunks are ever converted."""

    def __init__(
        self, memory: PatternStore, name: str, data: Data, known: Data | None = None, width: int = 0
    ) -> None:
        self._width = width or memory._width()
        self._memory, self._name = memory, name
        self.values = as_tensor(name, data)
        self.leading = leading_axes(name, self.values, memory.shape)
        self._flat = self.values.reshape(-1, memory.num_units)
        self.known = None if known is None else as_mask(known, self.values).reshape(self._flat.shape)

    def __len__(self) -> int:
        return self._flat.shape[0]

    def parts(self) -> list[slice]:
        """The chunks. An empty batch has one, which is empty."""
        if torch.compiler.is_compiling():
            return [slice(None)]
        return list(chunks(len(self), self._width, _CHUNK)) or [slice(0, 0)]

    def rows(self, part: slice) -> Tensor:
        return self._flat[part].to(self._memory.device)

    def read(self, part: slice) -> tuple[Tensor, Tensor | None]:
        """Checked states in the form used inside, and which of their units are free."""
        free = None if self.known is None else ~self.known[part].to(self._memory.device)
        return self._memory._read(self._name, self.rows(part), free), free

    def write(self, states: Tensor, part: slice, free: Tensor | None) -> Tensor:
        """``states`` in the form that the input had. Clamped real values come back to the last bit."""
        written = self._memory._write(states, self.values.dtype)
        if free is None or not states.is_floating_point():
            return written
        return torch.where(free, written, self.rows(part))

    def room(self) -> Tensor:
        """An empty, flat result."""
        size, device = self._flat.numel() * self._flat.itemsize, self._memory.device
        require_memory(
            size, device, "the result", "pass fewer probes at a time, or pass them as int8 or bool"
        )
        return torch.empty(self._flat.shape, dtype=self._flat.dtype, device=device)

    def map(self, function: Callable[[Tensor, Tensor | None], Tensor]) -> Tensor:
        """``function(states, free)``, which gives new states, in the shape and form of the input."""

        def apply(part: slice) -> Tensor:
            states, free = self.read(part)
            return self.write(function(states, free), part, free)

        parts = self.parts()
        if len(parts) == 1:
            return apply(parts[0]).reshape(self.values.shape)
        result = self.room()
        for part in parts:
            result[part] = apply(part)
        return result.view(self.values.shape)
