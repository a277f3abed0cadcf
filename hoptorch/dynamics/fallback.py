"""The fallback from Triton to torch under ``backend="auto"``.

Before a compiled kernel is first used, it runs a self-test: a small job whose result must equal torch's. If
the results differ, or if any later compilation or launch fails, the user gets one warning, and torch does
that call and all later ones on the device.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from .._utils.reporting import warn

Implementation = TypeVar("Implementation")
Result = TypeVar("Result")

_SELF_TEST_PROBES = 2
_SELF_TEST_FREE_UNITS = 48

_verified_binaries: set[tuple[torch.device, Hashable]] = set()
_failed_devices: set[torch.device] = set()


def has_failed(device: torch.device) -> bool:
    """Return whether a kernel has failed on ``device``. If so, ``"auto"`` uses no more kernels there."""
    return device in _failed_devices


def run_with_fallback(
    device: torch.device,
    binary_key: Hashable,
    fast: Implementation,
    reference: Implementation,
    self_test: Callable[[Implementation], Sequence[Tensor]],
    job: Callable[[Implementation], Result],
) -> Result:
    """Return ``job(fast)``, or ``job(reference)`` if the kernel fails or has failed before.

    Args:
        device: where the kernel runs.
        binary_key: identifies the compiled kernel that ``job`` launches. Each is tested once on a device.
        fast: the implementation that launches a Triton kernel.
        reference: the implementation in plain torch.
        self_test: a small job that launches the same binary. Both implementations must give equal tensors.
        job: the real work. Like ``self_test``, it may run twice, so it must not modify its input.
    """
    if not has_failed(device):
        try:
            if (device, binary_key) not in _verified_binaries:
                if not all(map(torch.equal, self_test(fast), self_test(reference))):
                    raise ArithmeticError("its result differs from torch's")
                _verified_binaries.add((device, binary_key))
            return job(fast)
        except (torch.OutOfMemoryError, MemoryError):  # this does not mean that the kernel is broken
            raise
        except Exception as error:  # the compiler and the driver raise many kinds of error
            _failed_devices.add(device)
            one_line = " ".join(str(error).split())
            reason = f"{type(error).__name__}: {one_line[-300:]}"
            warn(
                f"a Triton kernel failed on {device} ({reason}); using the slower torch back end",
                RuntimeWarning,
            )
    return job(reference)


def self_test_probes(size: int, visits: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return random int8 states of ``size`` units, and a mask of their free units.

    Random states are far from any fixed point, so the kernel has units to flip. To keep the test short,
    a sweep that visits ``visits`` units meets only about ``_SELF_TEST_FREE_UNITS`` free ones.
    """
    generator = torch.Generator().manual_seed(0)
    draws = torch.rand((2, _SELF_TEST_PROBES, size), generator=generator, device="cpu")
    states = (draws[0] < 0.5).to(torch.int8) * 2 - 1
    free = draws[1] * visits < _SELF_TEST_FREE_UNITS
    return states.to(device), free.to(device)
