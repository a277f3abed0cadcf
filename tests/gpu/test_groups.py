"""Process groups on machines with and without enough GPUs."""

import sys
from unittest import mock

import pytest
import torch
from torch import distributed as dist

import hoptorch as ht
import standin
from helpers import outcomes
from hoptorch.distributed import gather


@pytest.mark.parametrize(
    ("num_gpus", "ranks", "nccl", "indices", "backend"),
    [
        (2, 2, True, [0, 1], "cpu:gloo,cuda:nccl"),
        (1, 2, True, [0, 0], "gloo"),
        (2, 3, True, [0, 1, 0], "gloo"),
        (2, 2, False, [0, 1], "gloo"),
    ],
)
def test_each_rank_gets_a_gpu_that_exists(monkeypatch, num_gpus, ranks, nccl, indices, backend):
    backends_used, devices = [], []
    monkeypatch.setattr(dist, "init_process_group", backends_used.append)
    monkeypatch.setattr(dist, "destroy_process_group", lambda: None)
    for rank in range(ranks):
        for name, value in (("RANK", rank), ("LOCAL_RANK", rank), ("LOCAL_WORLD_SIZE", ranks)):
            monkeypatch.setenv(name, str(value))
        with (
            standin.cuda(num_gpus=num_gpus),
            mock.patch.object(dist, "is_nccl_available", return_value=nccl),  # the stand-in has none
            ht.distributed.process_group() as device,
        ):
            devices.append(device)
    assert (
        devices == [torch.device("cuda", index) for index in indices] and backends_used == [backend] * ranks
    )


@pytest.fixture
def single_rank_group(monkeypatch):
    """A process group of one rank. It is made without ``HashStore``, which Windows does not have."""
    monkeypatch.delattr(dist, "HashStore", raising=False)
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    with ht.distributed.process_group("cpu"):
        yield


@pytest.mark.parametrize("kind", [ht.BayesianMemory, ht.ModernHopfield])
def test_distributed_and_sharded_recall_on_a_gpu_match_the_cpu(single_rank_group, gpu, tf32, kind):
    patterns = ht.random_patterns(30, 50)
    probes = ht.flip(patterns[:9], 0.15)
    options = {"known": torch.arange(50) > 4, "blank": True}
    expected = kind(50).store(patterns).recall(probes, **options)
    memory = ht.distributed.store(kind(50, check_capacity=False, device="cuda"), patterns)
    for recall in (ht.distributed.recall, ht.distributed.recall_sharded):
        result = recall(memory, probes, **options)
        torch.testing.assert_close(result.state.cpu(), expected.state)
        assert [end[1:] for end in outcomes(result)] == [end[1:] for end in outcomes(expected)]
    # A modern memory measures each probe's distance to one pattern in float64, so that ranks can compare.
    assert gpu.work.float64_flops <= (gpu.work.product_flops / 50 if kind is ht.ModernHopfield else 0)


@pytest.mark.parametrize(
    ("backends", "device", "exchanged_on"),
    [
        ("cpu:gloo,cuda:nccl", "cuda", "cuda"),
        ("cpu:gloo,cuda:nccl", "cpu", "cpu"),
        ("cuda:nccl", "cpu", "cuda"),
        ("cpu:gloo,cuda:gloo", "cuda", "cpu"),
    ],
)
def test_recall_exchanges_tensors_where_the_back_end_can(
    single_rank_group, gpu, monkeypatch, backends, device, exchanged_on
):
    def all_gather(outputs, share, group):
        devices.append(share.device.type)
        outputs[0].copy_(share)

    devices, patterns = [], ht.random_patterns(3, 50)
    monkeypatch.setattr(dist, "get_backend_config", lambda group: backends)
    monkeypatch.setattr(dist, "all_gather", all_gather)
    net = ht.HopfieldNetwork(50, update="sync", device=device).store(patterns)
    probes = ht.flip(patterns, 0.1).to(device)
    result = ht.distributed.recall(net, probes)
    assert devices == [exchanged_on] * 4 and result.state.device.type == device
    assert outcomes(result) == outcomes(net.recall(probes))
    if exchanged_on == device:
        alone = gpu.count(lambda: net.recall(probes)).host_syncs
        assert gpu.count(lambda: ht.distributed.recall(net, probes)).host_syncs == alone


def test_a_rank_that_runs_out_of_memory_tells_the_others(single_rank_group):
    def work():
        raise torch.OutOfMemoryError("CUDA out of memory")

    with pytest.raises(torch.OutOfMemoryError) as caught:
        gather(work)
    assert caught.value.__notes__ == ["(on rank 0)"]
