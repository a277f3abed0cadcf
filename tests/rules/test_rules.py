import warnings

import numpy as np
import pytest
import torch

import hoptorch as ht
import reference
from helpers import share_exact
from hoptorch import rules
from hoptorch.dynamics.pairwise import couplings
from hoptorch.rules.registry import RULES

pytestmark = pytest.mark.filterwarnings("ignore:Denoising stopped after 16")
ITERATIVE = [rules.PseudoLikelihood, rules.ProbabilityFlow, rules.Perceptron, rules.Denoising]


@pytest.fixture
def learnt(device):
    def learn(rule, patterns, **options):
        rule = rules.Denoising(max_steps=16) if rule == "denoising" else rule
        net = ht.HopfieldNetwork(
            patterns.shape[1:], rule=rule, check_capacity=False, device=device, **options
        )
        return net.store(patterns)

    return learn


def close(tensor, expected):
    np.testing.assert_allclose(tensor.cpu(), expected, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize(("scale", "factor"), [("sum", 1), ("mean", 1 / 5), ("neurons", 1 / 8), (0.3, 0.3)])
def test_hebb(scale, factor, learnt):
    x = ht.random_patterns(5, 8)
    expected, rule = np.array(reference.hebb(x.tolist())) * factor, rules.Hebbian(scale)
    close(learnt(rule, x).weight, expected)
    close(rule(x), expected)
    close(rule._extend(rule(x[:2]), x, 2), expected)


@pytest.mark.parametrize("palimpsest", [False, True])
def test_storkey(palimpsest, learnt):
    x = ht.random_patterns(6, 9)
    close(learnt(rules.Storkey(palimpsest), x).weight, reference.storkey(x.tolist(), palimpsest))


def test_the_palimpsest_keeps_the_newest_and_forgets_the_oldest(learnt):
    x = ht.random_patterns(600, 100)
    stable = learnt(rules.Storkey(palimpsest=True), x).is_stable(x)
    assert stable[-5:].all()
    assert not stable[:300].any()


def test_centered(learnt):
    x = ht.random_patterns(6, 9).numpy()
    m = x.mean(0)
    w = np.array(reference.hebb((x - m).tolist()))
    net = learnt("centered", x)
    close(net.weight, w)
    close(net.bias, np.mean([(row - m) @ (row - m) for row in x]) / 2 * m - w @ m)


def test_projection_projects_onto_the_span(learnt):
    x = ht.random_patterns(5, 12).double()
    basis = np.linalg.qr(x.T.numpy())[0]
    close(learnt("projection", torch.cat([x, x[:2], -x[:1]])).weight, basis @ basis.T * (1 - np.eye(12)))
    assert not learnt("projection", ht.random_patterns(40, 12)).weight.any()


def test_each_ridge_unit_is_a_regression_on_the_others(learnt):
    x = ht.random_patterns(20, 7).double().numpy()
    net, centered = learnt(rules.Ridge(0.3), x), x - x.mean(0)
    for i in range(7):
        others = np.delete(centered, i, 1)
        slopes = np.linalg.solve(others.T @ others / 20 + 0.3 * np.eye(6), others.T @ centered[:, i] / 20)
        variance = centered[:, i] @ (centered[:, i] - others @ slopes) / 20 + 0.3
        close(net.field(x)[:, i], (others @ slopes + x[:, i].mean()) / variance)


@pytest.mark.parametrize(
    ("kind", "loss"),
    [
        (rules.PseudoLikelihood, lambda margins: -torch.sigmoid(2 * margins).log()),
        (rules.ProbabilityFlow, lambda margins: torch.exp(-margins)),
    ],
)
def test_smooth_rules_reach_a_stationary_point_of_their_objective(kind, loss):
    x = ht.random_patterns(200, 6).double()
    weight, bias = (p.requires_grad_() for p in kind(penalty=0.1, tolerance=1e-6)(x))
    both = (weight + weight.T) / 2 * (1 - torch.eye(6))
    (loss(x * (x @ both + bias)).sum(1).mean() + 0.05 * both.square().sum()).backward()
    assert weight.abs().max() > 0.01
    assert max(weight.grad.abs().max(), bias.grad.abs().max()) < 1e-5


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rule", ["pseudolikelihood", "probability_flow"])
def test_smooth_rules_hold_more_patterns_than_units(rule, learnt):
    for _ in range(3):
        x = ht.random_patterns(167, 128)
        assert learnt(rule, x).is_stable(x).all()


@pytest.mark.filterwarnings("error")
def test_the_perceptron_reaches_its_margin(learnt, digits):
    x = digits[:30, ::2, ::2]
    assert learnt(rules.Perceptron(margin=2), x).diagnose().margins.min() >= 2 - 1e-4


@pytest.mark.parametrize("kind", ITERATIVE)
def test_iterative_rules_warn_if_cut_short(kind, learnt):
    with pytest.warns(ht.ConvergenceWarning, match="stopped after") as caught:
        learnt(kind(max_steps=2), ht.random_patterns(30, 40))
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")])
@pytest.mark.parametrize("name", RULES)
def test_rules_give_the_same_in_every_mode(name, mode, learnt):
    x = ht.random_patterns(6, 24)
    expected = learnt(name, x).weight
    with mode():
        assert torch.equal(learnt(name, x.clone()).weight, expected)


@pytest.mark.parametrize("name", RULES)
def test_rules_survive_awkward_patterns(name, learnt):
    x = ht.random_patterns(3, 80)
    constant = x.clone().index_fill_(1, torch.arange(8), -1)
    for patterns in (x[:1], x[[0, 0]], x[[0, 0, 1]], torch.cat([x, -x]), constant):
        assert learnt(name, patterns).is_stable(patterns).all()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ht.ConvergenceWarning)
        crowded = learnt(name, ht.random_patterns(50, 10))
    assert crowded.recall(x[:, :10]).converged.all()


@pytest.mark.parametrize("name", RULES)
def test_two_stores_are_one_and_forgetting_undoes_storing(name, learnt):
    x = ht.random_patterns(8, 30)
    whole, pieces = learnt(name, x), learnt(name, x[:3])
    pieces(x)
    assert torch.equal(pieces.store(x[3:]).weight, whole.weight)
    assert torch.equal(pieces.bias, whole.bias)
    assert torch.equal(whole.forget([0, -1]).weight, learnt(name, x[1:-1]).weight)


def test_adding_a_pattern_is_one_update(monkeypatch, learnt):
    x = ht.random_patterns(41, 30)
    hebb, storkey = learnt("hebbian", x[:40]), learnt("storkey", x[:40])
    hebb(x)
    products, outers, matmul, outer = [], [], couplings.matmul, torch.outer
    monkeypatch.setattr(
        couplings, "matmul", lambda a, b, dtype: products.append(a.shape) or matmul(a, b, dtype)
    )
    monkeypatch.setattr(torch, "outer", lambda a, b: outers.append(a) or outer(a, b))
    assert hebb.store(x[40]).weight.tolist() == reference.hebb(x.tolist())
    storkey.store(x[40])
    assert (products, len(outers)) == ([(30, 1)], 1)


def test_a_users_rule_plugs_in_and_a_broken_one_loses_nothing(learnt):
    x = ht.random_patterns(3, 20)
    net = learnt(lambda p: (p.T @ p if len(p) < 4 else (p.T @ p).triu(), p.mean(0)), x)
    with pytest.raises(ValueError, match="the rule .* symmetric"):
        net.store(x[0])
    assert net.weight.tolist() == reference.hebb(x.tolist())
    close(net.bias, x.mean(0))
    assert net.num_patterns == 3


@pytest.mark.parametrize(
    ("rule", "update", "count", "least", "most"),
    [
        ("hebbian", "async", 2, 0.99, 1),
        ("hebbian", "async", 5, 0, 0),
        ("projection", "async", 130, 0.95, 1),
        ("ridge", "greedy", 380, 0.9, 1),
    ],
)
def test_capacity_on_digits(rule, update, count, least, most, learnt, digits):
    targets = digits[torch.arange(2000) % count]
    net = learnt(rule, digits[:count], update=update)
    assert least <= share_exact(net(ht.flip(targets, 0.1)), targets) <= most


def test_training_on_noise_beats_ridge_and_stops_when_it_has_nothing_to_mend(learnt, digits):
    small = digits[:110, ::2, ::2]
    targets = small.repeat(20, 1, 1)
    probes = ht.flip(targets, 0.1)
    with pytest.warns(ht.ConvergenceWarning):
        trained = learnt(rules.Denoising(max_steps=300), small, update="greedy")
    ridge = learnt("ridge", small, update="greedy")
    assert share_exact(trained(probes), targets) > share_exact(ridge(probes), targets) + 0.1
    easy, start = (learnt(rule, digits[:5]).weight for rule in (rules.Denoising(), "ridge"))
    torch.testing.assert_close(easy / easy.max(), start / start.max())


def test_the_denoising_gradient_is_that_of_its_loss():
    from hoptorch.rules._denoising import _loss_gradient

    fields, targets = torch.randn(3, 7).requires_grad_(), ht.random_patterns(3, 7)
    states = targets * torch.tensor([[1] * 7, [-1, *[1] * 6], [-1, -1, -1, 1, 1, 1, 1]])
    loss = 0
    for field, state, target in zip(fields, states, targets, strict=True):
        good, bad = list((-state * field)[state != target]), list((-state * field)[state == target])
        (bad if good else good).append(torch.tensor(0.0))
        loss += (1 + sum(map(torch.exp, bad)) / sum(map(torch.exp, good))).log() / 3
    close(_loss_gradient(fields.detach(), states, targets), torch.autograd.grad(loss, fields)[0])


def test_the_ridge_penalty_follows_the_data_and_both_solutions_agree(learnt):
    x = ht.random_patterns(9, 16).double()
    chosen = rules.Ridge(1.4 / 4 * x.var(0, correction=0).mean().item())
    for few, many in zip(rules.Ridge()(x), chosen(x.repeat(2, 1)), strict=True):
        close(few, many)
