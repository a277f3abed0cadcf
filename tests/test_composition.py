"""Memories and layers inside other models: gradients, compilation and export."""

import pytest
import torch
from torch import nn

import hoptorch as ht
from hoptorch.nn import Binarize, HopfieldAttention, HopfieldLookup, HopfieldPooling


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


class Step(nn.Module):
    def __init__(self, network):
        super().__init__()
        self.network = network

    def forward(self, states, known):
        return self.network.step(states, known)


class Layers(nn.Module):
    def __init__(self, separation):
        super().__init__()
        self.attention = HopfieldAttention(
            8, 2, steps=2, tolerance=0.01, learn_beta=True, separation=separation
        )
        self.lookup, self.pool, self.binarize = HopfieldLookup(8, 5), HopfieldPooling(8), Binarize()

    def forward(self, x, padding):
        x, weights = self.attention(x, x, x, padding, is_causal=True)
        pooled = self.pool(self.lookup(x), padding)
        return pooled, weights, self.binarize(pooled + 0.1)


@pytest.mark.parametrize("kind", [ht.HopfieldNetwork, ht.DenseMemory, ht.BayesianMemory])
def test_an_encoder_trains_through_a_discrete_memory(kind, device):
    codes, inputs = ht.random_patterns(3, 64, device=device), torch.eye(3, device=device)
    model = nn.Sequential(nn.Linear(3, 64), Binarize(), kind(64, straight_through=True).store(codes)).to(
        device
    )
    assert not torch.equal(model(inputs), codes)
    optimizer = torch.optim.SGD(model.parameters(), 0.05)
    for _ in range(20):
        optimizer.zero_grad()
        (model(inputs) - codes).square().sum().backward()
        optimizer.step()
    assert torch.equal(model(inputs), codes)
    model[2].straight_through = False
    assert not model(inputs).requires_grad
    with pytest.raises(ValueError, match="nn.Binarize"):
        model[2](model[0](inputs))


def test_the_gradient_of_the_energy_is_minus_the_field(device):
    net = ht.HopfieldNetwork(20, device=device).store(ht.random_patterns(2, 20))
    states = torch.randn(4, 20, device=device).tanh().requires_grad_()
    net.energy(states).sum().backward()
    torch.testing.assert_close(states.grad, -states.detach() @ net.weight)


@pytest.mark.parametrize("separation", ["softmax", "sparsemax", "entmax15", "max"])
def test_the_layers_compile_whole_and_export(separation, device):
    model = Layers(separation).to(device)
    inputs = (torch.randn(2, 4, 8, device=device), torch.tensor([[False] * 4, [True] * 4], device=device))
    for traced in (
        torch.compile(model, fullgraph=True, backend="aot_eager"),
        torch.export.export(model, inputs).module(),
    ):
        torch.testing.assert_close(traced(*inputs), model(*inputs))
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    slopes = (
        torch.autograd.grad(run(*inputs)[0].sum(), model.attention.in_proj_weight)
        for run in (compiled, model)
    )
    torch.testing.assert_close(*slopes)


@pytest.mark.parametrize("kind", ["hebb", "weight read", "weight edited", "ridge"])
def test_a_step_compiles_whole_and_exports(kind, device):
    rule = "ridge" if kind == "ridge" else ht.rules.Hebbian("neurons")
    net = ht.HopfieldNetwork((3, 7), rule=rule, check_capacity=False, device=device).store(
        ht.random_patterns(4, (3, 7))
    )
    if kind.startswith("weight"):
        net.weight.copy_((-21 * net.weight).round() if kind == "weight edited" else net.weight)
    model, inputs = Step(net), ht.occlude(ht.random_patterns(200, (3, 7), device=device), "random")
    backend = "inductor" if kind == "hebb" else "aot_eager"
    results = [torch.compile(model, fullgraph=True, backend=backend)(*inputs)]
    results.append(torch.export.export(model, inputs).module()(*inputs))
    assert all(torch.equal(result, model(*inputs)) for result in results)


@pytest.mark.parametrize("kind", [ht.HopfieldNetwork, ht.DenseMemory, ht.BayesianMemory])
def test_a_whole_recall_is_the_same_in_a_compiled_model(kind, device):
    memory = kind(40, straight_through=True).store(ht.random_patterns(3, 40))
    model = nn.Sequential(nn.Linear(5, 40), Binarize(), memory, nn.Linear(40, 2)).to(device)
    x = torch.randn(30, 5, device=device, requires_grad=True)
    compiled = torch.compile(model, backend="aot_eager")
    for _ in range(2):
        outputs = [compiled(x), model(x)]
        torch.testing.assert_close(*([y, torch.autograd.grad(y.sum(), x)] for y in outputs))
        memory.store(ht.random_patterns(1, 40))
