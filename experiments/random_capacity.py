"""Hebb's rule on random patterns: the overlap against the load, compared with theory."""

from dataclasses import dataclass

import numpy as np
import torch
from matplotlib.figure import Figure
from tqdm import tqdm

import common
import hoptorch as ht


@dataclass
class Config:
    sizes: list[int]
    loads: list[float]
    probes: int
    seeds: int
    seed: int = 0


def mean_overlap(size: int, load: float, probes: int, device: torch.device) -> float:
    """Start recall at the stored patterns themselves, and measure how close to them it ends."""
    patterns = ht.random_patterns(max(1, round(load * size)), size, device=device)
    net = ht.HopfieldNetwork(size, max_steps=1000, check_capacity=False, device=device).store(patterns)
    return ht.overlap(net(patterns[:probes]), patterns[:probes]).mean().item()


def experiment(config: Config, device: torch.device) -> tuple[common.Rows, Figure]:
    rows = []
    for size in config.sizes:
        for load in tqdm(config.loads, f"N = {size}"):
            overlaps = [mean_overlap(size, load, config.probes, device) for _ in range(config.seeds)]
            rows.append(
                {
                    "units": size,
                    "load": load,
                    "overlap": np.mean(overlaps),
                    "overlap_std": np.std(overlaps),
                    "theory": ht.theory.overlap(load),
                }
            )
    return rows, draw(rows, config)


def draw(rows: common.Rows, config: Config) -> Figure:
    figure = Figure(figsize=(7, 4), layout="constrained")
    ax = figure.add_subplot(xlabel="load, P / N", ylabel="overlap with the stored pattern")
    for size in config.sizes:
        means = [row["overlap"] for row in rows if row["units"] == size]
        ax.plot(config.loads, means, "o-", markersize=4, label=f"N = {size:,}")

    # In theory, the overlap drops to zero at the critical load and stays there.
    critical = ht.theory.critical_load()
    subcritical = np.linspace(0, critical, 100)
    loads = [*subcritical, critical, max(critical, *config.loads)]
    overlaps = [ht.theory.overlap(load) for load in subcritical] + [0, 0]
    ax.plot(loads, overlaps, "k", label=f"theory, which ends at {critical:.3f}")
    ax.legend()
    return figure


if __name__ == "__main__":
    common.run(__file__, Config, experiment)
