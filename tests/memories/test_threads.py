"""Storing and reading from several threads at once."""

import copy
import multiprocessing
import pickle
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import hoptorch as ht


@pytest.fixture(autouse=True)
def frequent_switches():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


def run_together(*jobs):
    with ThreadPoolExecutor(len(jobs)) as pool:
        return [future.result(timeout=120) for future in [pool.submit(job) for job in jobs]]


def numbered(start, count):
    """Patterns whose every entry is their value, so that a pattern with the wrong value shows."""
    values = torch.arange(start, start + count).float()
    return values[:, None].repeat(1, 8), values


def is_consistent(memory):
    return torch.equal(memory.patterns[:, 0], memory.values) and bool((memory.values.diff() == 1).all())


@pytest.fixture
def busy_bank():
    """A full rolling bank, which another thread keeps writing to."""
    memory = ht.ModernHopfield(8, max_patterns=64, when_full="oldest").store(*numbered(0, 64))
    stop = threading.Event()

    def write():
        start = 64
        while not stop.is_set():
            memory.store(*numbered(start, 5))
            start += 5

    with ThreadPoolExecutor(1) as pool:
        writer = pool.submit(write)
        yield memory
        stop.set()
        writer.result(timeout=60)


@pytest.mark.parametrize("most", [None, 400])
def test_four_writers_lose_nothing(most):
    memory = ht.ModernHopfield(8, max_patterns=most)
    run_together(
        *(lambda k=k: [memory.store(*numbered(100 * k + i, 1)) for i in range(100)] for k in range(4))
    )
    assert sorted(memory.values.tolist()) == list(range(400))
    assert torch.equal(memory.patterns[:, 0], memory.values)


def test_writers_of_a_network_give_the_weights_of_one_store():
    patterns = ht.random_patterns(80, 32)
    net = ht.HopfieldNetwork(32, max_patterns=80, check_capacity=False)
    run_together(
        *(lambda share=share: [net.store(row)(row) for row in share] for share in patterns.split(20))
    )
    assert torch.equal(net.weight, ht.functional.hebbian(patterns))


def test_a_lookup_sees_each_store_whole_or_not_at_all(busy_bank):
    probes = torch.tensor([[-1.0], [1e7]]).repeat(1, 8)  # nearest to the oldest pattern, and to the newest
    spans = run_together(*[lambda: [busy_bank.lookup(probes).diff().item() for _ in range(100)]] * 2)
    assert spans == [[63] * 100] * 2


def test_readers_run_side_by_side():
    both_inside = threading.Barrier(2, timeout=60)

    class Probe:
        def __array__(self, *args, **options):
            both_inside.wait()
            return torch.ones(8).numpy()

    memory = ht.ModernHopfield(8).store(*numbered(0, 3))
    assert run_together(*[lambda: memory.lookup(Probe()).item()] * 2) == [1, 1]


def test_copies_that_are_made_during_writes_are_whole(busy_bank, tmp_path):
    fresh = ht.ModernHopfield(8)
    for _ in range(15):
        fresh.load_state_dict(busy_bank.state_dict())
        ht.save(busy_bank, tmp_path / "file")
        for each in (
            fresh,
            copy.deepcopy(busy_bank),
            pickle.loads(pickle.dumps(busy_bank)),
            ht.load(tmp_path / "file"),
        ):
            assert is_consistent(each)


@pytest.mark.skipif(sys.platform != "linux", reason="forking a process with threads is safe only on Linux")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_that_is_forked_during_writes_can_use_the_memory(busy_bank):
    def use():
        torch.set_num_threads(1)
        newest = int(busy_bank.values[-1])
        assert is_consistent(busy_bank.store(*numbered(newest + 1, 3)))

    for _ in range(5):
        child = multiprocessing.get_context("fork").Process(target=use, daemon=True)
        child.start()
        child.join(60)
        assert child.exitcode == 0
