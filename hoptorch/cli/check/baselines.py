"""The batched torch loops that one would write first. States and patterns are ±1 float32 rows."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

Step = Callable[[Tensor], Tensor]


def until_still(step: Step, states: Tensor) -> Tensor:
    for _ in range(100):
        before, states = states, step(states)
        if torch.equal(states, before):
            break
    return states


def signs(fields: Tensor, states: Tensor) -> Tensor:
    return torch.where(fields == 0, states, fields.sign())


def sweep(states: Tensor, weight: Tensor, offsets: Tensor, order: Iterable[int]) -> Tensor:
    """``offsets`` is a bias, or a row of noise for each state."""
    states = states.clone()
    for i in order:
        states[:, i] = signs(states @ weight[i] + offsets[..., i], states[:, i])
    return states


def greedy(states: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    states, fields = states.clone(), states @ weight + bias
    while True:
        cost, unit = (states * fields).min(1, keepdim=True)
        if not (cost < 0).any():
            return states
        change = -2 * states.gather(1, unit) * (cost < 0)
        states.scatter_add_(1, unit, change)
        fields += change * weight[unit[:, 0]]


def sweep_by_overlaps(states: Tensor, patterns: Tensor, field: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """``field`` takes the overlaps without a unit, and that unit's column of the patterns."""
    states, overlaps = states.clone(), states @ patterns.T
    for i, column in enumerate(patterns.T.contiguous()):
        overlaps.addr_(states[:, i], column, alpha=-1)
        states[:, i] = signs(field(overlaps, column), states[:, i])
        overlaps.addr_(states[:, i], column)
    return states


def cubic_field(others: Tensor, column: Tensor) -> Tensor:
    return ((others + column).relu() ** 3 - (others - column).relu() ** 3).sum(1)


def cubic_step(states: Tensor, patterns: Tensor) -> Tensor:
    overlaps = states @ patterns.T
    below, level, above = ((overlaps + shift).relu() ** 3 for shift in (-2, 0, 2))
    return signs((above - below) @ patterns + states * (2 * level - above - below).sum(1, True), states)


def attention(states: Tensor, patterns: Tensor, beta: float) -> Tensor:
    weights = (beta * states @ patterns.T).softmax(1)
    return torch.nn.functional.threshold(weights, 1e-30, 0) @ patterns  # denormals would slow a CPU


def euler(states: Tensor, weight: Tensor, gain: float, dt: float) -> Tensor:
    inputs = (0.999 * states).atanh()
    for _ in range(10_000):
        drives = gain * states @ weight
        if torch.allclose(states, drives.tanh(), rtol=0, atol=1e-6):
            break
        inputs += dt * (drives - inputs)
        states = inputs.tanh()
    return states
