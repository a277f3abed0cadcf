"""Large problems stay within their memory, and impossible ones are refused."""

import sys

import pytest

import hoptorch as ht

linux = pytest.mark.skipif(sys.platform != "linux", reason="reads the peak resident size from /proc")


@linux
def test_large_problems_stay_within_their_memory(python):
    printed = python(
        """
        import re, torch
        import hoptorch as ht

        def gigabytes(name):
            return int(re.search(name + r":\\s+(\\d+)", open("/proc/self/status").read())[1]) * 1024 / 1e9

        def beyond(call):
            before = gigabytes("VmRSS")
            open("/proc/self/clear_refs", "w").write("5")  # starts the peak afresh
            result = call()
            return result, gigabytes("VmHWM") - before - result.nbytes / 1e9

        torch.manual_seed(0)
        patterns = ht.random_patterns(200, (512, 512))
        net, probes = ht.HopfieldNetwork((512, 512)).store(patterns), ht.flip(patterns[:64], 0.1)
        for update in ("sync", "async"):
            assert torch.equal(net.recall(probes, update=update).state, patterns[:64])
        print(gigabytes("VmHWM"))

        patterns = ht.random_patterns(60_000, 784, dtype=torch.int8)
        net = ht.HopfieldNetwork(784).store(patterns[:10])
        probes = ht.flip(patterns[:10], 0.1).repeat(100_000, 1)
        result, extra = beyond(lambda: net(probes))
        assert torch.equal(result[-10:], patterns[:10])
        print(extra)

        # Few units keep these quick; the whole matrix of scores would still be 2.4 GB.
        patterns = patterns[:, :32].clone()
        for kind in (ht.BayesianMemory, ht.ModernHopfield):
            memory = kind(32, max_steps=0).store(patterns)
            print(beyond(lambda: memory.recall(patterns[:10_000]).converged)[1])
        """
    )
    images, *extras = map(float, printed.split())
    assert images < 2
    assert len(extras) == 3
    assert max(extras) < 1


def test_what_cannot_fit_is_refused_with_its_size_and_an_alternative():
    pattern = ht.random_patterns(1, (1000, 1000))
    net = ht.HopfieldNetwork((1000, 1000), rule="ridge")
    with pytest.raises(MemoryError, match=r"Ridge.*needs about [\d,.]+ GB.*rule='hebbian'"):
        net.store(pattern)
    assert net.num_patterns == 0
    net = ht.HopfieldNetwork((1000, 1000), check_capacity=False).store(pattern)
    with pytest.raises(MemoryError, match="1,000,000 × 1,000,000.*GB.*work without it"):
        _ = net.weight
    assert net.energy(pattern).item() == pytest.approx(-(10**12 - 10**6) / 2)
    assert net.state_dict()["weight"].numel() == 0
