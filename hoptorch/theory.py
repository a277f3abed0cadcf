"""What theory predicts for Hebb's rule on random patterns, in the limit of many units.

These solve the replica-symmetric equations of Amit, Gutfreund and Sompolinsky. The load is α = P / N, and
temperatures are for weights divided by N. With z standard normal and σ² = αq / (1 − (1 − q)/T)²::

    m = ⟨tanh((m + σz) / T)⟩        q = ⟨tanh²((m + σz) / T)⟩

The noise σ fixes m and q, and so α. That turns the system into searches along one variable.
"""

import functools
import math

import numpy as np
from scipy import optimize, special

from ._utils.validation import integer, number

__all__ = ["bit_error", "critical_load", "critical_temperature", "exact_capacity", "overlap"]

_GRID, _SPACING = np.linspace(-18, 18, 361, retstep=True)  # the trapezoid rule converges exponentially here
_TINY = 1e-9


def overlap(load: float, temperature: float = 0.0) -> float:
    """The overlap m of a recalled state with its pattern, or 0 where there is no recall.

    >>> round(overlap(0.1), 4)
    0.998
    """
    load = number("load", load, closed=True)
    temperature = number("temperature", temperature, closed=True)
    noise, most = _edge(temperature)
    if load > most or most == 0:
        return 0.0
    if load <= _load(_TINY, temperature):
        return _overlap(_TINY, temperature)
    return _overlap(optimize.brentq(lambda s: _load(s, temperature) - load, _TINY, noise), temperature)


def critical_load(temperature: float = 0.0) -> float:
    """The highest load at which patterns are recalled.

    >>> round(critical_load(), 4)
    0.1379
    """
    return _edge(number("temperature", temperature, closed=True))[1]


def critical_temperature(load: float) -> float:
    """The highest temperature at which patterns are recalled, or 0 above the critical load.

    >>> round(critical_temperature(0.05), 2)
    0.54
    """
    if number("load", load, closed=True) > critical_load():
        return 0.0
    return float(optimize.brentq(lambda t: critical_load(t) - load, 0, 1, xtol=1e-7))


def bit_error(load: float) -> float:
    """The chance that one unit of a stored pattern disagrees with its field, ½ erfc √(1 / 2α).

    >>> round(bit_error(0.138), 4)
    0.0036
    """
    load = number("load", load, closed=True)
    return float(special.erfc(math.sqrt(1 / (2 * load))) / 2) if load else 0.0


def exact_capacity(num_units: int, *, every: bool = False, confidence: float | None = None) -> float:
    """How many patterns are fixed points with no wrong unit: most of them, or ``every`` one.

    By default, the limits N / (2 ln N) and N / (4 ln N). These are low for real sizes, so with a
    ``confidence`` it solves for the count at which a given pattern (or every one) is exact with that
    chance, taking the units' errors as independent.

    >>> round(exact_capacity(1000)), round(exact_capacity(1000, confidence=0.5))
    (72, 98)
    """
    size = integer("num_units", num_units, 2)
    if confidence is None:
        return size / ((4 if every else 2) * math.log(size))
    wanted = math.log(number("confidence", confidence, 0, 1))

    def surplus(count: float) -> float:
        return size * (count if every else 1) * math.log1p(-bit_error(count / size)) - wanted

    most = 1e6 * size
    return float(optimize.brentq(surplus, 0, most)) if surplus(most) < 0 else math.inf


def _response(m: float, noise: float, temperature: float) -> tuple[float, float]:
    """⟨tanh((m + σz)/T)⟩, and its slope in m, which is (1 − q)/T.

    tanh is a sign blurred by logistic noise, so there are two noises; the sum runs over the narrower.
    """
    if noise < temperature:
        weights = np.exp(-(_GRID**2) / 2) * _SPACING / math.sqrt(2 * math.pi)
        values = np.tanh((m + noise * _GRID) / temperature)
        return float(weights @ values), float(weights @ (1 - values**2) / temperature)
    weights = _SPACING / 2 / np.cosh(_GRID) ** 2
    y = (m + temperature * _GRID) / (noise * math.sqrt(2))
    return float(weights @ special.erf(y)), float(weights @ np.exp(-(y**2)) * math.sqrt(2 / math.pi) / noise)


def _overlap(noise: float, temperature: float) -> float:
    def excess(m: float) -> float:
        return _response(m, noise, temperature)[0] / m - 1

    if excess(1e-5) <= 0:
        return 0.0
    return 1.0 if excess(1) >= 0 else float(optimize.brentq(excess, 1e-5, 1))


def _load(noise: float, temperature: float) -> float:
    m = _overlap(noise, temperature)
    slope = _response(m, noise, temperature)[1]
    return (noise * (1 - slope)) ** 2 / (1 - temperature * slope) if m else 0.0


@functools.lru_cache(maxsize=256)
def _edge(temperature: float) -> tuple[float, float]:
    """The noise at which the load that a recalled state can bear is highest, and that load."""
    if _overlap(_TINY, temperature) == 0:
        return 0.0, 0.0
    loudest = optimize.brentq(lambda s: _response(0, s, temperature)[1] - 1, _TINY, 1)
    best = optimize.minimize_scalar(
        lambda s: -_load(s, temperature), bounds=(_TINY, loudest), method="bounded", options={"xatol": 1e-10}
    )
    return float(best.x), float(-best.fun)
