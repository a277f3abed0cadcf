"""Large problems stay within their memory, and impossible ones are refused."""

import os
import sys
from pathlib import Path

import pytest
import scale

import hoptorch as ht

linux = pytest.mark.skipif(sys.platform != "linux", reason="reads the peak resident size from /proc")


@linux
def test_large_problems_stay_within_their_memory(python):
    printed = python(
        """
        import scale, torch

        torch.manual_seed(0)
        # Few units and no steps keep the last quick; the whole matrix of scores would still be 2.4 GB.
        for _, size, _ in (*scale.large_images(), *scale.many_probes(1), *scale.many_patterns(32, 0)):
            print(size)
        """,
        PYTHONPATH=os.pathsep.join(map(str, Path(scale.__file__).parents[:2])),
    )
    sizes = list(map(float, printed.split()))
    assert len(sizes) == 6
    assert 0.2 < max(sizes[:2]) < 2
    assert max(sizes[2:]) < 1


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
