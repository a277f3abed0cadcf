"""A whole recall as one operator, since a graph cannot hold a loop that ends when the data say so.

The operator takes the probes, the memory's tensors and a recipe of its settings. It needs no module, so an
exported program can be saved and run elsewhere. Inside, a stand-in memory recalls as any other does.
"""

import json
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ..dynamics.orders import Schedule
from .base import Memory
from .config import rebuild
from .recalling import Request, directly
from .registry import MEMORIES
from .result import Recall

_KINDS = {kind.__name__: kind for kind in MEMORIES.values()}
_STAND_INS = WeakIdKeyDictionary()  # by the patterns' tensor, so that a stand-in's caches live as long as it

Ends = tuple[Tensor, Tensor, Tensor, Tensor]  # the fields of a Recall


class _Call(NamedTuple):
    """The operator's arguments. ``tensors`` are the probes, then the memory's own."""

    tensors: list[Tensor]
    known: Tensor | None
    listed_order: Tensor | None
    recipe: str
    max_steps: int
    update: str | None
    named_order: str | None
    blank: bool

    def stand_in(self, state: list[Tensor]) -> Memory:
        name, settings = self.recipe.split(" ", 1)
        memory, tensors = rebuild(_KINDS[name], json.loads(settings), "meta"), iter(state)
        for part in memory._parts():
            for held in part.held:
                part.hold(held, next(tensors))
        if memory.synapses is not None:
            memory.synapses.lent = tuple(tensors)
        return memory

    def run(self, memory: Memory, probes: Tensor) -> Recall:
        schedule = Schedule(self.update, self.named_order or self.listed_order)
        return directly(memory, probes, Request(self.known, self.blank, self.max_steps, schedule))


@torch.library.custom_op(
    "hoptorch::recall", mutates_args=(), tags=(torch.Tag.nondeterministic_seeded, torch.Tag.cudagraph_unsafe)
)
def recall(
    tensors: list[Tensor],
    known: Tensor | None,
    listed_order: Tensor | None,
    recipe: str,
    max_steps: int,
    update: str | None,
    named_order: str | None,
    blank: bool,
) -> Ends:
    call = _Call(tensors, known, listed_order, recipe, max_steps, update, named_order, blank)
    probes, *state = tensors
    key = (recipe, [(x.data_ptr(), x.shape, x.stride(), x.dtype) for x in state])
    kept, memory = _STAND_INS.get(state[0], (None, None))
    if kept != key:
        memory = call.stand_in([x.detach() for x in state])
        _STAND_INS[state[0]] = key, memory
    result = call.run(memory, probes.detach())
    return result.state.contiguous(), result.converged.clone(), result.cycled.clone(), result.steps.clone()


@recall.register_fake
def _(*arguments: Any) -> Ends:
    probes, patterns, *_ = _Call(*arguments).tensors
    leading = probes.shape[: probes.ndim - patterns.ndim + 1]
    flags = (patterns.new_empty(leading, dtype=dtype) for dtype in (torch.bool, torch.bool, torch.long))
    return patterns.new_empty(probes.shape, dtype=probes.dtype), *flags  # type: ignore[return-value]


@recall.register_vmap
def _(info: Any, axes: tuple, *arguments: Any) -> tuple[Ends, tuple[int, ...]]:
    call, mapped = _Call(*arguments), _Call(*axes, *[None] * (len(arguments) - len(axes)))
    if (
        mapped.known is None
        and mapped.listed_order is None
        and not any(a is not None for a in mapped.tensors[1:])
    ):
        probes = call.tensors[0].movedim(axes[0][0], 0)  # just one more batch axis
        return recall(*call._replace(tensors=[probes, *call.tensors[1:]])), (0, 0, 0, 0)

    def one(place: int) -> Ends:
        def pick(tensor: Any, axis: Any) -> Any:
            return tensor if axis is None else tensor.select(axis, place)

        tensors = list(map(pick, call.tensors, mapped.tensors))
        return recall(tensors, *map(pick, call[1:3], mapped[1:3]), *call[3:])

    return tuple(map(torch.stack, zip(*map(one, range(info.batch_size)), strict=True))), (0, 0, 0, 0)  # type: ignore[return-value]


@torch.library.custom_op("hoptorch::recall_backward", mutates_args=(), tags=(torch.Tag.cudagraph_unsafe,))
def recall_backward(
    gradient: Tensor,
    wanted: list[int],
    tensors: list[Tensor],
    known: Tensor | None,
    listed_order: Tensor | None,
    recipe: str,
    max_steps: int,
    update: str | None,
    named_order: str | None,
    blank: bool,
) -> list[Tensor]:
    """The gradients of the ``wanted`` tensors. It recalls again, since the graph kept no steps."""
    call = _Call(tensors, known, listed_order, recipe, max_steps, update, named_order, blank)

    def final_state(*variables: Tensor) -> Tensor:
        probes, *state = (
            dict(enumerate(x.detach() for x in tensors)) | dict(zip(wanted, variables, strict=True))
        ).values()
        return call.run(call.stand_in(state), probes).state

    pull_back = torch.func.vjp(final_state, *(tensors[place].detach() for place in wanted))[1]
    return [slope.clone(memory_format=torch.contiguous_format) for slope in pull_back(gradient)]


@recall_backward.register_fake
def _(gradient: Tensor, wanted: list[int], tensors: list[Tensor], *_: Any) -> list[Tensor]:
    return [tensors[place].new_empty(tensors[place].shape) for place in wanted]


def _remember(ctx: Any, inputs: tuple, output: Ends) -> None:
    call = _Call(*inputs)
    ctx.save_for_backward(call.known, *call.tensors)
    ctx.call = call._replace(tensors=[], known=None)
    ctx.wanted = [place for place, tensor in enumerate(call.tensors) if tensor.requires_grad]


def _backward(ctx: Any, gradient: Tensor, *_: Any) -> tuple:
    known, *tensors = ctx.saved_tensors
    slopes = recall_backward(gradient, ctx.wanted, *ctx.call._replace(tensors=tensors, known=known))
    found = dict(zip(ctx.wanted, slopes, strict=True))
    return [found.get(place) for place in range(len(tensors))], *[None] * (len(ctx.call) - 1)


recall.register_autograd(_backward, setup_context=_remember)
