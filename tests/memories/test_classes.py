"""Values that are class numbers."""

import copy

import pytest
import torch
from torch.nn.functional import one_hot

import hoptorch as ht

pytestmark = pytest.mark.filterwarnings("ignore::hoptorch.CapacityWarning")
OPTIONS = [
    {},
    {"separation": "max"},
    {"beta": 0.7},
    {"beta": 0.7, "separation": "sparsemax", "similarity": "cosine"},
    {"readout": "ridge"},
    {"readout": "ridge", "beta": 0.3, "penalty": 0.01},
]


@pytest.fixture
def data(device):
    """Patterns of which some are copies with another class. Classes 7 and 8 do not occur."""
    patterns = torch.randn(30, 5, device=device)
    return torch.cat([patterns, patterns[-4:]]), torch.randint(7, (34,), device=device)


def pair(data, **options):
    """A memory of class numbers, and one of one-hot values."""
    patterns, labels = data
    memories = [
        ht.ModernHopfield(5, num_classes=count, device=patterns.device, **options) for count in (9, None)
    ]
    for part in (slice(20), slice(20, None)):
        memories[0].store(patterns[part], labels[part])
        memories[1].store(patterns[part], one_hot(labels[part], 9).float())
    return memories


@pytest.mark.parametrize(
    "size", [{}, {"max_patterns": 50}, {"max_patterns": 25, "when_full": "oldest"}], ids=str
)
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_scores_are_those_of_one_hot_values(options, size, data):
    ours, expected = pair(data, **options, **size)
    probes = (data[0] + 0.1 * torch.randn_like(data[0])).view(2, 17, 5)
    known = torch.tensor([True, True, True, False, False])
    for arguments in ({}, {"known": known, "blank": True}):
        for each in (probes, probes[0, 0], probes[:0]):
            torch.testing.assert_close(ours.lookup(each, **arguments), expected.lookup(each, **arguments))
    assert ours.values.dtype == torch.long and torch.equal(ours.values, expected.values.argmax(1))
    torch.testing.assert_close(ours.forget([1, 5]).lookup(probes), expected.forget([1, 5]).lookup(probes))


@pytest.mark.parametrize("options", OPTIONS[2:], ids=str)
def test_gradients_reach_the_probes_and_the_patterns(options, data):
    probes, gradients = torch.randn_like(data[0]).requires_grad_(), []
    memories = pair(data, trainable=True, **options)
    for memory in memories:
        gradients.append(torch.autograd.grad(memory.lookup(probes)[:, 2].sum(), (probes, memory.patterns)))
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-4)
    assert len(list(memories[0].parameters())) == 1


@pytest.mark.parametrize("options", OPTIONS[::2], ids=str)
def test_a_lookup_compiles_whole(options, data):
    memory, probes = pair(data, max_patterns=25, when_full="oldest", **options)[0], data[0] + 0.1
    graph = torch.compile(lambda z: memory.lookup(z), fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(graph(probes), memory.lookup(probes), atol=1e-5, rtol=0)


@pytest.mark.filterwarnings("error")
def test_tokens_survive_casts_copies_and_files(tmp_path):
    tokens, patterns = torch.tensor([50256, 257, 20_000_001]), torch.eye(3)
    memory = ht.ModernHopfield(3, num_classes=20_000_002).store(patterns, tokens).bfloat16()
    ht.save(memory, tmp_path / "file")
    fresh = ht.ModernHopfield(3, num_classes=20_000_002, max_patterns=5)
    fresh.load_state_dict(memory.state_dict())
    for each in (memory, fresh, copy.deepcopy(memory), ht.load(tmp_path / "file")):
        assert torch.equal(each.values, tokens) and each.num_classes == 20_000_002
    assert fresh.lookup(patterns[2]).argmax() == 20_000_001
    ht.save(memory.clear(), tmp_path / "file")
    assert ht.load(tmp_path / "file").store(patterns, tokens).values.tolist() == tokens.tolist()


def test_mistakes_are_named_and_store_nothing():
    memory, patterns = ht.ModernHopfield(2, num_classes=3).store([0.0, 0], 1), torch.eye(2)
    for values, error, message in (
        ([0, 3], ValueError, "from 0 to 3.*num_classes=3"),
        ([-100, 1], ValueError, "from -100 to 1"),
        ([0.0, 1.0], TypeError, "must be integers.*argmax"),
        ([[0, 1, 0], [1, 0, 0]], ValueError, r"shape \(2, 3\)"),
        (None, ValueError, "have values"),
    ):
        with pytest.raises(error, match=message):
            memory.store(patterns, values)
    assert memory.num_patterns == 1
    with pytest.raises(ValueError, match="leave out value_shape"):
        ht.ModernHopfield(2, num_classes=3, value_shape=3)
    with pytest.raises(RuntimeError, match="num_classes=1 allows"):
        ht.ModernHopfield(2, num_classes=1).load_state_dict(memory.state_dict())
