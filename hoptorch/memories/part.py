"""The base class of the submodules that hold a memory's tensors, and undoing a failed change to them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Self

import torch
from torch import Tensor, nn

from .._utils.cache import TensorCache


class Part(nn.Module):
    """A submodule of ordinary parameters and buffers, which any tool may write to.

    A memory's own methods ``replace`` a tensor rather than write into it. That way a failed call can be
    undone, and autograd graphs and ``state_dict``s that were made earlier stay valid.

    Attributes:
        tensor_names: the names of the parameters and buffers, in the order in which they were added.
        cache: for results that are computed from them.
    """

    def __init__(self) -> None:
        super().__init__()
        self.tensor_names: tuple[str, ...] = ()
        self.cache = TensorCache()

    def add_tensor(self, name: str, tensor: Tensor, trainable: bool = False) -> None:
        """Register ``tensor`` as a parameter if it is ``trainable``, and otherwise as a buffer."""
        if name not in self.tensor_names:
            self.tensor_names += (name,)
        if trainable:
            self.register_parameter(name, nn.Parameter(tensor))
        else:
            self._parameters.pop(name, None)
            self.register_buffer(name, tensor)

    def replace(self, name: str, tensor: Tensor) -> None:
        """Replace a tensor. A Parameter stays the same object, so that an optimiser keeps updating it."""
        self.cache = TensorCache()
        if name in self._parameters:
            _set_data(getattr(self, name), tensor)
        else:
            self._buffers[name] = tensor

    def clear(self) -> None:
        """Go back to the state after construction."""
        raise NotImplementedError

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        was_meta = getattr(self, self.tensor_names[0]).is_meta
        self.cache = TensorCache()
        super()._apply(fn, recurse)
        if was_meta:  # so that `to_empty` gives an empty memory, not uninitialised values
            for name in self.tensor_names:
                getattr(self, name).detach().zero_()
        return self


def _set_data(parameter: Tensor, tensor: Tensor) -> None:
    if parameter.shape != tensor.shape:
        # While an earlier graph is alive, autograd expects gradients of the old shape. Changing the
        # parameter's dtype for a moment makes it forget that shape.
        other = torch.float16 if tensor.dtype == torch.float32 else torch.float32
        parameter.grad, parameter.data = None, tensor.new_empty(0, dtype=other)
    parameter.data = tensor.detach()


@contextmanager
def rollback_on_error(memory: nn.Module) -> Iterator[None]:
    """Restore the attributes and tensors of ``memory`` and its parts if the block raises.

    The block runs with no gradient and outside ``inference_mode``, so that autograd can use what it makes.
    """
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
            _set_data(parameter, data)
        raise
