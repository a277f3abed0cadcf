"""How one call wants the units to be updated."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.validation import Data, as_tensor, choice
from ..dynamics.backends import MANY
from ..dynamics.orders import ORDERS, Orders

Order = str | Data


class Schedule(NamedTuple):
    """What is None is left to the memory. The number of ``probes`` only helps to choose a back end."""

    update: str | None = None
    order: Order | None = None
    generator: torch.Generator | None = None
    probes: int = MANY

    def settle(self, update: str, updates: tuple[str, ...], order: Order, size: int) -> tuple[str, Orders]:
        """The update and the orders, given the memory's own and the ``updates`` that it can make."""
        update = choice("update", update if self.update is None else self.update, updates)
        order = as_order(order if self.order is None else self.order, size)
        return update, Orders(order if update == "async" else "sequential", size, self.generator)

    def require_synchronous(self, memory: object) -> None:
        if self.update not in (None, "sync") or self.order is not None:
            raise ValueError(
                f"a {type(memory).__name__} updates all units at once; leave out update and order"
            )


def as_order(order: Order, size: int) -> str | Tensor:
    if isinstance(order, str):
        return choice("order", order, ORDERS)
    units = as_tensor("order", order)
    if units.is_floating_point() or units.dtype == torch.bool or units.ndim != 1 or not len(units):
        raise ValueError(
            f"order must be one of {ORDERS} or a 1-D tensor of unit indices; "
            f"got {units.dtype} of shape {tuple(units.shape)}"
        )
    if units.is_meta:
        raise ValueError("order is on the meta device, where it has no values; pass a list")
    units = units.to("cpu", torch.long, copy=True)
    if units.min() < 0 or units.max() >= size:
        raise ValueError(
            f"order holds indices from {int(units.min())} to {int(units.max())}, but the units are "
            f"numbered 0 to {size - 1}"
        )
    return units
