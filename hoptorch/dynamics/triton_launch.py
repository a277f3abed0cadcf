"""What every Triton kernel's launch shares. Import it only from a Triton back end."""

import contextlib
import inspect
from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl


def kernel(function: Callable[..., None]) -> Any:
    """``triton.jit``, with one binary for each set of dtypes and constants, whatever the sizes and addresses.

    So a trial on a few probes runs the very code that the real batch will.
    """
    parameters = inspect.signature(function).parameters
    varying = [name for name, parameter in parameters.items() if parameter.annotation is not tl.constexpr]
    return triton.jit(function, do_not_specialize=varying)


@triton.jit
def first(marks: tl.tensor, LENGTH: tl.constexpr) -> tl.tensor:
    """The first marked place, or ``LENGTH``."""
    return tl.min(tl.where(marks, tl.arange(0, LENGTH), LENGTH), 0)


def interpreted() -> bool:
    """Whether kernels run in Triton's interpreter, which takes CPU tensors."""
    return not isinstance(first, triton.JITFunction)


def padded(length: int) -> int:
    """The size of the vector that holds ``length`` entries."""
    return max(32, triton.next_power_of_2(length))


def flags(free: torch.Tensor | None, states: torch.Tensor) -> torch.Tensor:
    """A byte for each unit of ``states``, which is 1 if it may move."""
    free = torch.ones_like(states, dtype=torch.bool) if free is None else free
    return free.contiguous().view(torch.int8)


def launch(function: Any, programs: int, *arguments: Any, **constants: Any) -> None:
    """Run ``programs`` copies of a kernel, on the device of its first argument."""
    device = arguments[0].device
    if programs:
        with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
            function[(programs,)](*arguments, **constants)
