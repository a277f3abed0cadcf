"""Where tensors are. One is on the stand-in if its storage has been marked, so that views of it are too.

Python sees the stand-in's device and its rules on mixing devices. Below that, torch sees only the CPU, so
autograd, Parameters and optimisers work as they are.
"""

import contextlib
import re
from unittest import mock

import torch
from torch import Tensor, serialization
from torch.multiprocessing.reductions import StorageWeakRef
from torch.overrides import TorchFunctionMode

from .operators import Operators, Work, tensors_in

_MOVES = {Tensor.to, Tensor.cuda, Tensor.cpu, Tensor.type_as}
_FROM_DATA = {torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor}
_UNCHECKED = {
    torch.device,
    torch._C._nn._parse_to,
    Tensor.data.__set__,
    torch._has_compatible_shallow_copy_type,
}
_ACROSS = {
    Tensor.copy_,
    Tensor.view_as,
    Tensor.expand_as,
    Tensor.reshape_as,
    Tensor.backward,
    torch.autograd.grad,
}
_PRODUCT = re.compile("mm|mv|matmul|dot|linear|einsum")
_NOTHING = contextlib.nullcontext()
_INDEXING = {Tensor.__getitem__, Tensor.__setitem__}


def _storage(tensor):
    try:
        return tensor.untyped_storage()
    except (NotImplementedError, RuntimeError):  # it is sparse, or wrapped by torch.func
        plain = torch.func.debug_unwrap(tensor)
        return None if plain is tensor else _storage(plain)


def _address(tensor):
    return getattr(_storage(tensor), "_cdata", None)


class Generator(torch.Generator):
    """A source of random numbers that belongs to a stand-in."""

    device = None


class StandIn(TorchFunctionMode):
    """``work`` counts what has been asked of the device. Unless ``watchful``, it sees only the products."""

    def __init__(self, device, has_tf32=False, cards=1):
        super().__init__()
        self.device, self.has_tf32, self.work = device, has_tf32, Work()
        self.cards, self.watchful = cards, True
        self._held, self._room = {}, 10_000
        self._reports = {
            Tensor.device.__get__: device,
            Tensor.is_cpu.__get__: False,
            Tensor.is_cuda.__get__: device.type == "cuda",
            Tensor.is_mps.__get__: device.type == "mps",
            Tensor.get_device: 0,
        }

    def count(self, call):
        """The work that ``call`` takes."""
        self.work = Work()
        call()
        return self.work

    def generator(self, seed):
        generator = Generator()
        generator.device = self.device
        return generator.manual_seed(seed)

    def holds(self, tensor):
        return _address(tensor) in self._held

    def mark(self, tree, but=()):
        """Put the tensors of ``tree`` on the device, unless they share memory with one of ``but``."""
        for tensor in tensors_in(tree):
            address = _address(tensor)
            if address is not None and not tensor.is_meta and address not in map(_address, but):
                if tensor.dtype == torch.float64 and self.device.type == "mps":
                    raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
                if address not in self._held:
                    self._hold(_storage(tensor))
        return tree

    def in_files(self):
        """Within this, a tensor that is pickled or saved from the device comes back on it."""

        def tag(storage):
            return str(self.device) if storage._cdata in self._held else None

        def restore(storage, location):
            if location.startswith(self.device.type):
                self._hold(storage)
                return storage

        return mock.patch.object(
            serialization, "_package_registry", [(0, tag, restore), *serialization._package_registry]
        )

    def _hold(self, storage):
        """A weak reference frees the data, but keeps any other storage from getting the same address."""
        self._held[storage._cdata] = StorageWeakRef(storage)
        if len(self._held) > self._room:
            for address in [address for address, held in list(self._held.items()) if held.expired()]:
                self._held.pop(address, None)
            self._room = 10_000 + 2 * len(self._held)

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func in self._reports and self.holds(args[0]):
            return self._reports[func]
        if func == Tensor.grad.__get__:
            return self.mark(func(*args)) if self.holds(args[0]) else func(*args)
        if func in _UNCHECKED or func.__name__ == "__get__":
            return func(*args, **kwargs)
        if func in _MOVES:
            return self._move(args[0], *self._destination(func, *args, **kwargs))
        if func in _FROM_DATA:
            return self._from_data(func, args, kwargs)
        tensors = tensors_in((args, kwargs))
        here = [tensor for tensor in tensors if not self.holds(tensor)]
        named = kwargs.get("device")
        if not (self._is_mine(named) if named is not None else len(here) < len(tensors)):
            if isinstance(kwargs.get("generator"), Generator):
                raise RuntimeError(f"Expected a 'cpu' device type for generator ({func.__name__})")
            return func(*args, **kwargs)
        self._check(func, args, kwargs, here)
        watched = self.watchful or _PRODUCT.search(func.__name__)
        with self._casting(), Operators(self) if watched else _NOTHING:
            result = func(*args, **(kwargs if named is None else {**kwargs, "device": "cpu"}))
        return self.mark(result, but=here)

    def _is_mine(self, device):
        device = torch.device(self.device.type, device) if isinstance(device, int) else torch.device(device)
        if device.type == self.device.type and (device.index or 0) >= self.cards:
            raise RuntimeError("invalid device ordinal")
        return device.type == self.device.type

    def _check(self, func, args, kwargs, here):
        if func in (Tensor.numpy, Tensor.__array__) and not kwargs.get("force"):
            raise TypeError(f"can't convert {self.device} device type tensor to numpy")
        if kwargs.get("generator") is not None and not isinstance(kwargs["generator"], Generator):
            raise RuntimeError(f"Expected a '{self.device.type}' device type for generator ({func.__name__})")
        strays = [] if "device" in kwargs else [tensor for tensor in here if tensor.ndim]
        if func in _INDEXING:  # indices may be on the CPU, and a plain slice takes a copy from anywhere
            indices = tensors_in(args[1])
            allowed = not indices or (
                self.holds(args[0]) and all(any(x is i for i in indices) for x in strays)
            )
        else:
            allowed = func in _ACROSS
        if strays and not allowed:
            raise RuntimeError(f"Expected all tensors to be on the same device ({func.__name__})")
        self.work.waits += len(strays) + (func in (Tensor.tolist, Tensor.numpy))

    def _casting(self):
        """The device's own autocast, in place of the CPU's."""
        kind = self.device.type
        if not (torch.is_autocast_enabled(kind) or torch.is_autocast_enabled("cpu")):
            return _NOTHING
        return torch.autocast("cpu", torch.get_autocast_dtype(kind), torch.is_autocast_enabled(kind))

    def _destination(self, func, tensor, *args, copy=False, **kwargs):
        """The device, and the other arguments of ``to``."""
        if func in (Tensor.cuda, Tensor.cpu):
            return torch.device(func.__name__), {"non_blocking": kwargs.get("non_blocking", False)}
        device, dtype, non_blocking, layout = torch._C._nn._parse_to(*args, **kwargs)
        like = args[0] if args and isinstance(args[0], Tensor) else tensor if device is None else None
        if like is not None:
            device = self.device if self.holds(like) else like.device
        options = {"dtype": dtype, "non_blocking": non_blocking, "copy": copy}
        return device, options if layout is None else {**options, "memory_format": layout}

    def _move(self, tensor, device, options):
        leaves, arrives = self.holds(tensor), self._is_mine(device)
        if leaves and arrives:
            with Operators(self) if self.watchful else _NOTHING:
                return self.mark(tensor.to("cpu", **options))
        if not (leaves or arrives):
            return tensor.to(device, **options)
        self.work.launches += 1
        self.work.waits += not options.get("non_blocking")
        moved = tensor.to("cpu" if arrives else device, **{**options, "copy": True})
        return self.mark(moved) if arrives else moved

    def _from_data(self, func, args, kwargs):
        source = args[0] if args and isinstance(args[0], Tensor) else None
        there = source is not None and self.holds(source)
        device = kwargs.get("device") or (self.device if there else None)
        if device is None or not (there or self._is_mine(device)):
            return func(*args, **kwargs)
        made = func(*args, **{**kwargs, "device": "cpu"})
        if there and func is not Tensor.new_tensor:
            self.mark(made)
        return self._move(made, device, {})
