"""Trainable layers. All are batch first, and a padding mask is true where an item is to be ignored."""

from ._attention import HopfieldAttention
from ._binarize import Binarize
from ._learnt import HopfieldLookup, HopfieldPooling

__all__ = ["Binarize", "HopfieldAttention", "HopfieldLookup", "HopfieldPooling"]
