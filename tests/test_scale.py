"""Large problems stay within their memory, and impossible ones are refused."""

import os
import sys
from pathlib import Path

import pytest
import scale

import hoptorch as ht

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="reads the peak resident size from /proc")


@linux_only
def test_large_problems_stay_within_their_memory(python):
    experiments = Path(scale.__file__).parent
    printed = python(
        """
        import scale, torch

        torch.manual_seed(0)
        rows = [*scale.large_images(), *scale.many_probes(calls=1)]
        # Few units and no steps keep this quick. The whole matrix of scores would still take 2.4 GB.
        rows += scale.many_patterns(units=32, max_steps=0)
        for row in rows:
            print(row.gigabytes)
        """,
        PYTHONPATH=os.pathsep.join([str(experiments), str(experiments.parent)]),
    )
    gigabytes = [float(line) for line in printed.split()]
    assert len(gigabytes) == 6
    whole_process, single_calls = gigabytes[:2], gigabytes[2:]
    assert 0.2 < max(whole_process) < 2
    assert max(single_calls) < 1


def test_memory_error_gives_the_size_and_an_alternative():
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
