"""Gibbs sampling, for networks and Boltzmann machines alike.

A unit is +1 with chance σ(2h/T). That is the sign of h plus logistic noise of scale T/2, so a Gibbs sweep
is an asynchronous sweep with noisy fields, and needs no dynamics of its own.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._utils.devices import draw_seed, uniform
from .reference import Pairwise


def noise(
    shape: Sequence[int], device: torch.device, temperature: float, generator: torch.Generator | None
) -> Tensor:
    """float32 noise to add to fields."""
    if torch.jit.is_tracing():
        raise RuntimeError("torch.jit.trace would keep one sample for good; sample outside the traced model")
    if device.type == "cpu":
        draws = torch.from_numpy(draw_uniform(draw_seed(generator), np.empty(shape, np.float32)))
    else:
        draws = uniform(tuple(shape), generator, device)
    return logistic(draws).mul_(noise_scale(temperature))


def draw_uniform(seed: int, out: np.ndarray) -> np.ndarray:
    """Fill a float32 array. NumPy's stream is several times as fast as torch's."""
    return np.random.Generator(np.random.SFC64(seed)).random(dtype=np.float32, out=out)


def logistic(draws: Tensor) -> Tensor:
    """Turn uniform draws into logistic ones, in place."""
    return torch.logit(draws, 2**-24, out=draws)


def noise_scale(temperature: float) -> float:
    return min(temperature / 2, 1e30)


def draw_signs(fields: Tensor, temperature: float, generator: torch.Generator | None) -> Tensor:
    """±1 floats for units that are not coupled to each other. At temperature 0, a tie gives +1."""
    noisy = fields + noise(fields.shape, fields.device, temperature, generator) if temperature else fields
    return (noisy >= 0).to(fields.dtype).mul_(2).sub_(1)


def gibbs(
    dynamics: Pairwise,
    states: Tensor,
    free: Tensor | None,
    temperatures: Sequence[float],
    generator: torch.Generator | None,
) -> Tensor:
    """int8 ``states`` after one asynchronous sweep at each of the ``temperatures``."""
    if free is not None:
        states = dynamics.fill(states, free)
    if not any(temperatures):
        return dynamics.run(states, free, len(temperatures)).state
    in_counts = [temperature / dynamics.couplings.scale for temperature in temperatures]
    chained = dynamics.run_chains(states, free, in_counts, generator)
    if chained is not None:
        return chained
    for step, temperature in enumerate(in_counts):
        heat = noise((len(states), dynamics.orders.length), states.device, temperature, generator)
        states = dynamics.sweep(states, free, dynamics.orders[step], heat)
    return states
