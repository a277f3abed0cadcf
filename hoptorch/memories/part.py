"""The parts of a memory that hold its tensors, and changing them all or not at all."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Self

import torch
from torch import Tensor, nn

from .._utils.cache import TensorCache


class Part(nn.Module):
    """Ordinary parameters and buffers, which any tool may write to.

    A memory's own methods ``put`` new tensors in place of the old, and do not write over what is held.
    So a failed call can be undone, and graphs and ``state_dict``s made earlier stay valid.
    """

    def __init__(self) -> None:
        super().__init__()
        self.cache = TensorCache()
        self.held: tuple[str, ...] = ()

    def __setstate__(self, state: dict) -> None:
        state = {name: x for name, x in state.items() if name not in ("derived", "_from_values")}  # of 0.2.0
        super().__setstate__({**state, "cache": TensorCache()})

    def hold(self, name: str, tensor: Tensor, trainable: bool = False) -> None:
        self.held += () if name in self.held else (name,)
        if trainable:
            self.register_parameter(name, nn.Parameter(tensor))
        else:
            self._parameters.pop(name, None)
            self.register_buffer(name, tensor)

    def put(self, name: str, tensor: Tensor) -> None:
        """Replace a tensor. A Parameter stays the same object, so that an optimiser still has it."""
        self.cache = TensorCache()
        if name in self._parameters:
            _refill(getattr(self, name), tensor)
        else:
            self._buffers[name] = tensor

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        unmade = getattr(self, self.held[0]).is_meta
        self.cache = TensorCache()
        super()._apply(fn, recurse)
        if unmade:  # `to_empty` gives an empty memory, not whatever the allocator had
            for name in self.held:
                getattr(self, name).detach().zero_()
        return self


def _refill(parameter: Tensor, tensor: Tensor) -> None:
    if parameter.shape != tensor.shape:
        # While an earlier graph lives, autograd expects the old shape. A change of dtype makes it look again.
        other = torch.float16 if tensor.dtype == torch.float32 else torch.float32
        parameter.grad, parameter.data = None, tensor.new_empty(0, dtype=other)
    parameter.data = tensor.detach()


@contextmanager
def all_or_nothing(memory: nn.Module) -> Iterator[None]:
    """Undo every change if the block fails. What it makes is fit for autograd, whatever the mode."""
    modules = (memory, *memory.children())
    tables: list[tuple[dict, dict]] = [
        (table, dict(table)) for m in modules for table in (vars(m), m._buffers, m._parameters)
    ]
    parameters = [(parameter, parameter.data) for parameter in memory.parameters()]
    try:
        with torch.inference_mode(False), torch.no_grad():
            yield
    except BaseException:
        for table, before in tables:
            table.clear()
            table.update(before)
        for parameter, data in parameters:
            _refill(parameter, data)
        raise
