"""The timer used by ``hoptorch check`` and by the benchmarks in ``experiments/``."""

import statistics
import time
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Timing(NamedTuple):
    """The seconds that the first call took, the median seconds of later calls, and the first result."""

    first: float
    median: float
    result: Tensor


def time_once(call: Callable[[], Tensor], device: torch.device) -> tuple[float, Tensor]:
    """Return the seconds from calling ``call`` until ``device`` has finished its work, and the result."""
    _synchronize(device)
    start = time.perf_counter()
    result = call()
    _synchronize(device)
    return time.perf_counter() - start, result


def time_repeatedly(
    call: Callable[[], Tensor],
    device: torch.device,
    seconds: float,
    *,
    min_calls: int = 3,
    max_calls: int = 201,
    once_if_slow: bool = False,
) -> Timing:
    """Call ``call`` once to warm up, and then repeatedly for about ``seconds``.

    Args:
        call: The work to time.
        device: The device that does the work.
        seconds: The time budget for the calls after the first. If it is 0, there is one such call.
        min_calls: The smallest number of calls after the first.
        max_calls: The largest number of calls after the first.
        once_if_slow: If the first call takes longer than ``seconds``, report its time as the median too,
            and make no more calls.
    """
    first, result = time_once(call, device)
    if once_if_slow and first > seconds:
        return Timing(first, first, result)

    times = [time_once(call, device)[0] for _ in range(min_calls if seconds else 1)]
    # A kernel may be compiled during any of the early calls. Each call counts against the budget as if it
    # were the fastest one, so that a slow compilation cannot end the loop early and distort the median.
    while len(times) * min(times) < seconds and len(times) < max_calls:
        times.append(time_once(call, device)[0])
    return Timing(first, statistics.median(times), result)


def _synchronize(device: torch.device) -> None:
    """Wait until ``device`` has finished all the work in its queue."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    elif device.type != "cpu":
        torch.zeros(1, device=device).item()  # reading a value forces a host sync on any accelerator
