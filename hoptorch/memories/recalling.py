"""The ways that one recall can run: directly, spelt out in a graph, or as a single operator."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._utils.tracing import is_capturing_graph, is_onnx_export, is_tracing
from .._utils.validation import Data, as_tensor
from ..dynamics.orders import Schedule
from .result import Recall


class Request(NamedTuple):
    """What a call of ``recall`` asks for, beside its probes."""

    known: Data | None
    blank: bool
    max_steps: int
    schedule: Schedule
    trace: bool = False
    progress: bool = False


def recall(memory: Any, probes: Tensor, request: Request) -> Recall:
    # ONNX, and real values under torch.func, need the steps spelt out. Other graphs hold one operator.
    spelt_out = is_onnx_export() or (memory.codec.continuous and not is_capturing_graph())
    if not memory.bank.filled.is_meta and (spelt_out or not is_tracing()):
        return directly(memory, probes, request)
    if not (request.trace or request.progress or request.schedule.generator is not None):
        return _by_operator(memory, probes, request)
    if torch.compiler.is_dynamo_compiling():
        return torch.compiler.disable(directly)(memory, probes, request)
    raise ValueError("a recall that is exported or transformed takes no trace, progress or generator")


def directly(memory: Any, probes: Tensor, request: Request) -> Recall:
    batch, schedule = memory._probes(probes, request.known, request.blank), request.schedule
    if not is_tracing():
        schedule = schedule._replace(probes=len(batch))
    dynamics = memory._dynamics(schedule, batch.codec.float_for(probes))
    energy = memory._trace_energy() if request.trace else None
    return batch.recall(dynamics, request.max_steps, energy, request.progress)


def _by_operator(memory: Any, probes: Tensor, request: Request) -> Recall:
    batch = memory._probes(probes, request.known, request.blank)
    tensors = [probes, *(getattr(part, name) for part in memory._parts() for name in part.held)]
    tensors += [] if memory.synapses is None else memory.synapses.lent
    if not batch.codec.continuous:
        tensors = [tensor.detach() for tensor in tensors]
    order = request.schedule.order
    named, listed = (
        (order, None) if order is None or isinstance(order, str) else (None, as_tensor("order", order))
    )
    mask = None if request.known is None else as_tensor("known", request.known)
    settings = (memory._recipe, request.max_steps, request.schedule.update, named, request.blank)
    return Recall(*torch.ops.hoptorch.recall(tensors, mask, listed, *settings))
