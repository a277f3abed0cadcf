import math

import numpy as np
import pytest

import hoptorch as ht
from hoptorch import theory


def test_published_values_at_zero_temperature():
    assert theory.critical_load() == pytest.approx(0.137905, abs=1e-6)
    assert theory.overlap(theory.critical_load()) == pytest.approx(0.9674, abs=1e-4)
    assert [theory.overlap(load) for load in (0, 0.1, 0.12, 0.14)] == pytest.approx(
        [1, 0.998, 0.9932, 0], abs=1e-4
    )
    assert theory.bit_error(0.138) == pytest.approx(0.0036, abs=5e-5)


def test_critical_temperature_is_where_recall_ends():
    found = [theory.critical_temperature(load) for load in (0, 0.01, 0.05, 0.1, 0.2)]
    assert found == pytest.approx([1, 0.80, 0.54, 0.32, 0], abs=0.005)
    assert theory.overlap(0.05, 0.53) > 0.7
    assert theory.overlap(0.05, 0.55) == theory.overlap(0, 1.2) == 0


@pytest.mark.parametrize(("load", "temperature"), [(0, 0.8), (0.01, 0.7), (0.05, 0.4), (0.1, 0.15)])
def test_overlap_matches_fixed_point_iteration(load, temperature):
    z = np.linspace(-8, 8, 4001)
    weights = np.exp(-z * z / 2) / np.exp(-z * z / 2).sum()
    m = q = 1.0
    for _ in range(500):
        r = q / (1 - (1 - q) / temperature) ** 2
        values = np.tanh((m + math.sqrt(load * r) * z) / temperature)
        m, q = weights @ values, weights @ values**2
    assert theory.overlap(load, temperature) == pytest.approx(m, abs=1e-6)


def test_errors_and_exact_capacity_match_a_real_network():
    count = round(theory.exact_capacity(1000, confidence=0.5))
    reports = [ht.HopfieldNetwork(1000).store(ht.random_patterns(count, 1000)).diagnose() for _ in range(5)]
    assert np.mean([report.stable.float().mean() for report in reports]) == pytest.approx(0.5, abs=0.1)
    errors = np.mean([report.unstable_units.float().mean() for report in reports]) / 1000
    assert errors == pytest.approx(theory.bit_error(count / 1000), rel=0.25)
    assert theory.exact_capacity(1000) == pytest.approx(72.38, abs=0.01)
    assert theory.exact_capacity(1000, every=True) == pytest.approx(36.19, abs=0.01)
    assert theory.exact_capacity(1000, every=True, confidence=0.5) < count


def test_bad_arguments_raise():
    with pytest.raises(ValueError, match="load"):
        theory.overlap(-0.1)
    with pytest.raises(ValueError, match="confidence"):
        theory.exact_capacity(100, confidence=1)
