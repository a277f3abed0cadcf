"""Checking and converting input in one pass. torch needs three, which would take a third of a recall."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .runtime import array, for_rows, kernel


@kernel
def convert(values: ndarray, signs: ndarray, levels: ndarray) -> bool:
    off, on = levels[0], levels[1]
    wrong = np.int32(0)
    for i in range(len(values)):
        signs[i] = 1 if values[i] == on else -1
        wrong = np.int32(wrong | np.int32((values[i] != on) & (values[i] != off)))
    return wrong == 0


def read_signs(values: Tensor, off: int) -> Tensor | None:
    """``values`` as int8 signs, or None unless each is 1 or ``off``."""
    flat, signs = array(values.detach()).reshape(-1), np.empty(values.numel(), np.int8)
    levels, verdicts = np.array([off, 1], flat.dtype), []
    for_rows(lambda a, b: verdicts.append(convert(flat[a:b], signs[a:b], levels)), len(flat), 16)
    return torch.from_numpy(signs).view(values.shape) if all(verdicts) else None
