"""Checking and converting input in one pass. torch needs three, which would take a third of a recall."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .runtime import array, for_rows, kernel


@kernel
def convert(start: int, stop: int, values: ndarray, signs: ndarray, off: int) -> bool:
    wrong, low, high = np.int32(0), np.float32(off), np.float32(1)
    for row in range(start, stop):
        given, read = values[row], signs[row]
        for i in range(len(given)):
            read[i] = 1 if given[i] == high else -1
            wrong = np.int32(wrong | np.int32((given[i] != high) & (given[i] != low)))
    return wrong == 0


def read_signs(values: Tensor, off: int) -> Tensor | None:
    """Rows of float32 ``values`` as int8 signs, or None unless each is 1 or ``off``."""
    rows, verdicts = array(values.detach()), []
    signs = np.empty(rows.shape, np.int8)
    for_rows(lambda a, b: verdicts.append(convert(a, b, rows, signs, off)), len(rows), 16 * rows.shape[1])
    return torch.from_numpy(signs) if all(verdicts) else None
