import pytest

import hoptorch as ht

KINDS = {
    "hebb": (ht.HopfieldNetwork, {"rule": ht.rules.Hebbian("mean"), "straight_through": True}),
    "ridge": (ht.HopfieldNetwork, {"rule": "ridge", "update": "greedy"}),
    "annealed": (ht.HopfieldNetwork, {"rule": "ridge", "update": "annealed"}),
    "dense": (ht.DenseMemory, {}),
    "bayesian": (ht.BayesianMemory, {}),
    "bayesian tanh": (ht.BayesianMemory, {"gain": 2.0, "flip_prob": 0.45}),
    "modern": (ht.ModernHopfield, {}),
    "modern sparse": (ht.ModernHopfield, {"separation": "entmax15", "beta": 0.05}),
    "graded": (ht.GradedNetwork, {"rule": "projection", "gain": 3.0, "max_steps": 40}),
}


@pytest.fixture(params=KINDS)
def new(request, device):
    """Builds each kind of memory, for patterns of 6 × 8."""
    kind, options = KINDS[request.param]
    return lambda **more: kind((6, 8), **{"device": device, **options, **more})


@pytest.fixture
def draw(device):
    return lambda count: ht.random_patterns(count, (6, 8), device=device)
