"""Fitting a Boltzmann machine."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .._checks import as_tensor, finite, integer, number
from .._minimize import minimize
from .._progress import progress_bar
from .._resources import generator_device

if TYPE_CHECKING:
    from .base import Machine

_UPDATES = 6000
_PASSES = 1000
# Adam's usual ε lets the weights of seldom active units drift at full speed, into modes that no chain visits.
# This one is for each visible unit: a small gradient then gets a plain step, at a rate that suits the size.
_EPSILON = 1 / 8000


def fit(
    machine: "Machine",
    data: Any,
    method: str,
    epochs: int | None,
    batch_size: int,
    lr: float,
    sweeps: int,
    progress: bool,
    generator: torch.Generator | None,
) -> None:
    before = {name: tensor.clone() for name, tensor in machine.state_dict().items()}
    chains = machine._chains
    try:
        with torch.inference_mode(False), torch.enable_grad():
            signs = _gather(machine, data)
            means = signs.sum(0).to(machine._like) / (len(signs) + 2)  # as if both values had been seen
            if not machine.trained:
                with torch.no_grad():
                    machine._start(means, generator)
                    machine.trained.fill_(True)
            if method == "pcd":
                batch_size = integer("batch_size", batch_size)
                batches = -(-len(signs) // batch_size)
                epochs = -(-_UPDATES // batches) if epochs is None else integer("epochs", epochs)
                stream = _batches(signs, batch_size, epochs, generator)
                options = (number("lr", lr), integer("sweeps", sweeps), progress, generator)
                _persistent(machine, means, stream, epochs * batches, *options)
            else:
                _converge(
                    machine, signs, method, _PASSES if epochs is None else integer("epochs", epochs), progress
                )
            finite("the fitted parameters", torch.nn.utils.parameters_to_vector(machine.parameters()))
    except BaseException:
        machine.load_state_dict(before)
        machine._chains = chains
        raise
    finally:
        machine.zero_grad()


def _gather(machine: "Machine", data: Any) -> Tensor:
    """All the data, checked, as int8 signs."""
    loader = isinstance(data, Iterable) and not isinstance(data, Tensor | np.ndarray | list | tuple | str)
    parts = []
    for batch in data if loader else [data]:
        values = as_tensor("data", batch[0] if loader and isinstance(batch, list | tuple) else batch)
        if values.ndim > 2 and values.shape[1:].numel() == machine.num_visible:
            values = values.flatten(1)
        parts.append(machine._signs("data", values)[0].to(torch.int8))
    if not sum(map(len, parts)):
        raise ValueError("data are empty; give at least one item")
    return torch.cat(parts)


def _batches(signs: Tensor, size: int, epochs: int, generator: torch.Generator | None) -> Iterator[Tensor]:
    for _ in range(epochs):
        order = torch.randperm(len(signs), generator=generator, device=generator_device(generator))
        yield from (signs[part] for part in order.to(signs.device).split(size))


def _persistent(
    machine: "Machine",
    means: Tensor,
    batches: Iterator[Tensor],
    updates: int,
    lr: float,
    sweeps: int,
    progress: bool,
    generator: torch.Generator | None,
) -> None:
    """Steps are taken as if each unit were centred on its mean, so that no weight has to act as a bias."""
    reach = (2 * machine._stretch) ** 2  # of a weight, relative to one between 0/1 units
    epsilon = _EPSILON * machine.num_visible * reach
    optimizer = torch.optim.Adam(machine.parameters(), lr / reach, eps=epsilon, fused=True)
    rate = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, updates)
    centre = machine._values(torch.cat([means, means.new_zeros(machine.num_hidden)]))
    with progress_bar("fit", updates, progress) as bar:
        for batch in batches:
            optimizer.zero_grad()
            machine._loss(batch.to(means), "pcd", sweeps, generator).backward()
            with torch.no_grad():
                assert machine._chains is not None
                hidden = slice(machine.num_visible, None)
                centre[hidden].lerp_(machine._values(machine._chains[:, hidden].mean(0)), 0.01)
                machine._centre_gradients(centre)
                machine._shift_biases(centre, 1)
                optimizer.step()
                machine._shift_biases(centre, -1)
            rate.step()
            bar.update()


def _converge(machine: "Machine", signs: Tensor, method: str, passes: int, progress: bool) -> None:
    states = signs.to(machine._like)

    def objective() -> Tensor:
        machine.zero_grad()
        loss = machine._loss(states, method, 1, None)
        loss.backward()
        return loss.detach()

    parameters = list(machine.parameters())
    minimize(parameters, objective, label="fit", max_steps=passes, tolerance=1e-3, progress=progress)
