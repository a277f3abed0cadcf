"""`nearest`, against every distance worked out in float64 and sorted."""

import numpy as np
import pytest
import torch

import hoptorch as ht

TWO_LEVEL = [ht.HopfieldNetwork, ht.DenseMemory, ht.BayesianMemory, ht.GradedNetwork]
MEASURES = {
    "euclidean": lambda z, x: np.sqrt(((z - x) ** 2).sum(-1)),
    "manhattan": lambda z, x: abs(z - x).sum(-1),
    "cosine": lambda z, x: 1 - (z * x).sum(-1) / np.sqrt((z * z).sum(-1) * (x * x).sum(-1)),
    "dot": lambda z, x: -(z * x).sum(-1),
    "hamming": lambda z, x: (z != x).sum(-1),
}
pytestmark = pytest.mark.filterwarnings("ignore::hoptorch.CapacityWarning")


def ranked(measure, probes, patterns, k, known=None):
    known = torch.ones_like(probes, dtype=torch.bool) if known is None else known.expand_as(probes)
    patterns, probes, known = (x.cpu().numpy() for x in (patterns.double(), probes.double(), known))
    rows = [MEASURES[measure](z[seen], patterns[:, seen]) for z, seen in zip(probes, known, strict=True)]
    index = np.argsort(rows, axis=1, kind="stable")[:, :k]
    return torch.tensor(index), torch.tensor(np.take_along_axis(np.array(rows), index, 1))


def assert_found(found, expected, tolerance=0):
    assert found.index.tolist() == expected[0].tolist()
    torch.testing.assert_close(
        found.distance.cpu().double(), expected[1].double(), atol=tolerance, rtol=tolerance
    )


@pytest.mark.parametrize("kind", TWO_LEVEL)
@pytest.mark.parametrize("k", [1, 7, 40])
def test_two_level_memories_count_the_units_that_differ(kind, k, device):
    patterns, probes = ht.random_patterns(40, 6), ht.random_patterns(30, 6)  # with many ties and duplicates
    found = kind(6, device=device).store(patterns).nearest(probes, k)
    assert found.index.dtype == found.distance.dtype == torch.int64
    assert_found(found, ranked("hamming", probes, patterns, k))


@pytest.mark.parametrize(("count", "size"), [(1, 1), (511, 15), (513, 16), (1500, 33), (700, 1030)])
@pytest.mark.parametrize("share_known", [None, 0.0, 0.6])
def test_each_back_end_finds_the_same_at_any_size(count, size, share_known, backends, device):
    patterns = torch.where(torch.rand(count, size) < torch.rand(size), 1, -1)
    probes = torch.cat([ht.flip(patterns[:20], 0.1), -patterns[:20], torch.ones(1, size, dtype=torch.long)])
    known = None if share_known is None else torch.rand(probes.shape) < share_known
    for backend in backends:
        net = ht.HopfieldNetwork(size, backend=backend, check_capacity=False, device=device).store(patterns)
        for k in {1, min(10, count), count}:
            assert_found(net.nearest(probes, k, known=known), ranked("hamming", probes, patterns, k, known))


@pytest.mark.parametrize("similarity", ["euclidean", "manhattan", "cosine", "dot"])
@pytest.mark.parametrize("masked", [False, True])
def test_a_modern_memory_uses_its_own_measure(similarity, masked, device):
    patterns = torch.randn(30, 12).repeat(12, 1)  # more duplicates than there are places
    probes, known = torch.randn(20, 12), torch.rand(20, 12) < 0.8 if masked else None
    memory = ht.ModernHopfield(12, similarity=similarity, device=device).store(patterns)
    given = probes.masked_fill(~known, torch.nan) if masked else probes
    for k in (1, 15):
        assert_found(
            memory.nearest(given, k, known=known), ranked(similarity, probes, patterns, k, known), 1e-5
        )


def test_a_stored_pattern_is_at_no_distance_whatever_the_offset():
    patterns = 1e4 + torch.rand(50, 20)
    index, distance = ht.ModernHopfield(20).store(patterns).nearest(patterns)
    assert index[:, 0].tolist() == list(range(50)) and not distance.any()


def test_the_result_has_the_batch_axes_of_the_probes():
    memory = ht.BayesianMemory((2, 3), encoding="binary").store(ht.random_patterns(5, (2, 3)) > 0)
    for leading in ((), (0,), (4, 2)):
        assert memory.nearest(torch.ones(*leading, 2, 3), 2).index.shape == (*leading, 2)
        assert ht.ModernHopfield(3).store(torch.eye(3)).nearest(torch.ones(*leading, 3)).distance.shape == (
            *leading,
            1,
        )


def test_a_graded_probe_stands_for_its_nearer_level():
    assert ht.GradedNetwork(3).store([[1, 1, 1], [1, -1, -1]]).nearest([0.2, -0.1, -0.9]).index == 1


def test_the_distance_has_a_gradient():
    probe = torch.tensor([3.0, 4.0], requires_grad=True)
    ht.ModernHopfield(2).store([[0.0, 0.0], [30.0, 0.0]]).nearest(probe).distance.backward()
    torch.testing.assert_close(probe.grad, torch.tensor([0.6, 0.8]))


@pytest.mark.parametrize("kind", [ht.BayesianMemory, ht.ModernHopfield])
def test_it_compiles_whole_and_skips_empty_places(kind):
    patterns, probes = ht.random_patterns(5, 9), ht.random_patterns(8, 9)
    memory = kind(9, max_patterns=20).store(patterns)
    found = torch.compile(lambda x: memory.nearest(x, 5), fullgraph=True, backend="aot_eager")(probes)
    assert_found(
        found, ranked("hamming" if kind is ht.BayesianMemory else "euclidean", probes, patterns, 5), 1e-5
    )


def test_asking_for_too_many_is_refused():
    memory = ht.DenseMemory(2).store([1, 1])
    with pytest.raises(ValueError, match="k is 2, but the memory holds 1"):
        memory.nearest([1, 1], 2)
    with pytest.raises(ValueError, match="k must"):
        memory.nearest([1, 1], 0)
    with pytest.raises(ValueError, match="call store"):
        ht.HopfieldNetwork.from_weights(torch.zeros(2, 2)).nearest([1, 1])


@pytest.mark.parametrize("masked", [False, True])
def test_differences_that_a_matmul_would_round_away_still_count(masked, device):
    towns = torch.tensor([[51.5, -0.1, 7], [-33.9, 151.2, 7]]).repeat(200, 1) + 0.02 * torch.randn(400, 3)
    patterns, known = torch.cat([towns, torch.full((1, 3), 1e7)]), torch.arange(3) < 2 if masked else None
    found = ht.ModernHopfield(3, device=device).store(patterns).nearest(towns[:50], 3, known=known)
    assert_found(found, ranked("euclidean", towns[:50], patterns, 3, known), 1e-6)


@pytest.mark.parametrize("similarity", ["euclidean", "manhattan", "dot"])
def test_the_lowest_index_comes_first_among_many_distinct_equals(similarity, device):
    patterns, probes = (
        ht.random_patterns(300, 16),
        torch.cat([torch.zeros(1, 16), ht.random_patterns(40, 16)]),
    )
    found = ht.ModernHopfield(16, similarity=similarity, device=device).store(patterns).nearest(probes, 10)
    assert_found(found, ranked(similarity, probes, patterns, 10), 1e-6)


@pytest.mark.parametrize("kind", [ht.BayesianMemory, ht.ModernHopfield])
def test_in_a_graph_an_empty_place_comes_last(kind):
    patterns = ht.random_patterns(2, 32)
    memory = kind(32, max_patterns=20).store(patterns)
    assert torch.vmap(lambda probe: memory.nearest(probe, 3).index)(-patterns[:1]).tolist() == [[1, 0, 2]]


@pytest.mark.parametrize("count", [1, 3, 10, 40, 1100])  # each size of batch has its own search
@pytest.mark.parametrize("size", [5, 64, 150])
@pytest.mark.parametrize("kind", [ht.BayesianMemory, ht.ModernHopfield])
def test_a_ring_is_searched_oldest_first_and_as_it_is_now(kind, size, count, device):
    patterns = ht.random_patterns(400, size, device=device).repeat(4, 1)  # copies on both sides of the seam
    memory = kind(size, max_patterns=1200, when_full="oldest", check_capacity=False, device=device)
    memory.store(patterns[:1000]).store(patterns[1000:])
    probes = ht.flip(patterns[:count], 0.2)
    for _ in range(2):
        expected = (probes[:, None] != memory.patterns).sum(2).sort(stable=True).indices
        for k in (1, 5):
            assert torch.equal(memory.nearest(probes, k).index, expected[:, :k])
        for buffer in memory.buffers():
            if buffer.ndim == 2:
                buffer.data[::3] *= -1


def test_a_scan_leaves_out_unknown_units():
    patterns, probes = ht.random_patterns(100, 150), ht.random_patterns(2, 150)
    known = torch.rand(2, 150) < 0.5
    found = ht.BayesianMemory(150).store(patterns).nearest(probes, 100, known=known)
    assert torch.equal(found.distance, ((probes[:, None] != patterns) & known[:, None]).sum(2).sort().values)


@pytest.mark.parametrize("count", [1, 10, 1100])
@pytest.mark.parametrize("beta", [None, 1.0])
def test_nan_that_is_written_into_the_patterns_is_named(beta, count, device):
    memory = ht.ModernHopfield(70, beta=beta, device=device).store(torch.randn(1100, 70))
    memory.state_dict()["bank.patterns"][7, 3] = torch.nan
    with pytest.raises(ValueError, match="NaN.*the stored patterns"):
        memory(torch.randn(count, 70))
