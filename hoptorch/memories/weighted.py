"""The public members that every memory with synapses has."""

from typing import Any, TypeVar

import torch
from torch import Tensor

from .._utils.devices import widest_float
from .._utils.validation import Data, as_tensor
from .base import Memory
from .part import all_or_nothing

Network = TypeVar("Network", bound=Memory)


def _set_weight(network: Any, weight: Tensor) -> None:
    with all_or_nothing(network):
        network.synapses.set_weight(weight)


def _set_bias(network: Any, bias: Tensor) -> None:
    with all_or_nothing(network):
        network.synapses.set_bias(bias, network.shape)


weight: Any = property(
    lambda network: network.synapses.shown(network.bank),
    _set_weight,
    doc="``(N, N)``, symmetric with a zero diagonal, in ±1 terms. Recall follows any change to it.",
)
bias: Any = property(
    lambda network: network.synapses.bias,
    _set_bias,
    doc="``(N,)``, in ±1 terms. Recall follows any change to it.",
)
rule: Any = property(lambda network: network.synapses.rule, doc="The learning rule.")


def field(network: Any, states: Data) -> Tensor:
    """h = W s + b at each unit, in the shape of ``states``."""
    values, leading = network.codec.flatten("states", states)
    return network.synapses.field(network.bank)(network.codec.relax(values)).view(leading + network.shape)


def _from_weights(kind: type[Network], weight: Data, bias: Data | None = None, **options: Any) -> Network:
    """A network with the given couplings, in ±1 terms. A threshold is minus the bias.

    Args:
        weight: ``(N, N)``, symmetric with a zero diagonal. It is copied.
        bias: ``(N,)``.
        options: for the constructor. ``shape`` defaults to N; device and dtype to those of ``weight``.
    """
    weight = as_tensor("weight", weight)
    if weight.ndim != 2:
        raise ValueError(f"weight must be a square matrix, (N, N); got shape {tuple(weight.shape)}")
    dtype = weight.dtype if weight.is_floating_point() else None
    if dtype is None and weight.numel() and weight.long().abs().max() > 2**24:
        dtype = torch.float64
    if dtype == torch.float64:
        dtype = widest_float(torch.device(options.get("device") or weight.device))
    network: Any = kind(**{"shape": len(weight), "device": weight.device, "dtype": dtype, **options})
    network.weight = weight
    if bias is not None:
        network.bias = as_tensor("bias", bias)
    return network


from_weights: Any = classmethod(_from_weights)
