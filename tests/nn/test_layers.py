import pytest
import torch
from torch import nn

from hoptorch.nn import Binarize, HopfieldLookup, HopfieldPooling

close = torch.testing.assert_close


def train(model, batch, steps):
    """The accuracy on a fresh batch after training on ``batch()``."""
    optimizer = torch.optim.Adam(model.parameters(), 0.02)
    for _ in range(steps):
        inputs, labels = batch()
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(inputs), labels).backward()
        optimizer.step()
    inputs, labels = batch()
    return (model(inputs).argmax(1) == labels).float().mean()


def test_pooling_ignores_order_and_padding(device):
    pool = HopfieldPooling(8, 2, num_queries=3, steps=2, device=device)
    items = torch.randn(2, 6, 8, device=device)
    padding = torch.arange(6, device=device) >= torch.tensor([[6], [2]], device=device)
    pooled = pool(items.masked_fill(padding[..., None], torch.nan), padding)
    assert pooled.shape == (2, 24)
    close(pooled, torch.stack([pool(items[0].flip(0)), pool(items[1, :2])]))
    assert not pool.association(items, padding)[1, :, :, 2:].any()
    close(pool(items[:, :0]), pool(items, torch.ones_like(padding)))


@pytest.mark.parametrize("count", [3, 5])
def test_sequence_first_pooling_and_lookup_match_batch_first(count, device):
    options = {"beta": [0.5, 4.0], "steps": 2, "device": device}
    pool, lookup = HopfieldPooling(8, 2, num_queries=3, **options), HopfieldLookup(8, 5, 2, **options)
    other_pool = HopfieldPooling(8, 2, num_queries=3, batch_first=False, **options)
    other_lookup = HopfieldLookup(8, 5, 2, batch_first=False, **options)
    other_pool.load_state_dict(pool.state_dict())
    other_lookup.load_state_dict(lookup.state_dict())
    x = torch.randn(3, count, 8, device=device)
    close(other_lookup(x.transpose(0, 1)), lookup(x).transpose(0, 1))
    padding = torch.arange(count, device=device) >= torch.tensor([[5], [2], [1]], device=device)
    x = x.masked_fill(padding[..., None], torch.nan)
    close(other_pool(x.transpose(0, 1), padding), pool(x, padding))
    close(other_pool.association(x.transpose(0, 1), padding), pool.association(x, padding))
    close(other_pool(x[1], padding[1]), pool(x, padding)[1])


def test_pooling_learns_to_find_one_item_in_a_set_with_its_defaults(device):
    def batch():
        items, labels = torch.randn(128, 30, 8, device=device), torch.randint(2, (128,), device=device)
        items[:, 0, 0] += 5 * labels
        return items, labels

    assert train(nn.Sequential(HopfieldPooling(8), nn.Linear(8, 2)).to(device), batch, 150) > 0.9


def test_lookup_learns_xor_with_its_defaults(device):
    def batch():
        points = torch.randn(256, 4, device=device)
        return points, (points[:, 0] * points[:, 1] > 0).long()

    assert train(nn.Sequential(HopfieldLookup(4, 16), nn.Linear(4, 2)).to(device), batch, 200) > 0.9


def test_lookup_treats_each_input_independently(device):
    lookup, x = HopfieldLookup(8, 5, 2, kdim=3, vdim=4, device=device), torch.randn(2, 3, 8, device=device)
    close(lookup(x)[1, 2], lookup(x[1, 2]))
    close(lookup.association(x)[1, 2], lookup.association(x[1, 2]))
    close(lookup.association(x).sum(-1), torch.ones(2, 3, 2, device=device))


@pytest.mark.parametrize("layer", [lambda: HopfieldPooling(4, 2), lambda: HopfieldLookup(4, 5, 2)])
def test_gradcheck(layer):
    assert torch.autograd.gradcheck(layer().double(), torch.randn(2, 3, 4).double().requires_grad_())


@pytest.mark.parametrize(
    ("options", "values", "gradients"),
    [({}, [-1, -1, 1, 1], [1, 2, 3, 4]), ({"encoding": "binary", "clip": 1}, [0, 0, 1, 1], [0, 2, 3, 0])],
)
def test_binarize(options, values, gradients):
    x = torch.tensor([-3e8, -0.1, 0, 2.5], requires_grad=True)
    y = Binarize(**options)(x)
    y.backward(torch.tensor([1.0, 2, 3, 4]))
    assert (y.tolist(), x.grad.tolist()) == (values, gradients)
