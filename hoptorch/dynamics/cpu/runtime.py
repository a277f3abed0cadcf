"""Compiling kernels, and running them on threads.

Kernels are serial and release the GIL, and threads last for one call. numba's own pool would kill forked
DataLoader workers and can overwrite torch's thread count; a pool of ours would not survive a fork.
"""

import threading
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

_WORTH_A_THREAD = 1 << 23  # elementary operations
_LONGEST_TASK = 1 << 29  # short enough for Ctrl-C to feel prompt


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first call, with a cache on disk if any folder for one can be written."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def for_rows(task: Callable[[int, int], None], count: int, cost: int) -> None:
    """Call ``task(start, stop)`` over ``count`` rows, each of about ``cost`` operations."""
    threads = max(1, min(torch.get_num_threads(), count, count * cost // _WORTH_A_THREAD))
    pieces = 1 if threads == 1 else 8 * threads
    size = max(1, min(-(-count // pieces), _LONGEST_TASK // max(cost, 1)))
    starts = iter(range(0, count, size))
    lock, errors = threading.Lock(), []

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


def mask(free: Tensor | None) -> np.ndarray:
    """``free`` for a kernel, to which no rows means that every unit is free."""
    return np.empty((0, 0), np.bool_) if free is None else array(free)


def padded(tensor: Tensor, dtype: torch.dtype) -> np.ndarray:
    """A copy with zeros that take the last axis to a multiple of 64, so that vector loops have no tail."""
    size = tensor.shape[-1]
    result = tensor.new_zeros((*tensor.shape[:-1], size + -size % 64), dtype=dtype)
    result[..., :size] = tensor
    return result.numpy()
