"""The benchmark runs, shrunk, and compares only what is equally good. Nothing here is timed."""

import csv
import itertools
from types import SimpleNamespace

import pytest
import speed
import torch
from speed_cases import Cases


@pytest.mark.filterwarnings("ignore::hoptorch.CapacityWarning")
def test_the_cases_run(tmp_path, device):
    flags = ["--shrink", "8", "--seconds", "0", "--device", str(device), "--out", str(tmp_path), "--cases"]
    assert speed.main([*flags, "hebb", "sync", "attention"]) == 0
    assert speed.main([*flags, "bayesian", "modern", "dense", "graded", "annealing", "--shrink", "16"]) == 0
    with (tmp_path / "results.csv").open() as file:
        assert min(float(row["quality"]) for row in csv.DictReader(file) if "anneal" not in row["case"]) > 0.9


def test_a_rival_that_does_worse_stops_the_run(device):
    case = Cases(device, 8).sync()
    case.rivals["idle"] = lambda: torch.clone
    with pytest.raises(ValueError, match="not equally good"):
        speed.measure(case, device, 0)


@pytest.mark.parametrize("calls_in_torch", [0, 1, 2, 4])
def test_a_call_that_compiles_is_not_taken_for_the_speed(monkeypatch, calls_in_torch):
    durations, elapsed = itertools.chain([0.5] * calls_in_torch, [8], itertools.repeat(0.125)), []
    monkeypatch.setattr(speed, "time", SimpleNamespace(perf_counter=lambda: sum(elapsed)))
    _, seconds, _ = speed.timed(lambda: elapsed.append(next(durations)), torch.device("cpu"), 3)
    assert seconds == 0.125
