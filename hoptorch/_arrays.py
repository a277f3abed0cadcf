"""Tensors from whatever offers an array: NumPy, pandas, PIL and the rest. None of those is imported here."""

import numbers
import sys
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor


class HasArray(Protocol):
    def __array__(self) -> np.ndarray: ...


class HasArrayInterface(Protocol):
    @property
    def __array_interface__(self) -> Any: ...


def is_pil_image(data: object) -> bool:
    return isinstance(data, getattr(sys.modules.get("PIL.Image"), "Image", ()))


def offers_array(data: object) -> bool:
    """Whether NumPy can ask ``data`` for its values. An array on a GPU would refuse; torch reads those."""
    offers = hasattr(data, "__array__") or hasattr(type(data), "__array_interface__")
    return offers and not hasattr(data, "__cuda_array_interface__")


def from_array(data: Any) -> Tensor:
    """It may share memory with ``data``."""
    array = _pixels(data) if is_pil_image(data) else np.asarray(data)
    if array.dtype.kind in "OSU":
        array = _numbers(array)
    # torch takes no negative strides, foreign byte orders or read-only arrays.
    return torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))


def _pixels(image: Any) -> np.ndarray:
    if image.mode in ("P", "PA"):  # its array would hold places in a palette
        return np.asarray(image.convert("RGB"))
    if image.mode == "1":  # its array would be bools whose true byte is 255, which torch miscounts
        return np.asarray(image.convert("L")) > 0
    return np.asarray(image)


def _numbers(array: np.ndarray) -> np.ndarray:
    """A table whose columns differ in type comes as Python objects."""
    for place, item in np.ndenumerate(array):
        if not isinstance(item, numbers.Real | np.bool_):
            raise TypeError(
                f"it holds {str(item)!r} at {list(place)}, which is not a number; keep only the numeric "
                "columns, with NaN for what is missing"
            )
    return np.array(array.tolist())
