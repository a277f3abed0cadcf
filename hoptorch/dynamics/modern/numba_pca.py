"""Real-valued patterns, arranged for the search in ``numba_search.py``."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn.functional import normalize, pad

from ..._utils.devices import chunks, evenly_spaced
from ..exact import matmul
from ..simd.runtime import aligned_zeros, as_numpy, padded_copy, parallel_for
from ..simd.shortlist import Shortlist
from ..simd.vectors import LANES
from .numba_search import GROUP, STAGE, Boxes, Originals, Spelt, Work, search

_AXES = 192  # at most
_BOXED = 16  # coordinates that blocks are formed and bounded by
_SAMPLE = 2048  # patterns that the axes are found from, unless they are very long
_TELLING = 0.55  # axes that hold less than this share of the variance are not worth their stages
_TILE = 1 << 21


class PCAIndex:
    """``(P, N)`` CPU patterns. It holds one copy of them, and up to a third more."""

    def __init__(self, patterns: Tensor, similarity: str) -> None:
        self._patterns, self._similarity, (count, size) = patterns.contiguous(), similarity, patterns.shape
        sample = self._as_keys(patterns[evenly_spaced(count, min(_SAMPLE, 8 * _TILE // size + 1))])
        self._centre = sample.mean(0)
        self._axes = _main_axes(sample - self._centre, min(_AXES, size // 4, count // 32)).to(patterns.dtype)
        self._factors = patterns.new_ones(0 if similarity == "euclidean" else count)
        if similarity == "cosine":
            self._factors /= torch.linalg.vector_norm(patterns, dim=1).clamp(min=1e-12)
        centred = (self._as_keys(patterns[part]) - self._centre for part in chunks(count, size, _TILE))
        leading = torch.cat([matmul(rows, self._axes[:, :_BOXED], patterns.dtype) for rows in centred])
        self._members = _cluster(as_numpy(leading), np.arange(count))
        self._blocks = blocks = self._arrange()
        corners = blocks.coordinates[:, :_BOXED].min(2).T, blocks.coordinates[:, :_BOXED].max(2).T
        self._boxes = Boxes(*(padded_copy(x, x.dtype) for x in (*corners, blocks.allowances.max(1))))

    def shortlist(self, states: Tensor, places: int, reach: float) -> Shortlist | None:
        """The patterns that cost at most ``reach`` more than the best. None if the squares overflow."""
        states = self._as_keys(states.detach())
        coordinates, tails, bases, allowances = self._spell(states)
        by_stages = coordinates.unflatten(1, (-1, STAGE)).transpose(0, 1)
        probes = Spelt(*map(as_numpy, (by_stages, tails.T, bases, allowances)))
        if not (np.isfinite(probes.bases).all() and np.isfinite(self._blocks.bases).all()):
            return None
        originals = Originals(
            as_numpy(states), as_numpy(self._patterns), self._members, as_numpy(self._factors)
        )
        found, widths = Shortlist.empty(len(states), places, reach), (LANES, len(self._boxes.allowances))

        def task(start: int, stop: int) -> None:
            sums, floors = (aligned_zeros((GROUP, width), probes.bases.dtype) for width in widths)
            going, homes = np.empty((2, GROUP), np.int64)
            work = Work(sums, floors, going, homes, np.empty(GROUP))
            search(start, stop, probes, self._blocks, self._boxes, originals, work, found)

        parallel_for(task, len(states), self._patterns.numel() // 16, GROUP)
        return found

    def _as_keys(self, rows: Tensor) -> Tensor:
        return normalize(rows) if self._similarity == "cosine" else rows

    def _spell(self, keys: Tensor) -> tuple[Tensor, ...]:
        """The fields of a ``Spelt``, with a row for each of the ``keys``."""
        centred, size = keys - self._centre, keys.shape[1]
        along = matmul(centred, self._axes, keys.dtype)
        spelling = torch.cat([along, centred - matmul(along, self._axes.T, keys.dtype)], 1)
        spelling = pad(spelling, (0, -spelling.shape[1] % STAGE))
        squares = torch.linalg.vector_norm(spelling.unflatten(1, (-1, STAGE)), dim=2).square()
        onward = squares.flip(1).cumsum(1).flip(1)
        near = onward[:, 0] / 2
        lift = 0 if self._similarity == "euclidean" else torch.linalg.vector_norm(keys, dim=1).square() / 2
        allowance = lift + torch.finfo(keys.dtype).eps * (128 + 8 * size**0.5) * (near + lift)
        return spelling, pad(onward[:, 1:], (0, 1)).sqrt(), near - allowance, allowance

    def _arrange(self) -> Spelt:
        """The last block is filled up with copies of its last pattern, which the search never offers."""
        lanes = torch.from_numpy(np.pad(self._members, (0, -len(self._members) % LANES), "edge")).view(
            -1, LANES
        )
        examples = self._spell(self._centre[None])
        fields = [aligned_zeros((len(lanes), *x.shape[1:], LANES), as_numpy(x).dtype) for x in examples]
        for part in chunks(len(lanes), LANES * self._patterns.shape[1], _TILE):
            spelt = self._spell(self._as_keys(self._patterns[lanes[part].flatten()]))
            for field, rows in zip(fields, spelt, strict=True):
                torch.from_numpy(field)[part] = rows.unflatten(0, (-1, LANES)).movedim(1, -1)
        return Spelt(*fields)


def _main_axes(sample: Tensor, count: int) -> Tensor:
    """Orthonormal columns along which the centred ``sample`` varies about most, the longest first."""
    sample = (sample.double() / sample.abs().max()).nan_to_num(0, 0, 0)
    axes = sample[evenly_spaced(len(sample), count)].T
    for _ in range(2):
        axes = torch.linalg.qr(sample.T @ (sample @ axes)).Q
    along = sample @ axes
    if along.square().sum() < _TELLING * sample.square().sum():
        return axes[:, :0]
    return axes @ torch.linalg.eigh(along.T @ along).eigenvectors.flip(1)


def _cluster(points: ndarray, members: ndarray) -> ndarray:
    """``members`` in an order that puts neighbours in one block, by halving along the widest coordinate."""
    if len(members) <= LANES or not points.shape[1]:
        return members
    some, half = points[members], -(-len(members) // (2 * LANES)) * LANES
    with np.errstate(all="ignore"):  # vast values spoil only the order
        members = members[some[:, some.var(0).argmax()].argpartition(half - 1)]
    return np.concatenate([_cluster(points, members[:half]), _cluster(points, members[half:])])
