"""The loops that fit a Boltzmann machine. They know nothing of its energy."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._utils.devices import generator_device
from .._utils.minimize import minimize
from .._utils.reporting import progress_bar
from .._utils.validation import as_tensor, integer, number

_UPDATES = 6000
_PASSES = 1000
# Adam's usual ε lets the weights of seldom active units drift at full speed, into modes that no chain visits.
# This one is for each visible unit: a small gradient then gets a plain step, at a rate that suits the size.
_EPSILON = 1 / 8000


def gather(data: Any, size: int, to_signs: Callable[[Tensor], Tensor]) -> Tensor:
    """All the data, checked, as rows of ``size`` int8 signs."""
    loader = isinstance(data, Iterable) and not isinstance(data, Tensor | np.ndarray | list | tuple | str)
    parts = []
    for batch in data if loader else [data]:
        values = as_tensor("data", batch[0] if loader and isinstance(batch, list | tuple) else batch)
        if values.ndim > 2 and values.shape[1:].numel() == size:
            values = values.flatten(1)
        parts.append(to_signs(values).to(torch.int8))
    if not sum(map(len, parts)):
        raise ValueError("data are empty; give at least one item")
    return torch.cat(parts)


def descend(
    model: nn.Module,
    loss: Callable[[Tensor], Tensor],
    signs: Tensor,
    step: Callable[[torch.optim.Optimizer], None],
    reach: float,
    epochs: int | None,
    batch_size: int,
    lr: float,
    progress: bool,
    generator: torch.Generator | None,
) -> None:
    """Adam on shuffled batches. ``reach`` is a weight's effect, relative to one between 0/1 units."""
    batches = -(-len(signs) // integer("batch_size", batch_size))
    epochs = -(-_UPDATES // batches) if epochs is None else integer("epochs", epochs)
    epsilon = _EPSILON * signs.shape[1] * reach
    optimizer = torch.optim.Adam(model.parameters(), number("lr", lr) / reach, eps=epsilon, fused=True)
    rate = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, epochs * batches)
    with progress_bar("fit", epochs * batches, progress) as bar:
        for batch in _batches(signs, int(batch_size), epochs, generator):
            optimizer.zero_grad()
            loss(batch).backward()
            step(optimizer)
            rate.step()
            bar.update()


def converge(
    model: nn.Module, loss: Callable[[Tensor], Tensor], signs: Tensor, epochs: int | None, progress: bool
) -> None:
    """L-BFGS on all the data."""

    def objective() -> Tensor:
        model.zero_grad()
        value = loss(signs)
        value.backward()
        return value.detach()

    steps = _PASSES if epochs is None else integer("epochs", epochs)
    minimize(
        list(model.parameters()), objective, label="fit", max_steps=steps, tolerance=1e-3, progress=progress
    )


@contextmanager
def all_or_nothing(machine: Any) -> Iterator[None]:
    """Put back the parameters and the chains if the block fails, and leave no gradients."""
    before, chains = {name: tensor.clone() for name, tensor in machine.state_dict().items()}, machine._chains
    try:
        yield
    except BaseException:
        machine.load_state_dict(before)
        machine._chains = chains
        raise
    finally:
        machine.zero_grad()


def gradient(parameter: Tensor) -> Tensor:
    return torch.zeros_like(parameter) if parameter.grad is None else parameter.grad


def _batches(signs: Tensor, size: int, epochs: int, generator: torch.Generator | None) -> Iterator[Tensor]:
    for _ in range(epochs):
        order = torch.randperm(len(signs), generator=generator, device=generator_device(generator))
        yield from (signs[part] for part in order.to(signs.device).split(size))
