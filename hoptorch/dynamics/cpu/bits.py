"""Signs packed 64 to a word, where an overlap is a count of bits."""

from typing import Any

import numpy as np
from numba.extending import intrinsic
from numpy import ndarray

from .runtime import kernel


@intrinsic
def popcount(context: Any, word: Any) -> Any:
    """The number of set bits in a uint64, as an int64."""
    from numba import int64

    return int64(word), lambda context, builder, signature, args: builder.ctpop(args[0])


def pack(signs: ndarray) -> ndarray:
    """(rows, units) signs as (rows, words) uint64, with a bit set for each −1."""
    octets = np.packbits(signs < 0, axis=1, bitorder="little")
    return np.pad(octets, ((0, 0), (0, -octets.shape[1] % 8))).view(np.uint64)


@kernel
def pack_into(words: ndarray, octets: ndarray) -> None:
    """``pack`` for one state, given as a uint64 view of its int8 signs."""
    tops, gather = np.uint64(0x8080808080808080), np.uint64(0x0002040810204081)
    for w in range(len(words)):
        word = np.uint64(0)
        for k in range(8):  # the product lines up eight sign bits in its highest byte
            word |= (((octets[8 * w + k] & tops) * gather) >> np.uint64(56)) << np.uint64(8 * k)
        words[w] = word


@kernel
def distances_into(distances: ndarray, words: ndarray, packed: ndarray) -> None:
    """The Hamming distance from ``words`` to each pattern. ``packed`` is (words, patterns)."""
    distances[:] = 0
    for w in range(len(words)):
        word = words[w]
        for p in range(packed.shape[1]):
            distances[p] += popcount(word ^ packed[w, p])
