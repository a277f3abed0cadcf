"""Whether torch is recording or transforming the running code, rather than just running it."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad

Function = TypeVar("Function", bound=Callable[..., Any])


def recording() -> bool:
    """Whether a graph is being made: by ``torch.compile``, ``torch.export`` or ``torch.jit.trace``."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def values_hidden() -> bool:
    """Whether Python must neither read nor keep a tensor: in a graph, or under ``torch.func``."""
    return recording() or torch._C._are_functorch_transforms_active()


def for_onnx() -> bool:
    """Whether the graph goes to ONNX, which has none of our operators."""
    return (torch.compiler.is_exporting() or torch.jit.is_tracing()) and torch.onnx.is_in_onnx_export()


def where(flags: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """``torch.where`` for states, which onnxruntime may be unable to do in int8."""
    if chosen.dtype == torch.int8 and for_onnx():
        return torch.where(flags, chosen.int(), other.int()).to(torch.int8)
    return torch.where(flags, chosen, other)


def maybe_any(flags: Tensor) -> bool:
    """``flags.any()``, or true if that cannot be known. It decides only whether work can be skipped."""
    return recording() or bool(torch.func.debug_unwrap(flags).any())


def outside_graphs(method: Function) -> Function:
    """Make ``torch.compile`` run ``method`` between graphs, without loading the compiler before then."""

    @functools.wraps(method)
    def call(*args: Any, **options: Any) -> Any:
        plain = torch.compiler.disable(method) if torch.compiler.is_dynamo_compiling() else method
        return plain(*args, **options)

    return cast(Function, call)


def differentiated(*tensors: Tensor) -> bool:
    """Whether autograd is following any of the ``tensors``, backward or forward."""
    backward = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    return backward or any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors)
