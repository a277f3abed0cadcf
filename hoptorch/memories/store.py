"""Holding patterns in a module: adding, removing, moving and loading them, all or nothing."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._checks import Data, Device, Shape, as_shape, as_tensor, leading_axes


class PatternStore(nn.Module):
    """The storing half of a memory.

    Buffers are private, because their sizes change and some are made on demand. ``_state`` and
    ``_restore`` stand between them and the ``state_dict``. Methods replace buffers and never write to
    what they hold, which is what lets ``_transaction`` undo a failed call.
    """

    _STATE: tuple[str, ...] = ("patterns",)
    _like: Tensor  # empty; it follows `.to()`, and so tells the device and dtype
    _patterns: Tensor

    def __init__(self, shape: Shape, device: Device, dtype: torch.dtype | None, *, signs: bool) -> None:
        super().__init__()
        if dtype is not None and not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
            raise TypeError(f"dtype is that of the weights and must be a torch float type, got {dtype!r}")
        self.shape = as_shape(shape)
        self.num_units = math.prod(self.shape)
        self._room: dict[str, Tensor] = {}
        self._derived: dict[str, Any] = {}  # from the patterns, and dropped when they change
        self._names: list[str] = []  # of the files behind the first patterns, kept through save and load
        self._hold("_like", torch.empty(0, device=device, dtype=dtype))
        self._hold(
            "_patterns", self._like.new_empty((0, self.num_units), dtype=torch.int8 if signs else None)
        )

    @property
    def device(self) -> torch.device:
        return self._like.device

    @property
    def dtype(self) -> torch.dtype:
        return self._like.dtype

    @property
    def num_patterns(self) -> int:
        """How many patterns are stored."""
        return self._patterns.shape[0]

    @property
    def patterns(self) -> Tensor:
        """A copy of the stored patterns, ``(num_patterns, *shape)``, in the module's encoding and dtype."""
        return self._write(self._patterns.clone(), self.dtype).view(-1, *self.shape)

    def store(self, patterns: Data) -> Self:
        """Add ``(..., *shape)`` patterns. Two calls give what one call with both gives."""
        with self._transaction():
            self._add(patterns)
        return self

    def forget(self, indices: int | slice | Sequence[int] | Tensor) -> Self:
        """Remove the patterns at ``indices`` (or under a bool mask). The rest keep their order."""
        keep = torch.ones(self.num_patterns, dtype=torch.bool, device="cpu")
        where = indices if isinstance(indices, slice) else as_tensor("indices", indices).cpu()  # type: ignore[arg-type]
        if isinstance(where, Tensor) and where.dtype != torch.bool:
            if where.is_floating_point() and where.numel():
                raise TypeError(f"indices must be whole numbers or a bool mask, got {where.dtype}")
            where = where.long()
        try:
            keep[where] = False
        except IndexError as error:
            raise ValueError(f"cannot forget that from {self.num_patterns} patterns: {error}") from None
        if not keep.all():
            with self._transaction():
                self._select(keep.to(self.device))
        return self

    def clear(self) -> Self:
        """Remove every pattern."""
        return self.forget(slice(None))

    def extra_repr(self) -> str:
        settings = [f"{name}={value!r}" for name, value in self._settings().items()]
        return ", ".join([str(self.shape), *settings, f"num_patterns={self.num_patterns}"])

    # What a kind of memory supplies.

    def _settings(self) -> dict[str, Any]:
        """The constructor's keyword arguments, as they now stand."""
        raise NotImplementedError

    def _read(self, name: str, values: Tensor, free: Tensor | None = None) -> Tensor:
        """Checked ``(batch, units)`` input in the form used inside. ``free`` units may be blank."""
        raise NotImplementedError

    def _write(self, states: Tensor, dtype: torch.dtype) -> Tensor:
        """The way back, for input that came as ``dtype``."""
        raise NotImplementedError

    def _read_patterns(self, values: Tensor) -> Tensor:
        return self._read("patterns", values)

    def _width(self) -> int:
        """How many numbers the dynamics hold for one probe."""
        return self.num_units

    def _changed(self, held: int) -> None:
        """Follow a change to the patterns, of which the first ``held`` are as they were."""

    def _reset_caches(self) -> None:
        self._room, self._derived = {}, {}

    def _state(self) -> dict[str, Tensor]:
        return {"patterns": self._patterns.clone().view(-1, *self.shape)}

    def _restore(self, state: dict[str, Tensor]) -> None:
        self._patterns = self._read_patterns(self._flatten("patterns", state["patterns"])[0]).clone()

    # The machinery.

    def _add(self, patterns: Data) -> None:
        new = self._read_patterns(self._flatten("patterns", patterns)[0].detach())
        if len(new):
            held = self.num_patterns
            self._append("_patterns", new)
            self._derived = {}
            self._changed(held)

    def _select(self, keep: Tensor) -> None:
        self._patterns = self._patterns[keep]
        self._names = list(itertools.compress(self._names, keep.tolist()))
        self._reset_caches()
        self._changed(0)

    def _flatten(self, name: str, data: Data) -> tuple[Tensor, tuple[int, ...]]:
        """``data`` as ``(batch, units)`` on the module's device, and the batch axes that it had."""
        values = as_tensor(name, data)
        leading = leading_axes(name, values, self.shape)
        return values.reshape(-1, self.num_units).to(self.device), leading

    def _named(self, *names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names}

    def _derive(self, name: str, key: object, make: Callable[[], Any]) -> Any:
        """``make()``, kept for as long as the patterns and ``key`` stay the same."""
        entry = self._derived.get(name)
        if entry is None or entry[0] != key:
            with torch.inference_mode(False), torch.autocast(self.device.type, enabled=False):
                entry = self._derived[name] = (key, make())
        return entry[1]

    def _hold(self, name: str, tensor: Tensor | None) -> None:
        self.register_buffer(name, tensor, persistent=False)

    def _append(self, name: str, rows: Tensor) -> None:
        """Add rows to a buffer in amortised constant time: it is the front of a block with room to grow."""
        old, room = getattr(self, name), self._room.get(name)
        count = len(old) + len(rows)
        if room is None or len(room) < count or room.data_ptr() != old.data_ptr():
            room = rows.new_empty((max(count, len(old) * 3 // 2), *rows.shape[1:]), dtype=old.dtype)
            room[: len(old)] = old
            room[count:] = 0
            self._room = {**self._room, name: room}
        room.data[len(old) : count] = rows  # `.data`: graphs that hold the earlier rows stay valid
        setattr(self, name, room[:count])

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        """Undo every change if the block fails. What it makes is fit for autograd, whatever the mode."""
        attributes, buffers = dict(self.__dict__), dict(self._buffers)
        try:
            with torch.inference_mode(False), torch.no_grad():
                yield
        except BaseException:
            self.__dict__.update(attributes)
            self._buffers.update(buffers)
            raise

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._reset_caches()
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_room": {}, "_derived": {}}

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        destination.update({prefix + name: tensor for name, tensor in self._state().items()})

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: dict[str, Any],
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        state = {key[len(prefix) :]: value for key, value in state_dict.items() if key.startswith(prefix)}
        unexpected_keys += [prefix + name for name in state if name not in self._STATE]
        missing = [prefix + name for name in self._STATE if name not in state]
        missing_keys += missing
        if not missing:
            try:
                with self._transaction():
                    self._reset_caches()
                    self._restore(state)
                    self._names = []
            except (TypeError, ValueError) as error:
                error_msgs.append(f"cannot load {prefix.rstrip('.') or type(self).__name__}: {error}")
