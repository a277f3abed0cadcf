"""Triton on a stand-in. Each launch runs in the interpreter, and can also go through the real compiler."""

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

_SHARED_MEMORY = 48 << 10  # the bytes that a program can have on every GPU
_real_run = triton.JITFunction.run
_interpreter_lock = threading.Lock()  # the interpreter keeps a launch's state in globals


@contextlib.contextmanager
def interpret_launches(gpu, capability):
    """Send every launch to the interpreter.

    If ``capability`` is not None, each kernel is first compiled for it, and appended to ``gpu.binaries``.
    """
    gpu.binaries = []

    def run(kernel, *args, grid, warmup, **options):
        with _interpreter_lock, torch._C.DisableTorchFunction():
            tensors = [arg for arg in args if isinstance(arg, torch.Tensor)]
            if not all(map(gpu.owns, tensors)):
                raise ValueError("Pointer argument cannot be accessed from Triton (cpu tensor?)")
            gpu.work.launches += 1
            gpu.work.calls.append((kernel.__name__, [tuple(tensor.shape) for tensor in tensors]))
            if capability is not None:
                with mock.patch.object(triton.runtime.driver, "_active", _fake_driver(capability)):
                    gpu.binaries.append(_real_run(kernel, *args, grid=grid, warmup=False, **options))
            with _interpreted_language(), _bounds_checked(tensors):
                _interpreted(kernel.fn).run(*args, grid=grid, warmup=False, **options)

    with mock.patch.object(triton.JITFunction, "run", run):
        yield


def _fake_driver(capability):
    """Return a fake CUDA driver, with only what Triton calls in order to compile and launch a kernel.

    Triton caches binaries by device number, so the capability serves as that number to keep them apart.
    """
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
    originals = [dict(vars(owner)) for owner in owners]
    patched = set()

    def call(function, *args, **options):
        if function.fn.__module__ not in patched:
            patched.add(function.fn.__module__)
            interpreter._patch_lang(function.fn)
        return _interpreted(function.fn).rewrite()(*args, **options)

    try:
        with mock.patch.object(triton.JITFunction, "__call__", call), np.errstate(over="ignore"):
            yield
    finally:
        for owner, members in zip(owners, originals, strict=True):
            for name, member in list(vars(owner).items()):
                if name not in members:
                    delattr(owner, name)
                elif member is not members[name]:
                    setattr(owner, name, members[name])


def _bounds_checked(tensors):
    """Fail on any load or store that is not inside one of ``tensors``. A real GPU might not notice it."""
    spans = [(tensor.data_ptr(), tensor.data_ptr() + tensor.nbytes) for tensor in tensors]
    builder = interpreter.interpreter_builder

    def checked(access, mask_position):
        def call(pointers, *args, **options):
            mask = np.broadcast_to(args[mask_position].data, pointers.data.shape).astype(bool)
            addresses = pointers.data[mask]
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
