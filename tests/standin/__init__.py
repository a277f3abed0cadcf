"""Stand-ins for a CUDA card and for Apple's MPS, made of CPU tensors. docs/gpu.md describes them.

>>> import torch
>>> with cuda() as card:
...     total = torch.ones(3, device="cuda").sum().item()
>>> total, card.work.launches, card.work.waits
(3.0, 2, 1)
"""

import contextlib
import importlib.util
from unittest import mock

import torch

from hoptorch.dynamics import exact, fallback

from .tensors import StandIn

HAS_TRITON = importlib.util.find_spec("triton") is not None


@contextlib.contextmanager
def cuda(capability=80, cards=1, compiled=False):
    """A card, with Triton's interpreter behind it. If ``compiled``, each launch is also compiled for it."""
    card = StandIn(torch.device("cuda", 0), has_tf32=capability >= 80, cards=cards)
    answers = {
        "is_available": True,
        "device_count": cards,
        "current_device": 0,
        "set_device": None,
        "synchronize": None,
        "device": contextlib.nullcontext(),
        "get_device_capability": divmod(capability, 10),
        "get_device_name": "stand-in",
        "mem_get_info": (8 << 30, 16 << 30),
        "memory_reserved": 0,
        "memory_allocated": 0,
        "is_bf16_supported": True,
        "is_current_stream_capturing": False,
    }
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.multiple(torch.cuda, **{k: _always(x) for k, x in answers.items()}))
        # Optimisers would ask the driver whether a graph is being captured.
        stack.enter_context(mock.patch.object(torch.accelerator, "is_available", _always(False)))
        stack.enter_context(mock.patch.object(torch.distributed, "is_nccl_available", _always(False)))
        stack.enter_context(mock.patch.multiple(fallback, _verified_binaries=set(), _failed_devices=set()))
        stack.enter_context(
            mock.patch.object(exact, "_hardware_supports", exact._hardware_supports.__wrapped__)
        )
        if HAS_TRITON:
            from .kernels import interpreting

            stack.enter_context(interpreting(card, capability if compiled else None))
        yield stack.enter_context(card)


@contextlib.contextmanager
def mps():
    """A device that refuses float64, and every operator for which torch has no MPS kernel."""
    with mock.patch.object(torch.mps, "synchronize", _always(None)), StandIn(torch.device("mps", 0)) as card:
        yield card


def _always(answer):
    return lambda *args, **options: answer
