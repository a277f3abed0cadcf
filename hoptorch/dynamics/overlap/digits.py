"""Dense and Bayesian dynamics for GPUs, where float64 is slow or missing.

``reference.py`` computes the fields as a float64 product of integer weights and ±1 patterns. This module
computes the same fields with a float32 product:

1. Each weight is written as a few digits in a power-of-two base (see ``exact.py``). The digits are small
   enough that TF32 does not round them, and that float32 sums them exactly.
2. One product with the patterns gives the sums of every digit.
3. Those sums are multiplied by their place values and added in int64.

The weights are rounded to integers by the same float64 operations as in the reference, and nothing after
that rounds, so the fields have the same bits.

A weight depends only on the pattern's overlap and on its *gap*, which is how far its exponent lies below
the probe's largest. So unless the memory has very many units, the CPU computes the digits for every gap
and overlap once, and the GPU only looks them up.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.devices import to_device_async, widest_float
from ..exact import combine, digit_shifts, to_digits
from .reference import Overlaps, TableRows
from .weight_tables import WeightTable

_MAX_LOOKUP_ENTRIES = 1 << 20  # with more (gap, overlap) pairs, digits are computed on each call instead
_MIN_PATTERNS_TO_PRUNE = 1024
_MAX_TERMS = 1 << 20  # the most patterns in one float32 sum
_DIGIT_BOUND = 1 << 11  # no digit has a larger magnitude


class DigitWeights(NamedTuple):
    """The integer weights of the reference, with ``agree + disagree`` written as digits."""

    digits: Tensor  # float32, with the digit as the first axis
    place_values: Tensor  # int64, shaped (digits, 1, 1)
    self_coupling: Tensor  # int64: each pattern's ``agree − disagree``

    def to(self, device: torch.device) -> "DigitWeights":
        return DigitWeights(*(to_device_async(tensor, device) for tensor in self))


class DeviceWeightTable:
    """A `WeightTable` prepared for one device, which gives the weights of patterns as digits.

    Attributes:
        exponents: the table's exponents, on the device.
        max_gap: the gap at and beyond which a weight is zero.
        can_underflow: whether the exponents span more than that gap.
    """

    def __init__(self, table: WeightTable, scales: Tensor, device: torch.device) -> None:
        self.table, self.device, self._scales = table, device, scales
        self.exponents = to_device_async(table.exponents, device)
        self.max_gap = len(scales) - 1
        self.can_underflow = int(table.exponents.max() - table.exponents.min()) > self.max_gap
        # The scales were chosen for fewer than 2^count_bits patterns, and keep weights within 2^max_gap.
        count_bits = 51 - self.max_gap
        self._shifts = digit_shifts(2**self.max_gap, terms=min(2**count_bits, _MAX_TERMS) - 1)
        self._lookups: dict[TableRows, DigitWeights] = {}

    @functools.cached_property
    def mantissas_and_scales(self) -> tuple[Tensor, Tensor]:
        """The two float64 factors of a weight. They stay on the CPU if the device has no float64."""
        if widest_float(self.device) != torch.float64:
            return self.table.mantissas, self._scales
        return to_device_async(self.table.mantissas, self.device), to_device_async(self._scales, self.device)

    def weights(self, gaps: Tensor, indices: Tensor, rows: TableRows) -> DigitWeights:
        """Return the weights for ``(probes, patterns)`` exponent gaps and table indices."""
        if len(self._scales) * len(self.exponents) > _MAX_LOOKUP_ENTRIES:
            mantissas, scales = self.mantissas_and_scales
            return self._compute(mantissas, scales, gaps, indices, rows).to(self.device)
        if rows not in self._lookups:
            self._lookups[rows] = self._build_lookup(rows).to(self.device)
        digits, place_values, self_coupling = self._lookups[rows]
        return DigitWeights(digits[:, gaps, indices], place_values, self_coupling[gaps, indices])

    def _compute(
        self, mantissas: Tensor, scales: Tensor, gaps: Tensor, indices: Tensor, rows: TableRows
    ) -> DigitWeights:
        """Round the weights as the reference does, on the device of ``scales``, and take their digits."""
        scales = scales[gaps.to(scales.device)]
        indices = indices.to(scales.device)
        agree, disagree = ((mantissas[row][indices] * scales).round_() for row in rows)
        place_values = torch.tensor([1 << shift for shift in self._shifts], device="cpu").view(-1, 1, 1)
        return DigitWeights(
            to_digits(agree + disagree, self._shifts), place_values, (agree - disagree).long()
        )

    def _build_lookup(self, rows: TableRows) -> DigitWeights:
        """Compute the weights for every gap and overlap, on the CPU.

        A digit that is always zero is left out, which makes the product smaller. That happens at a low
        degree, whose weights have few significant bits.
        """
        exponents = self.table.exponents
        gaps = torch.arange(len(self._scales), device="cpu")[:, None]
        indices = torch.arange(len(exponents), device="cpu")
        weights = self._compute(self.table.mantissas, self._scales, gaps, indices, rows)
        can_occur = exponents + gaps <= exponents.max()
        used = ((weights.digits != 0) & can_occur).flatten(1).any(1)
        return DigitWeights(weights.digits[used], weights.place_values[used], weights.self_coupling)


class DigitOverlaps(Overlaps):
    """The updates of `Overlaps`, bit for bit, with no float64 product.

    It branches on the values of tensors, so it cannot be traced or compiled.
    """

    @functools.cached_property
    def device_table(self) -> DeviceWeightTable:
        def build() -> DeviceWeightTable:
            return DeviceWeightTable(self.table, self.scales, self.patterns.device)

        # The cached object refers to the table, so no other table can get its id while the entry exists.
        return self.cache.get_or_compute("device_table", build, id(self.table))

    def _table_device(self) -> torch.device:
        """Keep the float64 tensors on the CPU. `device_table` copies what the device needs."""
        return torch.device("cpu")

    def _fields(self, indices: Tensor, columns: Tensor, states: Tensor, rows: TableRows) -> Tensor:
        table = self.device_table
        exponents = table.exponents[indices]
        gaps = torch.sub(self._max_exponent(exponents), exponents, out=exponents).clamp_(max=table.max_gap)
        if self._should_prune(*states.shape):
            kept = (gaps < table.max_gap).any(0).nonzero()[:, 0]
            gaps, indices, columns = gaps[:, kept], indices[:, kept], columns[kept]
        weights = table.weights(gaps, indices, rows)

        # Each (digit, probe) pair is one row of the product. It is summed _MAX_TERMS patterns at a time.
        digit_chunks = weights.digits.flatten(0, 1).split(_MAX_TERMS, 1)
        partial_sums = (
            combine(digits, patterns, torch.float32, _DIGIT_BOUND).long()
            for digits, patterns in zip(digit_chunks, columns.split(_MAX_TERMS), strict=True)
        )
        digit_sums = functools.reduce(torch.add, partial_sums).view(len(weights.place_values), *states.shape)

        fields = digit_sums.mul_(weights.place_values).sum(0)
        fields.addcmul_(states, weights.self_coupling.sum(1, keepdim=True))
        return self._sum_over_shards(fields)

    def _should_prune(self, num_probes: int, num_units: int) -> bool:
        """Return whether to leave out the patterns whose weight is zero for every probe.

        Finding them costs a host sync, which pays only if the product is large and most of it would go.
        """
        many_patterns = len(self.patterns) >= max(_MIN_PATTERNS_TO_PRUNE, 2 * num_probes)
        return self.device_table.can_underflow and num_units > 1 and many_patterns
