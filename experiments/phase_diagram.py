"""The overlap of Gibbs chains with their patterns at each load and temperature, compared with theory."""

from dataclasses import dataclass

import numpy as np
import torch
from matplotlib.figure import Figure
from tqdm import tqdm

import common
import hoptorch as ht


@dataclass
class Config:
    size: int
    loads: list[float]
    temperatures: list[float]
    chains: int
    sweeps: int
    seed: int = 0


def experiment(config: Config, device: torch.device) -> tuple[common.Rows, Figure]:
    rows = []
    for load in tqdm(config.loads, "loads"):
        patterns = ht.random_patterns(max(1, round(load * config.size)), config.size, device=device)
        net = ht.HopfieldNetwork(config.size, rule=ht.rules.Hebbian("neurons"), check_capacity=False)
        net.to(device).store(patterns)
        starts = patterns[torch.arange(config.chains) % len(patterns)]
        for temperature in config.temperatures:
            ends = net.sample(starts, temperature=temperature, sweeps=config.sweeps)
            measured = ht.overlap(ends, starts).mean().item()
            theory = ht.theory.overlap(load, temperature)
            rows.append({"load": load, "temperature": temperature, "overlap": measured, "theory": theory})
    return rows, draw(rows, config)


def draw(rows: common.Rows, config: Config) -> Figure:
    figure = Figure(figsize=(6.5, 4.5), layout="constrained")
    ax = figure.add_subplot(xlabel="load, P / N", ylabel="temperature")
    overlaps = np.reshape([row["overlap"] for row in rows], (len(config.loads), -1)).T
    mesh = ax.pcolormesh(config.loads, config.temperatures, overlaps, shading="nearest", vmin=0, vmax=1)
    figure.colorbar(mesh, label=f"overlap after {config.sweeps} sweeps, N = {config.size:,}")
    temperatures = np.linspace(0, 1, 60)
    critical_loads = [ht.theory.critical_load(temperature) for temperature in temperatures]
    ax.plot(critical_loads, temperatures, "r", label="where recall ends, in theory")
    ax.legend(loc="upper right")
    return figure


if __name__ == "__main__":
    common.run(__file__, Config, experiment)
