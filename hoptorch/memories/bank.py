"""The stored patterns, and the values that go with them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .._utils.cache import TensorCache
from .._utils.devices import chunks, require_memory
from .._utils.tracing import is_tracing
from .._utils.validation import choice, finite, integer
from .part import Part


class Contents(NamedTuple):
    """The ``(count, units)`` patterns, and a cache for results that are computed from them.

    While tracing, the count of a fixed-size bank is not known. ``patterns`` then has all the bank's rows,
    ``present`` marks those that hold a pattern, and the others are zero.
    """

    patterns: Tensor
    present: Tensor | None
    cache: TensorCache


class Bank(Part):
    """A row for each pattern, oldest first. With ``max_patterns``, it has that many rows throughout.

    Attributes:
        patterns: ``(rows, *shape)``. Unless ``real``, they are int8, read as −1 if negative and else as +1.
        filled: ``(rows,)``, 1 for each row that holds a pattern and 0 for the rest. It is a float so that it
            survives weight averaging, and so that it records the module's dtype.
        values: ``(rows, ...)``, or ``(0,)`` if real patterns have none.
    """

    patterns: Tensor
    filled: Tensor
    values: Tensor

    def __init__(
        self,
        like: Tensor,
        shape: tuple[int, ...],
        max_patterns: int | None,
        when_full: str,
        real: bool,
        value_shape: tuple[int, ...] | None,
        trainable: bool,
    ) -> None:
        super().__init__()
        self.max_patterns = None if max_patterns is None else integer("max_patterns", max_patterns)
        self.when_full = choice("when_full", when_full, ("error", "oldest"))
        if when_full == "oldest" and max_patterns is None:
            raise ValueError("when_full='oldest' needs max_patterns, the number of patterns to keep")
        self.real, self.value_shape, self.trainable = real, value_shape, trainable
        self._storage: dict[str, Tensor] = {}  # the tensors with their spare rows, for `_append`
        rows, dtype = self.max_patterns or 0, like.dtype if real else torch.int8
        need = rows * math.prod(shape) * dtype.itemsize
        require_memory(need, like.device, f"room for {rows:,} patterns", "lower max_patterns")
        self.add_tensor("patterns", like.new_zeros((rows, *shape), dtype=dtype), trainable)
        self.add_tensor("filled", like.new_zeros(rows))
        if value_shape is not None:
            self.add_tensor("values", like.new_zeros((rows, *value_shape)), trainable)
        elif real:
            self.add_tensor("values", like)

    @property
    def count(self) -> int:
        if self.max_patterns is None:
            return self.patterns.shape[0]
        return 0 if self.filled.is_meta else int((self.filled > 0.5).sum())

    @property
    def has_values(self) -> bool:
        return self.real and (self.values.shape[0] > 0 or self.value_shape is not None)

    def contents(self) -> Contents:
        """The patterns as they are now. Trainable ones keep their gradient."""
        if is_tracing() or self.filled.is_meta:
            return self._masked_contents()
        cache = self.cache.for_tensors(
            "patterns", self.patterns, *([self.filled] if self.max_patterns else [])
        )
        patterns = cache.get_or_compute("patterns", self._checked_patterns)
        if self.patterns.requires_grad:
            patterns = self.patterns[: len(patterns)].flatten(1)
        return Contents(patterns, None, cache)

    def filled_rows(self, name: str) -> Tensor:
        """The filled rows of ``patterns`` or ``values``: a copy, unless they train."""
        tensor, count = getattr(self, name), self.count
        if self.trainable:
            return tensor if tensor.shape[0] == count else tensor[:count]
        return tensor[:count].clone() if self.real else _signs(tensor[:count])

    def check_values(self, leading: tuple[int, ...], values: Tensor | None = None) -> Tensor | None:
        """``values`` as checked rows, one for each new pattern. ``leading`` is their batch shape."""
        mismatch = self.has_values if values is None else self.count and not self.has_values
        if math.prod(leading) and mismatch:
            have = "have values" if values is None else "have no values"
            shape_is_fixed = self.has_values and (self.max_patterns or self.value_shape is not None)
            cure = "" if shape_is_fixed else "; or call clear()"
            raise ValueError(f"the stored patterns {have}, and new ones must be the same{cure}")
        if values is None:
            return None
        each = tuple(self.values.shape[1:] if self.has_values else values.shape[len(leading) :])
        if values.shape != (*leading, *each):
            raise ValueError(
                f"values have shape {tuple(values.shape)}, but one for each pattern makes {(*leading, *each)}"
            )
        return finite("values", values.detach().to(self.filled).reshape(math.prod(leading), *each))

    def values_of(self, contents: Contents) -> Tensor:
        """The value for each row of ``contents``."""
        values = self.values[: contents.patterns.shape[0]]
        return values if contents.present is None else _zero_absent(contents.present, values)

    def add(self, patterns: Tensor, values: Tensor | None = None) -> int:
        """Append checked rows, and return how many of the earlier ones had to be dropped for them."""
        stored, most = self.count, self.max_patterns
        if most is not None and stored + len(patterns) > most:
            if self.when_full == "error":
                raise ValueError(
                    f"{len(patterns):,} more would not fit beside the {stored:,} stored, with max_patterns="
                    f"{most:,}; forget some, raise max_patterns, or use when_full='oldest'"
                )
            dropped = min(stored, stored + len(patterns) - most)
            self.select(torch.arange(stored, device="cpu") >= dropped)
            self.add(patterns[-most:], None if values is None else values[-most:])
            return dropped
        self._append("patterns", patterns.unflatten(1, self.patterns.shape[1:]), stored)
        if values is not None:
            self._append("values", values, stored)
        self._set_count(stored + len(patterns))
        return 0

    def select(self, keep: Tensor) -> None:
        """Keep only the rows at which ``keep``, a bool mask on the CPU, is true."""
        index = keep.nonzero()[:, 0].to(self.filled.device)
        self.replace("patterns", self.padded(self.patterns[index]))
        if self.has_values:
            values = self.padded(self.values[index])
            open_ended = self.value_shape is None and not len(values)
            self.replace("values", values.new_empty(0) if open_ended else values)
        self._set_count(len(index))

    def clear(self) -> None:
        self.select(torch.zeros(self.count, dtype=torch.bool, device="cpu"))

    def padded(self, rows: Tensor) -> Tensor:
        """``rows``, padded with zeros up to ``max_patterns``."""
        spare = (self.max_patterns or 0) - len(rows)
        return torch.cat([rows, rows.new_zeros((spare, *rows.shape[1:]))]) if spare > 0 else rows

    def replace(self, name: str, tensor: Tensor) -> None:
        if name == "values" and self.trainable and len(tensor) and name in self._buffers:
            self.values = torch.nn.Parameter(tensor)  # the first values of a bank that did not declare them
        if name in self._storage and self._storage[name].data_ptr() != tensor.data_ptr():
            self._storage = {other: rows for other, rows in self._storage.items() if other != name}
        super().replace(name, tensor)

    def _checked_patterns(self) -> Tensor:
        patterns = self.patterns.detach()[: self.count].flatten(1)
        if self.real:
            return finite("the stored patterns", patterns)
        return patterns if patterns.dtype == torch.int8 and _all_signs(patterns) else _signs(patterns)

    def _masked_contents(self) -> Contents:
        patterns = (self.patterns if self.real else _signs(self.patterns)).flatten(1)
        if self.max_patterns is None:
            return Contents(patterns, None, TensorCache())
        present = torch.arange(self.max_patterns, device=patterns.device) < (self.filled > 0.5).sum()
        return Contents(_zero_absent(present, patterns), present, TensorCache())

    def _set_count(self, count: int) -> None:
        self.replace("filled", self.padded(self.filled.new_ones(count)))

    def _append(self, name: str, rows: Tensor, stored: int) -> None:
        """Append in amortised constant time, as a list does: ``_storage`` has spare rows at its end."""
        old, storage, count = getattr(self, name), self._storage.get(name), stored + len(rows)
        if storage is None or len(storage) < count or storage.data_ptr() != old.data_ptr():
            storage = rows.new_zeros((self.max_patterns or max(count, stored * 3 // 2), *rows.shape[1:]))
            storage[:stored] = old[:stored].reshape(stored, *rows.shape[1:])
            self._storage = {**self._storage, name: storage}
        storage.data[stored:count] = rows  # through `.data`, so that graphs of the earlier rows stay valid
        self.replace(name, storage[: self.max_patterns or count].detach())

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        for name, storage in self._storage.items():  # safetensors refuses a view of a larger storage
            if len(storage) > len(getattr(self, name)):
                with torch.inference_mode(False):
                    self.replace(name, getattr(self, name).detach().clone())
        super()._save_to_state_dict(destination, prefix, keep_vars)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._storage = {}
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_storage": {}}


def _all_signs(patterns: Tensor) -> bool:
    parts = chunks(len(patterns), patterns.shape[1], 1 << 22)
    return all(end == 1 for part in parts for end in patterns[part].abs().aminmax())


def _signs(patterns: Tensor) -> Tensor:
    return 1 - 2 * (patterns < 0).to(torch.int8)


def _zero_absent(present: Tensor, rows: Tensor) -> Tensor:
    return torch.where(present.view(-1, *[1] * (rows.ndim - 1)), rows, 0)
