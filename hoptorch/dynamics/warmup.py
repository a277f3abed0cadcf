"""When a numba kernel is worth waiting for.

Loading one takes most of a second, and compiling it takes several. The back ends agree, so work stays in
torch until torch would have spent about that long on it. From then on, all work of that kind gets the kernel.
"""

from collections import defaultdict
from typing import NamedTuple

PATIENCE = 0.5  # seconds
_LAUNCH, _OPERATION = 5e-6, 1e-10  # roughly what each costs torch on a CPU

_spent: defaultdict[str, float] = defaultdict(float)


class Job(NamedTuple):
    """Work that a kernel could do, and roughly what it would take torch."""

    kernel: str
    launches: int
    operations: int


def is_due(job: Job) -> bool:
    """Count ``job``, and say whether its kernel should run it."""
    _spent[job.kernel] += job.launches * _LAUNCH + job.operations * _OPERATION
    return _spent[job.kernel] >= PATIENCE
