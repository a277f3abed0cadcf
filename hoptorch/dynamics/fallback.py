"""Under ``backend="auto"``, a GPU kernel is tried against torch first, and torch takes over if it fails."""

from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from .._utils.reporting import warn

Runner = TypeVar("Runner")
Result = TypeVar("Result")

_PROBES, _FREE_UNITS = 2, 48
_passed: set[tuple[torch.device, Hashable]] = set()
_failed: set[torch.device] = set()


def has_failed(device: torch.device) -> bool:
    """Whether a kernel has gone wrong on ``device``, after which ``"auto"`` uses none there."""
    return device in _failed


def guarded(
    device: torch.device,
    configuration: Hashable,
    runners: tuple[Runner, Runner],
    trial: Callable[[Runner], Sequence[Tensor]],
    work: Callable[[Runner], Result],
) -> Result:
    """``work`` by the first of the ``runners``, a kernel, or if that goes wrong by the second, torch.

    ``configuration`` names the binary that the work will launch, and ``trial`` is a small job for the same
    binary, which both runners do the first time. Neither job may change its input.
    """
    fast, plain = runners
    if not has_failed(device):
        try:
            if (device, configuration) not in _passed:
                if not all(map(torch.equal, trial(fast), trial(plain))):
                    raise ArithmeticError("its result differs from torch's")
                _passed.add((device, configuration))
            return work(fast)
        except (torch.OutOfMemoryError, MemoryError):  # no fault of the kernel's
            raise
        except Exception as error:  # whatever the compiler or the driver raises
            _failed.add(device)
            reason = f"{type(error).__name__}: {' '.join(str(error).split())[-300:]}"
            warn(
                f"a Triton kernel failed on {device} ({reason}); using the slower torch back end",
                RuntimeWarning,
            )
    return work(plain)


def trial_probes(size: int, visits: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Random states, far from any fixed point, in which a sweep of ``visits`` meets a few free units."""
    draws = torch.rand((2, _PROBES, size), generator=torch.Generator().manual_seed(0), device="cpu")
    return ((draws[0] < 0.5).to(torch.int8) * 2 - 1).to(device), (draws[1] * visits < _FREE_UNITS).to(device)
