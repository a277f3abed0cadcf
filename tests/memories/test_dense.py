import math
from fractions import Fraction

import pytest
import torch

import hoptorch as ht
import reference
from helpers import outcomes, seed, share_exact


@pytest.fixture
def backends(backends):
    return [name for name in backends if name != "triton"]


def energy(patterns, degree, rectified, state, scale=1):
    overlaps = [sum(a * b for a, b in zip(pattern, state, strict=True)) for pattern in patterns]
    if degree == "exp":
        return -math.fsum(math.exp(m) for m in overlaps)
    return -sum(Fraction(int(max(m, 0) if rectified else m), scale) ** degree for m in overlaps)


@pytest.mark.parametrize("update", ["async", "sync"])
@pytest.mark.parametrize(
    ("degree", "rectified"), [(2, True), (3, True), (3, False), (6, False), (20, True), ("exp", True)]
)
def test_a_unit_takes_the_value_with_the_lower_energy(degree, rectified, update, backends, device):
    patterns, probes = ht.random_patterns(14, 12), ht.random_patterns(12, 12)
    known = torch.rand(12, 12) < 0.3
    probes[~known & (torch.rand(12, 12) < 0.2)] = 0

    def field(s, i):
        down, up = (energy(patterns.tolist(), degree, rectified, [*s[:i], v, *s[i + 1 :]]) for v in (-1, 1))
        return down - up

    for order in (None, torch.randint(12, (20,)).tolist()):
        cases = zip(probes.tolist(), known.tolist(), strict=True)
        expected = [reference.recall(field, probe, mask, update, order) for probe, mask in cases]
        for backend in backends:
            memory = ht.DenseMemory(
                12, degree=degree, rectified=rectified, update=update, backend=backend, device=device
            )
            assert outcomes(memory.store(patterns).recall(probes, known=known, order=order)) == expected
    plain = [float(energy(patterns.tolist(), degree, rectified, s, 12)) for s in patterns.tolist()]
    assert memory.energy(patterns).tolist() == pytest.approx(
        [-math.log(-e) for e in plain] if degree == "exp" else plain, rel=1e-5
    )


@pytest.mark.parametrize(("update", "order"), [("sync", None), ("async", "sequential"), ("async", "random")])
def test_unrectified_degree_two_is_hebbs_network(update, order, backends, device):
    patterns, probes = ht.random_patterns(20, 130), ht.random_patterns(30, 130)
    options = {"update": update, "order": order}
    net = ht.HopfieldNetwork(130, check_capacity=False, device=device).store(patterns)
    expected = outcomes(net.recall(probes, generator=seed(), **options))
    for backend in backends:
        dense = ht.DenseMemory(130, degree=2, rectified=False, backend=backend, device=device).store(patterns)
        assert outcomes(dense.recall(probes, generator=seed(), **options)) == expected


@pytest.mark.parametrize("rectified", [False, True])
def test_xor_at_degree_three(rectified, device):
    table = torch.tensor([[-1, -1, -1], [-1, 1, 1], [1, -1, 1], [1, 1, -1]], device=device)
    memory = ht.DenseMemory(3, rectified=rectified, device=device).store(table)
    for guess in (-1, 0, 1):
        probes = table.index_fill(1, torch.tensor(2, device=device), guess)
        assert torch.equal(memory(probes, [True, True, False]), table)


@pytest.mark.parametrize("degree", [30, 500, "exp"])
def test_steep_energies_do_not_overflow_on_digits(degree, digits, backends):
    probes = ht.flip(digits[:20], 0.1)
    for backend in backends:
        memory = ht.DenseMemory((28, 28), degree=degree, backend=backend, device=digits.device).store(
            digits[:40]
        )
        assert share_exact(memory(probes), digits[:20]) == 1
    assert (memory.energy(digits[:20]) < memory.energy(probes)).all()
    assert memory.energy(probes).isfinite().all()


def test_krotov_and_hopfields_experiment(device):
    patterns, starts = ht.random_patterns(2000, 100), ht.random_patterns(200, 100)
    reached = {}
    for degree in (3, 5):
        ends = ht.DenseMemory(100, degree=degree, device=device).store(patterns)(starts)
        reached[degree] = (ht.identify(ends, patterns).kind == "stored").mean()
    assert reached == {3: 0, 5: 1}


@pytest.mark.parametrize("degree", [1, 2.5, "exponential", 10**6])
def test_bad_degrees(degree):
    with pytest.raises((ValueError, TypeError), match="degree must be"):
        ht.DenseMemory(4, degree=degree)


@pytest.mark.parametrize("degree", [3, "exp"])
def test_an_empty_memory_has_no_energy(degree):
    with pytest.raises(ValueError, match="is empty"):
        ht.DenseMemory(4, degree=degree).energy(torch.ones(4))
