"""Sharing results, and errors, among the ranks of a process group."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import distributed as dist

Group = Any  # a ProcessGroup, or None for all the ranks
Result = TypeVar("Result")


def gather(work: Callable[[], Result], group: Group = None) -> list[Result]:
    """What ``work`` gives on each rank, or on every rank the first error that it raised."""
    if not dist.is_initialized():
        raise RuntimeError("there is no process group; use `with hoptorch.distributed.process_group():`")
    outcomes: list[Any] = [None] * dist.get_world_size(group)
    try:
        mine: Any = work()
    except (ValueError, TypeError, MemoryError, torch.OutOfMemoryError, OSError) as error:
        mine = error
    dist.all_gather_object(outcomes, mine, group)
    for rank, outcome in enumerate(outcomes):
        if isinstance(outcome, Exception):
            outcome.add_note(f"(on rank {rank})")
            raise outcome
    return outcomes
