"""Triton on a stand-in. A launch runs in the interpreter, and may first be compiled by the real path."""

import contextlib
import functools
import threading
from types import SimpleNamespace
from unittest import mock

import numpy as np
import torch
import triton
import triton.language as tl
from triton.backends.compiler import GPUTarget
from triton.runtime import interpreter

_SHARED_MEMORY = 48 << 10  # what every card gives a program
_real_run = triton.JITFunction.run
_one_at_a_time = threading.Lock()  # the interpreter keeps a launch's state in globals


@contextlib.contextmanager
def interpreting(card, capability):
    """With a ``capability``, ``card.binaries`` gets the compiled kernel of each launch."""
    card.binaries = []

    def run(kernel, *args, grid, warmup, **options):
        with _one_at_a_time, torch._C.DisableTorchFunction():
            tensors = [arg for arg in args if isinstance(arg, torch.Tensor)]
            if not all(map(card.holds, tensors)):
                raise ValueError("Pointer argument cannot be accessed from Triton (cpu tensor?)")
            card.work.launches += 1
            card.work.calls.append((kernel.__name__, [tuple(tensor.shape) for tensor in tensors]))
            if capability is not None:
                with mock.patch.object(triton.runtime.driver, "_active", _driver(capability)):
                    card.binaries.append(_real_run(kernel, *args, grid=grid, warmup=False, **options))
            with _interpreted_language(), _within(tensors):
                _interpreted(kernel.fn).run(*args, grid=grid, warmup=False, **options)

    with mock.patch.object(triton.JITFunction, "run", run):
        yield


def _driver(capability):
    """All that Triton asks of CUDA on the way to a launch. The device's number keeps its binaries apart."""
    return SimpleNamespace(
        get_current_device=lambda: capability,
        get_current_stream=lambda device: 0,
        get_current_target=lambda: GPUTarget("cuda", capability, 32),
        launcher_cls=lambda source, metadata: lambda *arguments: None,
        utils=SimpleNamespace(
            get_device_properties=lambda device: {"max_shared_mem": _SHARED_MEMORY},
            load_binary=lambda *binary: (object(), 0, 0, 0, 1024),
            unload_module=lambda module: None,
        ),
    )


_interpreted = functools.cache(interpreter.InterpretedFunction)


@contextlib.contextmanager
def _interpreted_language():
    """Let kernels call each other, and afterwards undo what the interpreter does to ``triton.language``."""
    owners = (tl, tl.core, tl.math, tl.tensor, tl.dtype, tl.core.tensor_descriptor_base)
    before, patched = [dict(vars(owner)) for owner in owners], set()

    def call(function, *args, **options):
        if function.fn.__module__ not in patched:
            patched.add(function.fn.__module__)
            interpreter._patch_lang(function.fn)
        return _interpreted(function.fn).rewrite()(*args, **options)

    try:
        with mock.patch.object(triton.JITFunction, "__call__", call), np.errstate(over="ignore"):
            yield
    finally:
        for owner, members in zip(owners, before, strict=True):
            for name, member in list(vars(owner).items()):
                if name not in members:
                    delattr(owner, name)
                elif member is not members[name]:
                    setattr(owner, name, members[name])


def _within(tensors):
    """Refuse a load or a store that is not all inside one of the ``tensors``, which a card may let pass."""
    spans = [(tensor.data_ptr(), tensor.data_ptr() + tensor.nbytes) for tensor in tensors]
    builder = interpreter.interpreter_builder

    def checked(access, mask_at):
        def call(pointers, *args, **options):
            addresses = pointers.data[np.broadcast_to(args[mask_at].data, pointers.data.shape).astype(bool)]
            if addresses.size:
                low, high = int(addresses.min()), int(addresses.max())
                assert any(start <= low and high < stop for start, stop in spans), "illegal memory access"
            return access(pointers, *args, **options)

        return call

    return mock.patch.multiple(
        builder,
        create_masked_load=checked(builder.create_masked_load, 0),
        create_masked_store=checked(builder.create_masked_store, 1),
    )
