import math

import pytest
import torch
from scipy.integrate import quad

import hoptorch as ht
import reference
from helpers import symmetric


def test_steps_and_energy_are_their_formulas(device):
    weight, bias, v = symmetric(6).double(), torch.randn(6).double(), (torch.rand(6) * 1.8 - 0.9).tolist()
    net = ht.GradedNetwork.from_weights(weight, bias, gain=1.4, dt=0.1, device=device)
    w, b, u = weight.tolist(), bias.tolist(), [math.atanh(x) / 1.4 for x in v]
    trace = net.recall(torch.tensor(v, dtype=torch.float64), max_steps=15, trace=True).trace
    assert len(trace.states) == 16
    for state, energy in zip(trace.states.tolist(), trace.energies.tolist(), strict=True):
        assert state == pytest.approx(v, abs=1e-12)
        assert energy == pytest.approx(
            reference.energy(w, b, v) + sum(quad(math.atanh, 0, x)[0] for x in v) / 1.4
        )
        u = [u[i] + 0.1 * (reference.field(w, b, v, i) - u[i]) for i in range(6)]
        v = [math.tanh(1.4 * x) for x in u]


@pytest.mark.parametrize("gain", [0.3, 10, 300])
@pytest.mark.parametrize("rule", ["hebbian", "ridge", None])
def test_the_energy_falls_at_the_default_step(rule, gain, device):
    options = {"gain": gain, "dtype": torch.float64, "device": device}
    if rule is None:  # mutual inhibition, on which too long a step oscillates
        net = ht.GradedNetwork.from_weights(torch.eye(20) - 1, **options)
    else:
        net = ht.GradedNetwork(20, rule=rule, **options).store(ht.random_patterns(8, 20))
    energies = net.recall(torch.rand(10, 20).double() * 2 - 1, max_steps=100, trace=True).trace.energies
    assert (energies.diff(dim=0) <= 1e-9).all()
    assert (energies[-1] < energies[0]).all()


@pytest.mark.parametrize("rule", ["hebbian", "storkey", "projection", "ridge"])
def test_high_gain_agrees_with_the_discrete_network(rule, device):
    patterns = ht.random_patterns(8, 200, device=device)
    probes = ht.flip(patterns.repeat(5, 1), 0.1)
    result = ht.GradedNetwork(200, rule=rule, gain=100, device=device).store(patterns).recall(probes)
    assert result.converged.all()
    expected = ht.HopfieldNetwork(200, rule=rule, device=device).store(patterns)(probes)
    torch.testing.assert_close(result.state, expected, atol=1e-3, rtol=0)


def test_a_saturated_unit_on_its_way_back_is_not_converged():
    net = ht.GradedNetwork.from_weights([[0.0]], [-1.0], dt=0.001)
    assert not net.recall([1.0], max_steps=5).converged
    assert net([1.0]).item() < -0.8


def test_states_must_lie_between_the_levels():
    with pytest.raises(ValueError, match="grey levels"):
        ht.GradedNetwork(2).store([1, 1])([0.5, 200.0])
