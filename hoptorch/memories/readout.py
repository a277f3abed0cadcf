"""The ridge fit of a bank's values: made when it is first read, and kept until the bank changes.

A graph cannot keep anything, so it asks an operator for the fit, and the operator keeps it.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from .._utils.cache import TensorCache
from .._utils.tracing import is_capturing_graph, is_tracing
from . import ridge
from .bank import Bank, Contents

_KEPT = WeakIdKeyDictionary()  # by the patterns' storage, so that a fit lives as long as they do


class Settings(NamedTuple):
    """What is None is chosen from the data."""

    similarity: str
    beta: float | None
    penalty: float | None


def fitted(bank: Bank, contents: Contents, settings: Settings) -> tuple[ridge.Kernel, ridge.Fit]:
    """The kernel and the fit. If the patterns or the values want a gradient, it passes through the solve."""
    patterns, present, cache = contents
    values = bank.values_of(contents).reshape(patterns.shape[0], -1)
    if is_tracing() or patterns.is_meta:
        held = (bank.patterns.detach(), bank.values.detach(), bank.filled)
        kernel, fit = ridge.Kernel(patterns, settings.similarity, present), ridge.Fit(*_fit(*held, *settings))
    else:
        similarity, fits = settings.similarity, cache.for_tensors("values", bank.values)
        kernel = cache.get_or_compute(
            "kernel", lambda: ridge.Kernel(patterns.detach(), similarity), similarity
        )
        fit = fits.get_or_compute(
            "ridge", lambda: ridge.fit(kernel, values.detach(), *settings[1:]), settings
        )
    if not (_varies(bank.patterns) or _varies(bank.values)):
        return kernel, fit
    kernel = ridge.Kernel(patterns, settings.similarity, present)
    return kernel, ridge.solve(kernel, values, fit.beta, fit.penalty)


def _varies(tensor: Tensor) -> bool:
    """Whether autograd or a ``torch.func`` transform follows ``tensor``."""
    followed = tensor.requires_grad and torch.is_grad_enabled()
    return followed or (not is_capturing_graph() and torch.func.debug_unwrap(tensor) is not tensor)


@torch.library.custom_op("hoptorch::ridge_fit", mutates_args=(), tags=(torch.Tag.cudagraph_unsafe,))
def _fit(
    patterns: Tensor,
    values: Tensor,
    filled: Tensor,
    similarity: str,
    beta: float | None,
    penalty: float | None,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The fields of a ``Fit``, with zero coefficients for the rows that are not filled."""
    count = int((filled > 0.5).sum())
    if not count:
        raise ValueError("this ModernHopfield is empty; call store(patterns, values) first")

    def make() -> ridge.Fit:
        kernel = ridge.Kernel(patterns[:count].flatten(1), similarity)
        return ridge.fit(kernel, values[:count].reshape(count, -1), beta, penalty)

    cache = _KEPT.setdefault(patterns.untyped_storage(), TensorCache()).for_tensors("bank", patterns, values)
    fit = cache.get_or_compute("ridge", make, (count, similarity, beta, penalty))
    spare = fit.coefficients.new_zeros(len(patterns) - count, len(fit.constant))
    return fit.beta.clone(), fit.penalty.clone(), torch.cat([fit.coefficients, spare]), fit.constant.clone()


@_fit.register_fake
def _(patterns: Tensor, values: Tensor, *_: object) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    like = ridge.in_float64(values.reshape(values.shape[0], -1))
    return like.new_empty(()), like.new_empty(()), like.new_empty(like.shape), like.new_empty(like.shape[1])
