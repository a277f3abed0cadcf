"""``hoptorch check``, on small cases."""

import contextlib
import json

import pytest
import torch

import hoptorch as ht
import standin
from hoptorch.cli import main
from hoptorch.cli.check import cases
from hoptorch.cli.check import runner as measure

needs_triton = pytest.mark.skipif(not standin.HAS_TRITON, reason="Triton comes with torch on Linux only")


@pytest.fixture(autouse=True)
def small(monkeypatch):
    monkeypatch.setattr(measure, "_MOST_CALLS", 1)
    monkeypatch.setattr(
        cases, "CASES", [case._replace(units=48, patterns=3, probes=2) for case in cases.CASES]
    )


def check(capsys, *arguments):
    status, printed = main(["check", *arguments]), capsys.readouterr()
    return status, json.loads(printed.out) if "--json" in arguments else printed.out, printed.err


@pytest.mark.parametrize(
    ("device", "backend"),
    [("cpu", "numba"), pytest.param("cuda", "triton", marks=needs_triton), ("mps", "torch")],
)
def test_every_case_passes_on_each_device(device, backend, capsys):
    with getattr(standin, device, contextlib.nullcontext)() as card:
        status, report, _ = check(capsys, "--device", device, "--json")
    assert [(case["status"], case["detail"]) for case in report["cases"]] == [("same", "")] * len(cases.CASES)
    assert (status, report["ok"], report["backend"]) == (0, True, backend)
    assert all(case["seconds"] > 0 and case["naive_seconds"] > 0 for case in report["cases"])
    assert report["versions"]["torch"] == torch.__version__
    if device == "cuda":
        assert {name for name, _ in card.work.calls} >= {"recall", "settle", "sweep"}
        assert report["hardware"]["capability"] == "8.0"


@pytest.mark.parametrize("case", cases.CASES, ids=lambda case: case.name)
def test_the_naive_loop_does_the_same_work(case):
    patterns = ht.random_patterns(4, 150)
    trio, probes = case.prepare(patterns, patterns.device, "torch"), ht.flip(patterns, 0.15)
    torch.testing.assert_close(trio.naive(probes), trio.definition(probes)[0].float())


@needs_triton
def test_a_wrong_kernel_and_a_broken_one_are_named_and_fail_the_run(card, monkeypatch, capsys):
    from hoptorch.dynamics.overlap.triton_backend import TritonOverlaps
    from hoptorch.dynamics.pairwise.triton_backend import TritonPairwise

    def broken(*args):
        raise RuntimeError("PTX assembly\naborted")

    monkeypatch.setattr(cases, "CASES", [case for case in cases.CASES if case.name[0] in "GD"])
    monkeypatch.setattr(TritonPairwise, "sweep", lambda self, states, *rest: -states)
    monkeypatch.setattr(TritonOverlaps, "sweep", broken)
    status, printed, error = check(capsys)
    assert status == 1
    assert error == "hoptorch: error: 2 of 3 cases did not pass on cuda: Gibbs, one sweep; Dense, async\n"
    assert "gpu: stand-in" in printed
    assert "differs from the definition, for 2 of 2 probes" in printed
    assert "failed RuntimeError: PTX assembly aborted" in printed
    assert check(capsys, "--json")[1]["ok"] is False


def test_a_result_that_changes_between_calls_fails():
    def prepare(patterns, device, backend):
        factors = iter(range(1, 9))
        return cases.Trio(lambda x: [x * next(factors)], lambda x: [x], lambda x: x)

    finding = measure.measure(cases.Case("racy", 8, 2, 3, prepare), torch.device("cpu"))
    assert finding[:2] == ("differs", "from one call to the next, for 3 of 3 probes")


def test_a_device_that_is_not_there_is_one_line(capsys):
    status, printed, error = check(capsys, "--device", "cuda:99")
    assert (status, printed, error.count("\n")) == (1, "", 1)
