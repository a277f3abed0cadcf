"""Signs packed 64 to a word, with a bit set for each −1, so that an overlap is a count of bits."""

import functools

import numpy as np
from numpy import ndarray

from .runtime import inner
from .vectors import LANES, add_differences, less, load, splat, store, where

ONE = np.uint64(1)


def pack(flags: ndarray) -> ndarray:
    """(rows, units) bools as (rows, words) uint64, padded with zeros."""
    octets = np.packbits(flags, axis=1, bitorder="little")
    words = np.zeros((len(flags), -(-flags.shape[1] // LANES)), np.uint64)
    words.view(np.uint8)[:, : octets.shape[1]] = octets
    return words


@functools.lru_cache(maxsize=8)
def all_set(size: int) -> ndarray:
    """One packed row with a bit set for each of ``size`` units. It is shared, so never write to it."""
    return pack(np.ones((1, size), np.bool_))


def pack_patterns(signs: ndarray) -> ndarray:
    """(patterns, units) signs as (words, patterns), with room behind for a vector to read past the end."""
    words = pack(signs < 0).T
    return np.append(words, np.zeros(LANES, np.uint64))[: words.size].reshape(words.shape)


@inner
def bit(place: int) -> np.uint64:
    """The mask of a unit within its word."""
    return ONE << np.uint64(place & (LANES - 1))


@inner
def pack_row(words: ndarray, signs: ndarray, row: int) -> None:
    size = signs.shape[1]
    whole = size // LANES
    for w in range(whole):
        words[w] = less(load(signs, row * size + w * LANES), splat(signs, 0))
    if whole < len(words):
        word = np.uint64(0)
        for i in range(whole * LANES, size):
            word |= np.uint64(signs[row, i] < 0) << np.uint64(i % LANES)
        words[whole] = word


@inner
def unpack_row(signs: ndarray, row: int, words: ndarray) -> None:
    size = signs.shape[1]
    whole = size // LANES
    for w in range(whole):
        store(signs, row * size + w * LANES, where(words[w], splat(signs, -1), splat(signs, 1)))
    for i in range(whole * LANES, size):
        signs[row, i] = 1 - 2 * int((words[whole] & bit(i)) != 0)


@inner
def hamming(distances: ndarray, words: ndarray, packed: ndarray) -> None:
    """The distance from ``words`` to each pattern. ``distances`` must have room for a whole vector."""
    count = packed.shape[1]
    for first in range(0, count, LANES):
        start, total = max(0, min(first, count - LANES)), splat(distances, 0)  # the last overlaps another
        for w in range(len(words)):
            total = add_differences(total, load(packed, w * count + start), words[w])
        store(distances, start, total)
