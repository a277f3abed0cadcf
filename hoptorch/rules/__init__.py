"""Learning rules: patterns in, weights and a bias out.

A rule is any callable that takes the ``(P, N)`` stored patterns, as ±1 floats, and returns a symmetric
``(N, N)`` weight matrix or a pair ``(weight, bias)``. The network zeroes the diagonal.
"""

from ._linear import Projection, Ridge
from ._local import Hebbian, Storkey

__all__ = ["Hebbian", "Projection", "Ridge", "Storkey"]
