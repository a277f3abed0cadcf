"""Memories whose weights or patterns are Parameters."""

import copy
import warnings

import pytest
import torch
from torch import nn

import hoptorch as ht
from helpers import share_exact
from hoptorch import functional as F

pytestmark = pytest.mark.filterwarnings("ignore::hoptorch.CapacityWarning")


def train(memory, loss, steps=60, lr=0.1):
    optimizer = torch.optim.Adam(
        memory.parameters(), lr, fused=True
    )  # a fused step leaves no mark on a tensor
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()


def copies(memory, fresh, tmp_path):
    ht.save(memory, tmp_path / "file")
    fresh.load_state_dict(memory.state_dict())
    return ht.load(tmp_path / "file", memory.device), fresh, copy.deepcopy(memory)


@pytest.mark.parametrize("kind", [ht.HopfieldNetwork, ht.GradedNetwork])
@pytest.mark.parametrize("route", ["field", "functional"])
def test_training_holds_what_hebbs_rule_cannot(kind, route, device, tmp_path):
    patterns = ht.random_patterns(16, 40, device=device)
    options = {"rule": ht.rules.Hebbian("neurons"), "device": device}
    net = kind(40, trainable=True, **options).store(patterns)
    torch.testing.assert_close(
        net(patterns), kind(40, **options).store(patterns)(patterns), atol=1e-3, rtol=0
    )
    assert share_exact(net(patterns).sign(), patterns) < 0.5
    field = net.field if route == "field" else lambda states: F.field(states, net.weight, net.bias)
    train(net, lambda: nn.functional.softplus(-patterns * field(patterns)).mean())
    assert [type(p) for p in (net.weight, net.bias)] == [nn.Parameter] * 2
    torch.testing.assert_close(net.weight, net.weight.T)
    assert not net.weight.diagonal().any()
    for each in (net, *copies(net, kind(40, trainable=True, **options), tmp_path)):
        assert torch.equal(each(patterns).sign(), patterns)
        assert len(list(each.parameters())) == 2
        with pytest.raises(ValueError, match="trained"):
            each.forget(0)


@pytest.mark.parametrize(
    ("kind", "options"),
    [(ht.HopfieldNetwork, {"straight_through": True}), (ht.GradedNetwork, {"gain": 1.0, "max_steps": 5})],
)
def test_an_empty_network_trains_through_its_recall(kind, options, device):
    net, target = kind(12, trainable=True, device=device, **options), ht.random_patterns(1, 12, device=device)
    probes = ht.flip(target.repeat(20, 1), 0.2)
    train(net, lambda: (net(probes) - target).square().mean())
    assert (net(probes).sign() == target).all()


@pytest.mark.parametrize("most", [None, 5])
@pytest.mark.parametrize("beta", [None, 2.0])
def test_patterns_and_values_move_to_the_data(most, beta, device, tmp_path):
    centres, labels = 4 * torch.eye(3, device=device), torch.eye(3, device=device)
    options = {"beta": beta, "max_steps": 1, "max_patterns": most, "trainable": True, "device": device}
    memory = ht.ModernHopfield(3, **options).store(centres / 2 + 0.3, 0 * labels)
    train(
        memory, lambda: ((memory(centres) - centres) ** 2 + (memory.lookup(centres) - labels) ** 2).sum(), 150
    )
    for each in (memory, *copies(memory, ht.ModernHopfield(3, **options), tmp_path)):
        torch.testing.assert_close(each.patterns, centres, atol=0.02, rtol=0)
        torch.testing.assert_close(each.lookup(centres), labels, atol=0.02, rtol=0)
        assert len(list(each.parameters())) == 2


def test_an_optimiser_keeps_hold_of_patterns_that_grow():
    memory = ht.ModernHopfield(2, trainable=True)
    optimizer = torch.optim.SGD(memory.parameters(), 0.5)
    for pattern in torch.tensor([[9.0, 0], [0, 9]]):
        loss = (
            (memory.store(pattern)(pattern + 1) - (pattern + 1)).square().sum()
        )  # it outlives the next store
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    assert isinstance(memory.patterns, nn.Parameter)
    assert memory.patterns.tolist() == [[10, 1], [1, 10]]


@pytest.mark.parametrize("trainable", [False, True])
def test_a_bank_may_take_new_patterns_before_the_backward_pass(trainable):
    memory = ht.ModernHopfield(4, beta=1.0, max_patterns=3, when_full="oldest", trainable=trainable)
    memory.store(torch.randn(2, 4))
    for _ in range(3):
        queries = torch.randn(1, 4, requires_grad=True)
        (expected,) = torch.autograd.grad(memory(queries).sum(), queries)
        loss = memory(queries).sum()
        memory.store(queries.detach())
        loss.backward()
        torch.testing.assert_close(queries.grad, expected)


def test_a_failed_store_leaves_the_parameters_as_they_were(digits):
    net = ht.HopfieldNetwork((28, 28), trainable=True).store(digits[:2])
    before = net.weight.detach().clone()
    with pytest.raises(ht.CapacityWarning), warnings.catch_warnings(action="error"):
        net.store(digits[2:9])
    assert torch.equal(net.weight, before)


def plain_gradients(probes, patterns, values):
    """The gradients of the summed lookup, by plain torch."""
    patterns, values = patterns.clone().requires_grad_(), values.clone().requires_grad_()
    ((probes @ patterns.T).softmax(1) @ values).sum().backward()
    return patterns.grad, values.grad


@pytest.mark.filterwarnings("ignore:the rows of a memory")
@pytest.mark.parametrize("when", ["before backward", "after backward"])
@pytest.mark.parametrize("change", ["store 2", "store 4", "forget"])
@pytest.mark.parametrize(
    "size", [{}, {"max_patterns": 9}, {"max_patterns": 5, "when_full": "oldest"}], ids=str
)
def test_a_gradient_stays_with_its_pattern(when, change, size, device):
    probes, patterns, values = (torch.randn(n, 3, device=device) for n in (2, 9, 9))
    memory = ht.ModernHopfield(3, beta=1.0, similarity="dot", trainable=True, device=device, **size)
    loss = memory.store(patterns[:4], values[:4]).lookup(probes).sum()
    if when == "after backward":
        loss.backward()
    if change == "forget":
        memory.forget(1)
        kept = [0, 2, 3]
    else:
        end = 4 + int(change[-1])
        memory.store(patterns[4:end], values[4:end])
        kept = list(range(end))[-size.get("max_patterns", 9) :]
    if when == "before backward":
        loss.backward()
    torch.optim.SGD(memory.parameters(), lr=1).step()
    for rows, gradient in zip(
        (patterns, values), plain_gradients(probes, patterns[:4], values[:4]), strict=True
    ):
        rows[:4] -= gradient
    torch.testing.assert_close((memory.patterns, memory.values), (patterns[kept], values[kept]))


def test_growing_during_training_says_what_an_optimiser_needs():
    memory = ht.ModernHopfield(2, trainable=True).store(torch.eye(2))
    memory([2.0, 0]).sum().backward()
    memory.zero_grad()
    with pytest.warns(UserWarning, match="make that optimiser again.*max_patterns"):
        memory.store([5.0, 5])


@pytest.mark.parametrize("trainable", [False, True])
@pytest.mark.parametrize(
    "size", [{}, {"max_patterns": 20}, {"max_patterns": 7, "when_full": "oldest"}], ids=str
)
def test_a_failed_store_leaves_nothing_in_the_state_dict(trainable, size):
    memory = ht.ModernHopfield(3, beta=0.01, trainable=trainable, **size).store(torch.randn(3), 1.0)
    before = copy.deepcopy(memory.state_dict())
    with pytest.raises(ht.CapacityWarning), warnings.catch_warnings(action="error"):
        memory.store(torch.randn(9, 3), torch.randn(9))
    torch.testing.assert_close(dict(memory.state_dict()), dict(before), atol=0, rtol=0)


@pytest.mark.parametrize("kind", [ht.ModernHopfield, ht.HopfieldNetwork, ht.GradedNetwork])
@pytest.mark.parametrize("most", [None, 4])
@pytest.mark.parametrize("built_inside", [False, True])
def test_a_trainable_memory_can_be_filled_in_inference_mode(kind, most, built_inside):
    patterns = ht.random_patterns(2, 30)
    with torch.inference_mode(built_inside):
        memory = kind(30, trainable=True, max_patterns=most)
    with torch.inference_mode():
        for pattern in patterns.clone():
            memory.store(pattern, *([1.0] if kind is ht.ModernHopfield else []))
        assert torch.equal(memory(patterns).sign(), patterns)
    if not built_inside:
        memory.energy(patterns / 2).sum().backward()
        assert next(memory.parameters()).grad.any()


@pytest.mark.parametrize("most", [None, 4])
def test_storing_leaves_a_frozen_memory_frozen(most):
    memory = ht.ModernHopfield(3, trainable=True, max_patterns=most).requires_grad_(False)
    memory.store(torch.eye(3), values=torch.ones(3))
    assert [parameter.requires_grad for parameter in memory.parameters()] == [False, False]


def test_a_trainable_rolling_bank_shows_its_parameter_and_warns_of_momentum():
    patterns = 10 * torch.eye(5)
    memory = ht.ModernHopfield(5, max_patterns=4, when_full="oldest", trainable=True).store(patterns[:3])
    memory(patterns[2] + 1).sum().backward()
    with warnings.catch_warnings(action="error"):  # a free row moves nothing
        memory.store(patterns[3])
    with pytest.warns(UserWarning, match="momentum, Adam"):
        memory.store(patterns[4])
    assert isinstance(memory.patterns, nn.Parameter) and torch.equal(memory.patterns, patterns[1:])
    assert memory.patterns.grad[:, 0].tolist() == [0, 1, 0, 0]


@pytest.mark.parametrize("route", ["eager", "compile", "func"])
@pytest.mark.parametrize("beta", [None, 8.0])
def test_a_probe_on_a_pattern_has_the_gradient_of_one_step(beta, route):
    patterns = 2 * torch.eye(4)
    memory, probes = ht.ModernHopfield(4, beta=beta, trainable=True).store(patterns), patterns.clone()
    assert not memory.recall(probes).steps.any()

    def loss(recalled):
        return nn.functional.mse_loss(recalled, patterns + 1)

    expected = torch.func.grad(lambda z, x: loss(F.retrieve(z, x, beta=beta or 1e3)), (0, 1))(
        probes, patterns
    )
    if route == "func":
        found = torch.func.grad(
            lambda z, x: loss(torch.func.functional_call(memory, {"bank.patterns": x}, z)), (0, 1)
        )(probes, patterns)
    else:
        model = torch.compile(memory, fullgraph=True, backend="aot_eager") if route == "compile" else memory
        found = torch.autograd.grad(loss(model(probes.requires_grad_())), (probes, memory.patterns))
    torch.testing.assert_close(found, expected)


def test_a_graded_probe_at_rest_has_the_gradient_of_one_step():
    net = ht.GradedNetwork(3, gain=1.0, dt=1.0, trainable=True).store([1, -1, 1])
    probes = net([0.5, -0.5, 0.5]).detach().requires_grad_()
    result = net.recall(probes)
    assert result.steps == 0 and torch.equal(result.state, probes)
    inputs = (probes, net.bias)
    expected = torch.autograd.grad(F.field(probes, net.weight, net.bias).tanh().sum(), inputs)
    torch.testing.assert_close(torch.autograd.grad(result.state.sum(), inputs), expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("spoilt", [torch.inf, torch.nan])
@pytest.mark.parametrize(
    ("kind", "options", "methods"),
    [
        (ht.ModernHopfield, {}, ["forward", "lookup", "association", "energy"]),
        (ht.ModernHopfield, {"beta": 0.5, "readout": "ridge"}, ["forward", "lookup"]),
        (ht.GradedNetwork, {"max_steps": 5}, ["forward", "energy", "field"]),
        (ht.BayesianMemory, {"gain": 2.0}, ["forward", "posterior"]),
    ],
)
def test_an_overflow_in_a_probe_with_a_gradient_spoils_only_its_own_row(
    kind, options, methods, spoilt, device
):
    patterns = ht.random_patterns(3, 12, device=device)
    memory = kind(12, device=device, **options).store(*[patterns] * (2 if kind is ht.ModernHopfield else 1))
    clean = patterns * torch.rand_like(patterns)
    probes = clean.clone()
    probes[1, 5] = spoilt
    with pytest.raises(ValueError):
        memory(probes)
    probes.requires_grad_()
    assert not memory.recall(probes).converged[1]
    compiled = [torch.compile(memory, fullgraph=True, backend="aot_eager")] if device.type == "cpu" else []
    for call, name in [
        *((getattr(memory, name), name) for name in methods),
        *((c, "forward") for c in compiled),
    ]:
        result = call(probes)
        torch.testing.assert_close(result[::2], getattr(memory, name)(clean)[::2], atol=1e-4, rtol=1e-4)
        (gradient,) = torch.autograd.grad(result.sum(), probes)
        assert result[1].isnan().all() and gradient[1].isnan().all() and gradient[::2].isfinite().all()


@pytest.mark.parametrize("store_first", [False, True])
def test_a_queue_of_features_gives_plain_torchs_results_and_gradients(store_first, device):
    options = {"beta": 14.0, "similarity": "dot", "max_steps": 1, "check_capacity": False, "device": device}
    memory = ht.ModernHopfield(8, max_patterns=100, when_full="oldest", **options)
    features = nn.functional.normalize(torch.randn(340, 8, device=device))
    memory.store(features[:100])
    for end in range(100, 340, 30):
        queries, queue = features[end : end + 30].clone().requires_grad_(), features[end - 100 : end]
        plain = (14 * queries @ queue.T).softmax(1) @ queue
        ours, weights = memory(queries), memory.association(queries.detach())
        assert torch.equal(ours, memory.recall(queries).state)
        if store_first:
            memory.store(queries.detach())
        gradients = [torch.autograd.grad(result.sin().sum(), queries) for result in (ours, plain)]
        if not store_first:
            memory.store(queries.detach())
        torch.testing.assert_close(
            (ours, weights @ queue, gradients[0]), (plain, plain, gradients[1]), atol=1e-4, rtol=0
        )
