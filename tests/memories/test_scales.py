"""A modern memory on ordinary tables: columns of very different sizes, near duplicates and whole numbers."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import hoptorch as ht

HOUSES = torch.tensor([[250000.0, 2], [250000, 3], [250000, 4], [900000, 5]])
PRICES = torch.tensor([10.0, 20, 30, 40])


def table(generator, count, size, exponents):
    """Distinct float32 rows. Each column has its own scale and offset, and some rows have a near twin."""
    scales = 10.0 ** generator.uniform(*exponents, size)
    columns = np.where(
        generator.random(size) < 0.5,
        generator.integers(0, 3, (count, size)),
        generator.normal(size=(count, size)),
    )
    rows = ((columns + generator.choice([0, 1000], size)) * scales).astype(np.float32)
    twins = rows[: count // 4 + 1].copy()
    column = generator.integers(size)
    twins[:, column] = np.nextafter(twins[:, column], np.float32(np.inf))
    return torch.from_numpy(generator.permutation(np.unique(np.concatenate([rows, twins]), axis=0)))


def float64_distances(probes, patterns):
    return torch.cdist(
        probes.cpu().double(), patterns.cpu().double(), compute_mode="donot_use_mm_for_euclid_dist"
    )


@given(
    seed=st.integers(0, 2**32),
    count=st.sampled_from([1, 5, 60, 1300]),
    size=st.sampled_from([1, 3, 20, 70]),
    exponents=st.sampled_from([(0, 0), (-3, 6), (-25, -20), (18, 25), (-20, 20)]),
)
def test_with_the_defaults_every_pattern_finds_itself(seed, count, size, exponents, device):
    generator = np.random.default_rng(seed)
    patterns = table(generator, count, size, exponents).to(device)
    ids = torch.arange(len(patterns), device=device).float()
    memory = ht.ModernHopfield(size, device=device).store(patterns, ids)
    for rows in (slice(0, 1), slice(0, 20), slice(0, 600)):  # each size of batch has its own search
        result = memory.recall(patterns[rows])
        assert torch.equal(result.state, patterns[rows]) and result.converged.all()
        assert torch.equal(memory.lookup(patterns[rows]), ids[rows])
        probes = patterns[rows] * (
            1 + 0.01 * torch.from_numpy(generator.normal(size=size)).float().to(device)
        )
        distances = float64_distances(probes, patterns)
        found = distances.gather(1, memory.nearest(probes).index.cpu())[:, 0]
        torch.testing.assert_close(found, distances.amin(1), rtol=1e-13, atol=0)


@pytest.mark.parametrize("beta", [None, 1.0])
def test_a_wide_column_does_not_make_a_probe_look_converged(beta, device):
    rows = torch.tensor([[250000.0, 3, 1], [410000, 4, 2], [180000, 2, 1]], device=device)
    result = ht.ModernHopfield(3, beta=beta, device=device).store(rows).recall([250000.0, 9, 7])
    assert result.state.tolist() == [250000, 3, 1] and result.converged and result.steps == 1


@pytest.mark.parametrize(
    "options", [{}, {"beta": 100.0}, {"beta": 1.0, "separation": "max"}, {"similarity": "manhattan"}], ids=str
)
def test_a_narrow_column_tells_rows_apart(options, device):
    memory = ht.ModernHopfield(2, device=device, **options).store(HOUSES, PRICES)
    torch.testing.assert_close(memory.lookup(HOUSES).cpu(), PRICES)
    torch.testing.assert_close(memory(HOUSES + 0.25).cpu(), HOUSES)
    assert memory.diagnose().stable.all()
    if "similarity" not in options:
        assert (memory.energy(HOUSES) < memory.energy(HOUSES + 0.25)).all()


@pytest.mark.parametrize("separation", ["softmax", "sparsemax", "entmax15"])
def test_a_given_beta_blends_narrow_columns_as_float64_does(separation, device):
    options = {"beta": 0.7, "separation": separation}
    memory = ht.ModernHopfield(2, check_capacity=False, device=device, **options).store(HOUSES, PRICES)
    probes, exact = (HOUSES + 0.25).requires_grad_(), (HOUSES + 0.25).double().requires_grad_()
    found, expected = (
        memory.lookup(probes),
        ht.functional.retrieve(exact, HOUSES.double(), PRICES.double()[:, None], **options),
    )
    torch.testing.assert_close(found.cpu(), expected[:, 0].float(), atol=1e-3, rtol=0)
    found.sum().backward(), expected.sum().backward()
    torch.testing.assert_close(probes.grad[:, 1], exact.grad[:, 1].float(), atol=1e-2, rtol=0)


def test_the_capacity_check_sees_a_narrow_column_blend():
    with pytest.warns(ht.CapacityWarning, match="beta=0.1 blends"):
        memory = ht.ModernHopfield(2, beta=0.1).store(HOUSES)
    assert memory.diagnose().stable.tolist() == [False, True, False, True]


def test_two_close_patterns_among_thousands_stay_apart(device):
    patterns = torch.randn(5000, 32, device=device)
    patterns[4001] = patterns[3002] + 1e-3
    memory, pair = ht.ModernHopfield(32, device=device).store(patterns), patterns[[3002, 4001]]
    assert torch.equal(memory(pair + 1e-4), pair)
    assert (memory.recall(pair + 4e-4, trace=True).trace.energies.diff(dim=0) <= 0).all()


@pytest.mark.parametrize("copies", [3, 40])
def test_copies_of_a_pattern_share_its_weight(copies, device):
    patterns = torch.cat([torch.randn(1, 7).repeat(copies, 1), torch.randn(1100, 7)]).to(device)
    memory = ht.ModernHopfield(7, device=device).store(patterns, torch.arange(len(patterns)).float())
    probes = patterns[:1].repeat(600, 1) + 1e-3
    for rows in (probes[:1], probes):
        assert (memory(rows) == patterns[0]).all()
        assert (memory.lookup(rows) == (copies - 1) / 2).all()
        assert (memory.association(rows)[:, :copies] == torch.tensor(1 / copies)).all()


@pytest.mark.parametrize("capture", ["compile", "export"])
def test_a_graph_tells_narrow_columns_apart_too(capture):
    class Reader(torch.nn.Module):
        def __init__(self, memory):
            super().__init__()
            self.memory = memory

        def forward(self, probes):
            return self.memory.lookup(probes), self.memory.nearest(probes).index[:, 0]

    rows = torch.cartesian_prod(torch.tensor([250000.0, 900000]), torch.arange(50.0) / 100)
    memory = ht.ModernHopfield(2, max_patterns=90, when_full="oldest").store(rows[:60], torch.arange(60.0))
    reader = Reader(memory.store(rows[60:], torch.arange(60.0, 100)))
    if capture == "compile":
        graph = torch.compile(reader, fullgraph=True, backend="aot_eager")
    else:
        graph = torch.export.export(reader, (rows[10:],)).module()
    values, index = graph(rows[10:])
    assert values.tolist() == list(range(10, 100)) and index.tolist() == list(range(90))


IDS = [20000001, 20000003]


@pytest.mark.filterwarnings("ignore:the values are whole numbers")
@pytest.mark.parametrize("ids", [IDS, [float(x) for x in IDS], np.array(IDS, dtype=float)], ids=str)
def test_whole_numbers_are_kept_in_float64_and_warned_of_in_float32(ids):
    column = np.array(ids)[:, None].tolist()
    with pytest.warns(UserWarning, match="whole numbers in the values .20000001 becomes 20000000.*float64"):
        ht.ModernHopfield(2).store(torch.eye(2), ids)
    with pytest.warns(UserWarning, match="whole numbers in the patterns.*float64"):
        ht.ModernHopfield(1).store(column)
    memory = ht.ModernHopfield(1, dtype=torch.float64).store(column, ids)
    assert memory.lookup(column).tolist() == IDS and memory(column).flatten().tolist() == IDS


@pytest.mark.parametrize(
    ("patterns", "values", "dtype", "message"),
    [
        ([[0.0], [1]], [257.0, 3], torch.bfloat16, "257 becomes 256.*float32"),
        ([[1.001], [1.002], [2.5]], None, torch.bfloat16, "makes 1 of the patterns equal to others"),
        ([[70000.5], [1]], None, torch.float16, "the patterns overflow torch.float16"),
    ],
)
def test_a_cast_that_does_more_than_round_is_warned_of(patterns, values, dtype, message, device):
    with pytest.warns(UserWarning, match=message):
        ht.ModernHopfield(1, device=device).store(patterns, values).to(dtype)
    if dtype != torch.float16:  # store refuses an overflow outright
        with pytest.warns(UserWarning, match=message.removesuffix(".*float32")):
            ht.ModernHopfield(1, dtype=dtype, device=device).store(patterns, values)


def test_a_cast_of_whole_weights_is_warned_of():
    net = ht.HopfieldNetwork.from_weights([[0, 257], [257, 0]])
    with pytest.warns(UserWarning, match="whole numbers in the weights"):
        net.bfloat16()
    with pytest.warns(UserWarning, match="whole numbers in the biases"):
        net.bias = [1001, 0]


@pytest.mark.filterwarnings("error")
def test_ordinary_rounding_and_true_copies_are_not_warned_of(grey_digits):
    features = torch.randn(300, 16, dtype=torch.float64).repeat(2, 1)
    ht.ModernHopfield(16).store(features, features).bfloat16().float()
    ht.ModernHopfield((28, 28)).store(grey_digits[:50]).half()
    ht.HopfieldNetwork(8, check_capacity=False, max_patterns=600).store(ht.random_patterns(599, 8)).bfloat16()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_probes_get_half_precision_results(dtype, device):
    patterns = ht.random_patterns(3, 16, device=device).to(dtype)
    for own in (dtype, torch.float32):
        options = {"dtype": own, "device": device}
        for readout in ("mean", "ridge"):
            modern = ht.ModernHopfield(16, readout=readout, **options).store(patterns, patterns)
            assert modern.lookup(patterns).dtype == modern.association(patterns).dtype == dtype
        assert ht.BayesianMemory(16, **options).store(patterns).posterior(patterns).dtype == dtype
        assert ht.HopfieldNetwork(16, **options).store(patterns[0]).conditional(patterns).dtype == dtype
    with pytest.warns(UserWarning, match="whole numbers in the values looked up.*the probes"):
        ht.ModernHopfield(16, device=device).store(patterns, [4097.0, 1, 2]).lookup(patterns)


@pytest.mark.parametrize("count", [1, 15, 32])
def test_an_offset_costs_no_precision_in_a_batch_of_any_size(count, device):
    patterns, probes, values = torch.randn(200, 3) + 20, torch.randn(count, 3) + 20, torch.randn(200, 1)
    memory = ht.ModernHopfield(3, beta=5.0, check_capacity=False, device=device).store(patterns, values)
    expected = ht.functional.retrieve(probes.double(), patterns.double(), values.double(), beta=5.0)
    torch.testing.assert_close(memory.lookup(probes).cpu(), expected.float(), atol=2e-5, rtol=0)
