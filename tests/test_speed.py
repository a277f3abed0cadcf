"""The benchmark runs, shrunk, and compares only what is equally good. Nothing here is timed."""

import csv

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
