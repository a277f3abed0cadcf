"""Hebb's rule on random patterns: the overlap against the load, over the theory's curve."""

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
    """Recall starts at the stored patterns themselves."""
    patterns = ht.random_patterns(max(1, round(load * size)), size, device=device)
    net = ht.HopfieldNetwork(size, max_steps=1000, check_capacity=False, device=device).store(patterns)
    return ht.overlap(net(patterns[:probes]), patterns[:probes]).mean().item()


def experiment(config: Config, device: torch.device) -> tuple[common.Rows, Figure]:
    figure, rows = Figure(figsize=(7, 4), layout="constrained"), []
    ax = figure.add_subplot(xlabel="load, P / N", ylabel="overlap with the stored pattern")
    for size in config.sizes:
        for load in tqdm(config.loads, f"N = {size}"):
            draws = [mean_overlap(size, load, config.probes, device) for _ in range(config.seeds)]
            figures = {
                "overlap": np.mean(draws),
                "overlap_std": np.std(draws),
                "theory": ht.theory.overlap(load),
            }
            rows.append({"units": size, "load": load, **figures})
        means = [row["overlap"] for row in rows if row["units"] == size]
        ax.plot(config.loads, means, "o-", markersize=4, label=f"N = {size:,}")
    edge = ht.theory.critical_load()
    held = np.linspace(0, edge, 100)
    curve = [*map(ht.theory.overlap, held), 0, 0]
    ax.plot([*held, edge, max(edge, *config.loads)], curve, "k", label=f"theory, which ends at {edge:.3f}")
    ax.legend()
    return rows, figure


if __name__ == "__main__":
    common.run(__file__, Config, experiment)
