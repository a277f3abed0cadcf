"""What theory predicts for Hebb's rule on random patterns, in the limit of many units.

These solve the replica-symmetric equations of Amit, Gutfreund and Sompolinsky. The load is α = P / N, and
temperatures are for weights divided by N. With z standard normal and σ² = αq / (1 − (1 − q)/T)²::

    m = ⟨tanh((m + σz) / T)⟩        q = ⟨tanh²((m + σz) / T)⟩

Given the noise σ, the first equation determines m, the second q, and the definition of σ then gives α. So the
code treats σ as the free variable, and needs only one-dimensional root finding and maximisation.
"""

import functools
import math

import numpy as np
from scipy import optimize, special

from ._utils.validation import integer, number

__all__ = ["bit_error", "critical_load", "critical_temperature", "exact_capacity", "overlap"]

# The averages use the trapezoid rule, which converges exponentially for smooth, fast-decaying integrands.
_GRID, _SPACING = np.linspace(-18, 18, 361, retstep=True)
_MIN_NOISE = 1e-9


def overlap(load: float, temperature: float = 0.0) -> float:
    """The overlap m of a recalled state with its pattern, or 0 where there is no recall.

    >>> round(overlap(0.1), 4)
    0.998
    """
    load = number("load", load, closed=True)
    temperature = number("temperature", temperature, closed=True)
    critical_noise, max_load = _critical_point(temperature)
    if load > max_load or max_load == 0:
        return 0.0
    if load <= _load_at_noise(_MIN_NOISE, temperature):
        return _overlap_at_noise(_MIN_NOISE, temperature)
    noise = optimize.brentq(lambda s: _load_at_noise(s, temperature) - load, _MIN_NOISE, critical_noise)
    return _overlap_at_noise(noise, temperature)


def critical_load(temperature: float = 0.0) -> float:
    """The highest load at which patterns are recalled.

    >>> round(critical_load(), 4)
    0.1379
    """
    return _critical_point(number("temperature", temperature, closed=True))[1]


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
    log_confidence = math.log(number("confidence", confidence, 0, 1))

    def log_chance_gap(count: float) -> float:
        units_to_get_right = size * (count if every else 1)
        return units_to_get_right * math.log1p(-bit_error(count / size)) - log_confidence

    max_count = 1e6 * size
    if log_chance_gap(max_count) < 0:
        return float(optimize.brentq(log_chance_gap, 0, max_count))
    return math.inf


def _mean_and_susceptibility(m: float, noise: float, temperature: float) -> tuple[float, float]:
    """The mean ⟨tanh((m + σz)/T)⟩, and the susceptibility: its derivative in m, which equals (1 − q)/T.

    tanh(x/T) is the mean of sign(x + logistic noise), so this averages a sign over two noises, one Gaussian
    and one logistic. The wider one is averaged in closed form (giving tanh or erf), and the narrower one on
    the grid, which keeps the integrand smooth.
    """
    if noise < temperature:
        weights = np.exp(-(_GRID**2) / 2) * _SPACING / math.sqrt(2 * math.pi)
        values = np.tanh((m + noise * _GRID) / temperature)
        return float(weights @ values), float(weights @ (1 - values**2) / temperature)
    weights = _SPACING / 2 / np.cosh(_GRID) ** 2
    y = (m + temperature * _GRID) / (noise * math.sqrt(2))
    mean = weights @ special.erf(y)
    susceptibility = weights @ np.exp(-(y**2)) * math.sqrt(2 / math.pi) / noise
    return float(mean), float(susceptibility)


def _overlap_at_noise(noise: float, temperature: float) -> float:
    """The positive solution of m = ⟨tanh((m + σz)/T)⟩, or 0 if there is none."""

    def residual(m: float) -> float:
        return _mean_and_susceptibility(m, noise, temperature)[0] / m - 1

    if residual(1e-5) <= 0:
        return 0.0
    return 1.0 if residual(1) >= 0 else float(optimize.brentq(residual, 1e-5, 1))


def _load_at_noise(noise: float, temperature: float) -> float:
    """The load α at which a recalled state has this ``noise`` σ, or 0 if there is no such state."""
    m = _overlap_at_noise(noise, temperature)
    susceptibility = _mean_and_susceptibility(m, noise, temperature)[1]
    return (noise * (1 - susceptibility)) ** 2 / (1 - temperature * susceptibility) if m else 0.0


@functools.lru_cache(maxsize=256)
def _critical_point(temperature: float) -> tuple[float, float]:
    """Maximise the load over the noise. Return the noise at the maximum, and that load, the critical one."""
    if _overlap_at_noise(_MIN_NOISE, temperature) == 0:
        return 0.0, 0.0
    # Above the noise at which the susceptibility at m = 0 falls to 1, the only solution is m = 0.
    max_noise = optimize.brentq(lambda s: _mean_and_susceptibility(0, s, temperature)[1] - 1, _MIN_NOISE, 1)
    best = optimize.minimize_scalar(
        lambda s: -_load_at_noise(s, temperature),
        bounds=(_MIN_NOISE, max_noise),
        method="bounded",
        options={"xatol": 1e-10},
    )
    return float(best.x), float(-best.fun)
