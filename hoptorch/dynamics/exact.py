"""Matrix products that keep their precision whatever torch's settings are, and are exact for whole numbers.

TF32 and bfloat16 round a product's operands, but still sum in float32. So signs and other small whole
numbers pass through unharmed, and a wider operand does so as a few *limbs* that add up to it. Likewise, sums
too wide for float32 are made from *digits* whose own sums fit. Both cost a GPU far less than float64 does.
"""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from .._utils.devices import chunk_budget, chunks, widest_float
from .._utils.tracing import is_capturing_graph, is_tracing

Bound = int | None
"""A promise that an operand is whole numbers of at most this size. int8 operands are taken to be signs."""

_FLOAT32, _TF32, _BFLOAT16 = 24, 11, 8  # significant bits
_REAL = 22  # the bits that the limbs of any other operand keep, at the least
_MOST_DIGITS = 3  # with more, a card that is good at float64 would be faster using it
_TILE = 1 << 22


def matmul(a: Tensor, b: Tensor, dtype: torch.dtype, bounds: tuple[Bound, Bound] = (None, None)) -> Tensor:
    """``a @ b`` in the precision of ``dtype``, under autocast and TF32 too."""
    bounds = (1 if a.dtype == torch.int8 else bounds[0], 1 if b.dtype == torch.int8 else bounds[1])
    with torch.autocast(a.device.type, enabled=False):
        if dtype == torch.float32:
            return _by_limbs(a.float(), b.float(), bounds)
        shifts = _shifts_for(bounds, a) if dtype == torch.float64 else []
        if not shifts:
            return a.to(dtype) @ b.to(dtype)
        if bounds[1] == 1:
            sums = _by_digits(a, b.float(), shifts)
        else:
            sums = _by_digits(b.mT, a.mT.float(), shifts).mT
        return sums.contiguous()


def project(states: Tensor, patterns: Tensor, dtype: torch.dtype, bound: Bound = None) -> Tensor:
    """``states @ patterns.T``, without a float copy of all the int8 patterns."""
    tiles = list(chunks(patterns.shape[0], patterns.shape[1], chunk_budget(patterns.device, _TILE))) or [
        slice(0)
    ]
    parts = [matmul(states, patterns[tile].T, dtype, (bound, None)) for tile in tiles]
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


def combine(weights: Tensor, patterns: Tensor, dtype: torch.dtype, bound: Bound = None) -> Tensor:
    """``weights @ patterns``, likewise."""
    tiles = chunks(patterns.shape[1], patterns.shape[0], chunk_budget(patterns.device, _TILE))
    parts = [matmul(weights, patterns[:, tile], dtype, (bound, None)) for tile in tiles]
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


def survives(bound: int, dtype: torch.dtype, device: torch.device) -> bool:
    """Whether torch's own products leave whole numbers up to ``bound`` as they are."""
    return dtype != torch.float32 or _bits(bound) <= kept_bits(device)


def kept_bits(device: torch.device) -> int:
    """How many significant bits of a float32 operand torch's products now keep on ``device``."""
    if is_capturing_graph():  # the settings may differ by the time that the graph runs
        return _BFLOAT16
    backend = {"cpu": torch.backends.mkldnn, "cuda": torch.backends.cuda}.get(device.type)
    allowed = "ieee" if backend is None else backend.matmul.fp32_precision
    if allowed in ("none", "ieee") or not _can_round(device, allowed):
        return _FLOAT32
    return _TF32 if allowed == "tf32" else _BFLOAT16


def digit_shifts(bound: int, terms: int) -> list[int]:
    """Where to cut whole numbers up to ``bound``, so that TF32 sums ``terms`` of any digit exactly."""
    width = min(_TF32, _FLOAT32 - terms.bit_length())  # a digit is from −2^width to 2^width
    return [*range(_bits(bound) - width, 0, -width - 1), 0]


def digits(values: Tensor, shifts: Sequence[int]) -> Tensor:
    """Whole float ``values`` as Σ 2^shift · digit, with the float32 digits stacked on a new first axis."""
    found = []
    for shift in shifts[:-1]:
        found.append((values / 2.0**shift).round_())
        values = values.sub(found[-1], alpha=2.0**shift)
    return torch.stack([*found, values]).float()


def _bits(bound: Bound) -> int:
    return _REAL if bound is None else (bound - 1).bit_length()


@functools.cache
def _can_round(device: torch.device, precision: str) -> bool:
    """Hardware that lacks the narrow type ignores the setting. What cannot be asked is taken to have it."""
    if device.type == "cuda":
        return torch.version.hip is not None or torch.cuda.get_device_capability(device) >= (8, 0)
    if precision == "tf32":
        return getattr(torch.cpu, "_is_amx_fp16_supported", lambda: True)()
    return getattr(torch.ops.mkldnn, "_is_mkldnn_bf16_supported", lambda: True)()


def _by_limbs(a: Tensor, b: Tensor, bounds: tuple[Bound, Bound]) -> Tensor:
    kept = kept_bits(a.device)
    if max(_bits(bounds[0]), _bits(bounds[1])) <= kept:
        return a @ b
    if is_tracing():  # not every graph can view a float's bits
        return (a.to(widest_float(a.device)) @ b.to(widest_float(a.device))).float()
    left, right = _limbs(a, _bits(bounds[0]), kept), _limbs(b, _bits(bounds[1]), kept)
    depth = len(left) + len(right) if None not in bounds else max(len(left), len(right))
    products = (x @ y for i, x in enumerate(left) for y in right[: depth - i])  # the rest are below rounding
    return functools.reduce(torch.add, products)


def _limbs(values: Tensor, bits: int, kept: int) -> list[Tensor]:
    """Parts that add up to ``values``, largest first. All have its sign, so no partial sum grows."""
    if bits <= kept:
        return [values]
    plain = values.detach()
    rest = plain - (plain.view(torch.int32) & -(1 << _FLOAT32 - kept)).view(torch.float32)
    return [values - rest, *_limbs(rest, bits - kept, kept)]


def _shifts_for(bounds: tuple[Bound, Bound], a: Tensor) -> list[int]:
    """The digits for a product of whole numbers and signs, or none if float64 is the better way."""
    terms = a.shape[-1]
    if bounds[0] is None or bounds[1] is None or 1 not in bounds or is_tracing() or terms >> _FLOAT32:
        return []
    shifts = digit_shifts(bounds[0] * bounds[1], terms)
    return shifts if len(shifts) <= (1 if a.is_cpu else _MOST_DIGITS) else []


def _by_digits(whole: Tensor, signs: Tensor, shifts: list[int]) -> Tensor:
    parts = digits(whole, shifts) if len(shifts) > 1 else whole.float()[None]
    sums = _by_limbs(parts, signs, (1 << _TF32, 1)).double()
    total = sums[-1]
    for part, shift in zip(sums, shifts[:-1], strict=False):
        total = total.add(part, alpha=2.0**shift)
    return total
