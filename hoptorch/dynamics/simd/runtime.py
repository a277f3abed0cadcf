"""Compiling kernels, and running them on threads.

Kernels are serial and release the GIL, and threads last for one call. numba's own pool would kill forked
DataLoader workers and can overwrite torch's thread count; a pool of ours would not survive a fork.
"""

import logging
import math
import threading
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from numba.core import event
from numpy.typing import DTypeLike
from torch import Tensor

from .vectors import LANES

if numba.config.DISABLE_JIT:
    raise ImportError("NUMBA_DISABLE_JIT is set")

# Without numba's runtime a kernel cannot allocate, and is spared an atomic count for each array passed on.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_WORTH_A_THREAD = 1 << 23  # elementary operations
_LONGEST_TASK = 1 << 29  # short enough for Ctrl-C to feel prompt
_FAMILIES = Path(__file__).parent.parent
_SOURCES = sorted([*_FAMILIES.glob("simd/[a-z]*.py"), *_FAMILIES.glob("*/numba_*.py")])
_CHECKSUM = f"_{zlib.crc32(b''.join(path.read_bytes() for path in _SOURCES)):08x}"
MOST_STEPS = 1 << 36  # more than could ever be run, and few enough that a count of flips cannot overflow
_LONG = 1.0  # seconds of compiling, after which it is explained


class _Explainer(event.Listener):
    """Says why a call is taking so long. numba compiles one kernel at a time."""

    def on_start(self, compilation: Any) -> None:
        function = compilation.data["dispatcher"].py_func
        if function.__qualname__.endswith(_CHECKSUM):
            message = "hoptorch is compiling its %r kernel for this CPU: some seconds, the first time only"
            self._timer = threading.Timer(
                _LONG, logging.getLogger("hoptorch").warning, (message, function.__name__)
            )
            self._timer.start()

    def on_end(self, compilation: Any) -> None:
        if compilation.data["dispatcher"].py_func.__qualname__.endswith(_CHECKSUM):
            self._timer.cancel()
            self._timer.join()


event.register("numba:compile", _Explainer())


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first call, with a cache on disk if any folder for one can be written.

    numba notices changes only to a kernel's own file, but it names the cache after the kernel. With a
    checksum in that name, an edit or an upgrade of any of the kernels' sources starts a new cache.
    """
    function.__qualname__ += _CHECKSUM
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def inner(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a kernel. Python cannot call it, which makes it quicker to compile.

    It is always inlined, since a call would copy every field of every array in its tuples.
    """
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


def for_rows(task: Callable[[int, int], None], count: int, cost: int, together: int = 1) -> None:
    """Call ``task(start, stop)`` over ``count`` rows, each of about ``cost`` operations.

    ``together`` is how many rows a task wants, so as to share what it reads among them.
    """
    if count and count * cost < _WORTH_A_THREAD:
        return task(0, count)
    threads = max(1, min(torch.get_num_threads(), count, count * cost // _WORTH_A_THREAD))
    pieces = 1 if threads == 1 else 8 * threads
    short = min(-(-count // pieces), _LONGEST_TASK // max(cost, 1))
    size = max(1, short, min(together, -(-count // threads)))
    starts = iter(range(0, count, size))
    lock = threading.Lock()
    errors: list[BaseException] = []

    def work() -> None:
        try:
            while not errors:
                with lock:
                    start = next(starts, None)
                if start is None:
                    return
                task(start, min(start + size, count))
        except BaseException as error:  # Ctrl-C too: it stops the other threads, then is raised below
            errors.append(error)

    helpers = [threading.Thread(target=work) for _ in range(threads - 1)]
    for helper in helpers:
        helper.start()
    work()
    for helper in helpers:
        helper.join()
    if errors:
        raise errors[0]


def array(tensor: Tensor) -> np.ndarray:
    """A contiguous NumPy view of a CPU tensor."""
    return tensor.contiguous().numpy()


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    block = np.zeros(size + 64, np.uint8)
    return np.ndarray(shape, dtype, block, offset=-block.ctypes.data % 64)


def padded(values: np.ndarray, dtype: DTypeLike, *, odd: bool = False) -> np.ndarray:
    """An aligned copy, with zeros that take the last axis to a whole number of vectors.

    An ``odd`` number of them keeps the rows of a matrix from all falling in the same few cache sets.
    """
    size = values.shape[-1]
    result = aligned((*values.shape[:-1], (-(-size // LANES) | odd) * LANES), dtype)
    result[..., :size] = values
    return result
