"""Dense and Bayesian dynamics for accelerators, on which float64 is slow or missing.

The whole-number weights are those of the definition. Each is cut into digits whose sums float32 holds, one
product gives the fields of every digit, and int64 puts them together.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.devices import to_device_async, widest_float
from ..exact import combine, digit_shifts, digits
from .reference import Cases, Overlaps
from .tables import Table

_LARGEST_TABLE = 1 << 20  # pairs of a drop and a place; for more, weights are worked out as they are needed
_WORTH_SIFTING = 1024  # patterns
_MOST_TERMS = 1 << 20  # in one float32 sum
_DIGIT = 1 << 11


class Weights(NamedTuple):
    """Twice the field of unit i is Σ ξᵢ · (Σ ``worth`` · ``digits``) + sᵢ · Σ ``own``, over the patterns."""

    digits: Tensor  # float32, with an axis for the digit first
    worth: Tensor  # int64, of each digit, as (digits, 1, 1)
    own: Tensor  # int64


class Weigher:
    """A table on a device. A pattern's *drop* is how far its exponent is below the highest."""

    def __init__(self, table: Table, scales: Tensor, device: torch.device) -> None:
        self.table, self.device, self._scales = table, device, scales
        self.exponents = self._sent(table.exponents)
        self.last = len(scales) - 1  # the drop from which weights are zero
        self.steep = int(table.exponents.max() - table.exponents.min()) > self.last
        self._shifts = digit_shifts(2**self.last, terms=min(2 ** (51 - self.last), _MOST_TERMS) - 1)
        self._tabled: dict[Cases, Weights] = {}

    @functools.cached_property
    def factors(self) -> tuple[Tensor, Tensor]:
        """The mantissas and the scales: on the device, unless it has no float64."""
        if widest_float(self.device) != torch.float64:
            return self.table.mantissas, self._scales
        return self._sent(self.table.mantissas), self._sent(self._scales)

    def __call__(self, drops: Tensor, places: Tensor, cases: Cases) -> Weights:
        if len(self._scales) * len(self.exponents) > _LARGEST_TABLE:
            return Weights(*map(self._sent, self._work_out(*self.factors, drops, places, cases)))
        if cases not in self._tabled:
            self._tabled[cases] = Weights(*map(self._sent, self._tabulate(cases)))
        tabled = self._tabled[cases]
        return Weights(tabled.digits[:, drops, places], tabled.worth, tabled.own[drops, places])

    def _work_out(
        self, mantissas: Tensor, scales: Tensor, drops: Tensor, places: Tensor, cases: Cases
    ) -> Weights:
        scales, places = scales[drops.to(scales.device)], places.to(scales.device)
        agree, disagree = ((mantissas[case][places] * scales).round_() for case in cases)
        worth = torch.tensor([1 << shift for shift in self._shifts], device="cpu").view(-1, 1, 1)
        return Weights(digits(agree + disagree, self._shifts), worth, (agree - disagree).long())

    def _tabulate(self, cases: Cases) -> Weights:
        """The weights at every drop and place, less any digit that is always zero, as for a low degree."""
        exponents = self.table.exponents
        drops, places = (torch.arange(len(axis), device="cpu") for axis in (self._scales, exponents))
        every = self._work_out(self.table.mantissas, self._scales, drops[:, None], places, cases)
        possible = exponents + drops[:, None] <= exponents.max()
        used = ((every.digits != 0) & possible).flatten(1).any(1)
        return Weights(every.digits[used], every.worth[used], every.own)

    def _sent(self, tensor: Tensor) -> Tensor:
        return to_device_async(tensor, self.device)


class DigitOverlaps(Overlaps):
    """The updates of ``Overlaps``, bit for bit, with no product in float64. Values must not be hidden."""

    @functools.cached_property
    def weigher(self) -> Weigher:
        # The weigher holds its table, so the id is not reused while the entry lasts.
        return self.cache.get_or_compute(
            "weigher", lambda: Weigher(self.table, self.scales, self.patterns.device), id(self.table)
        )

    def _tables_device(self) -> torch.device:
        return torch.device("cpu")

    def _fields(self, places: Tensor, columns: Tensor, states: Tensor, cases: Cases) -> Tensor:
        exponents = self.weigher.exponents[places]
        drops = torch.sub(self._highest(exponents), exponents, out=exponents).clamp_(max=self.weigher.last)
        if self._mostly_zero(*states.shape):
            counted = (drops < self.weigher.last).any(0).nonzero()[:, 0]
            drops, places, columns = drops[:, counted], places[:, counted], columns[counted]
        weights = self.weigher(drops, places, cases)
        shares = zip(
            weights.digits.flatten(0, 1).split(_MOST_TERMS, 1), columns.split(_MOST_TERMS), strict=True
        )
        sums = functools.reduce(
            torch.add, (combine(*share, torch.float32, _DIGIT).long() for share in shares)
        )
        fields = sums.view(len(weights.worth), *states.shape).mul_(weights.worth).sum(0)
        return self._merged(fields.addcmul_(states, weights.own.sum(1, keepdim=True)))

    def _mostly_zero(self, probes: int, units: int) -> bool:
        """Whether it is worth a wait to leave out the patterns that weigh nothing for any probe."""
        return self.weigher.steep and units > 1 and len(self.patterns) >= max(_WORTH_SIFTING, 2 * probes)
