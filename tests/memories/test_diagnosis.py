import warnings

import pytest
import torch

import hoptorch as ht
import reference
from hoptorch.memories import hopfield

pytestmark = pytest.mark.filterwarnings("error")


def test_a_diagnosis_matches_the_plain_loops(device):
    x = ht.random_patterns(9, 40)
    net = ht.HopfieldNetwork(40, rule=ht.rules.Hebbian("neurons"), check_capacity=False, device=device)
    report, w = net.store(x).diagnose(), reference.hebb(x.tolist())
    margins = [[s[i] * reference.field(w, [0] * 40, s, i) / 40 for i in range(40)] for s in x.tolist()]
    assert report.margins.tolist() == pytest.approx([min(row) for row in margins])
    assert report.stable.tolist() == [min(row) >= 0 for row in margins]
    assert report.unstable_units.tolist() == [sum(m < 0 for m in row) for row in margins]
    pairs = [abs(x[i] @ x[j]).item() / 40 for i in range(9) for j in range(i)]
    assert (report.load, report.correlation) == pytest.approx((9 / 40, sum(pairs) / len(pairs)))
    assert 0 < report.stable.sum() < 9
    assert f"{report.stable.sum()} of 9" in str(report)


def test_digits_under_hebb_get_one_warning_whose_cure_works(digits):
    net = ht.HopfieldNetwork((28, 28), device=digits.device)
    with pytest.warns(ht.CapacityWarning, match="correlated.*rule='ridge', update='greedy'") as caught:
        for digit in digits[:20]:
            net.store(digit)
    assert [warning.filename for warning in caught] == [__file__]
    assert not net.diagnose().stable.any()
    cured = ht.HopfieldNetwork((28, 28), rule="ridge", update="greedy", device=digits.device).store(
        digits[:20]
    )
    assert "nothing needs to change" in str(cured.diagnose())


def test_a_few_wrong_bits_are_no_cause_but_overload_is(device):
    net = ht.HopfieldNetwork(1000, device=device).store(ht.random_patterns(120, 1000))
    assert net.diagnose().stable.float().mean() < 0.5
    with pytest.warns(ht.CapacityWarning, match="load is 0.2 .*0.138"):
        net.store(ht.random_patterns(80, 1000))


def test_stable_patterns_without_a_basin_are_a_cause():
    with pytest.warns(ht.CapacityWarning, match="BayesianMemory"):
        net = ht.HopfieldNetwork(60, rule="projection").store(ht.random_patterns(80, 60))
    assert net.diagnose().stable.all()


def test_sparse_patterns_that_all_become_the_background_are_a_cause():
    with pytest.warns(ht.CapacityWarning):
        ht.HopfieldNetwork(1000).store(torch.rand(10, 1000) < 0.01)


def test_a_warning_raised_as_an_error_stores_nothing(digits):
    net = ht.HopfieldNetwork((28, 28)).store(digits[:2])
    with pytest.raises(ht.CapacityWarning):
        net.store(digits[2:20])
    assert torch.equal(net.weight, ht.HopfieldNetwork((28, 28)).store(digits[:2]).weight)


def test_the_check_is_rare_optional_and_leaves_the_global_generator_alone(monkeypatch, digits):
    x, state = ht.random_patterns(5, 100), torch.get_rng_state()
    ht.HopfieldNetwork(100, order="random").store(x)
    assert torch.equal(torch.get_rng_state(), state)
    with warnings.catch_warnings(record=True) as caught:
        ht.HopfieldNetwork((28, 28), check_capacity=False).store(digits[:20])
    assert not caught
    checks = []
    monkeypatch.setattr(hopfield, "capacity_problem", lambda *args: checks.append(args))
    net = ht.HopfieldNetwork(100)
    for _ in range(1000):
        net.store(x[0])
    assert 0 < len(checks) < 70
