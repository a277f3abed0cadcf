"""Grey digits with the lower half hidden, against the stored count, for each similarity and separation."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import torch
from matplotlib.figure import Figure
from tqdm import tqdm

import common
import hoptorch as ht


@dataclass(kw_only=True)
class Config(common.Data):
    counts: list[int]
    similarities: list[str]
    separations: list[str]
    probes: int
    seeds: int
    error: float
    seed: int = 0


def share_recalled(config: Config, patterns: torch.Tensor, similarity: str, separation: str) -> float:
    memory = ht.ModernHopfield((28, 28), similarity=similarity, separation=separation, device=patterns.device)
    targets = patterns[: config.probes]
    recalled = memory.store(patterns)(*ht.occlude(targets, "bottom"))
    return ((recalled - targets).abs().amax((1, 2)) <= config.error).float().mean().item()


def experiment(config: Config, device: torch.device) -> tuple[common.Rows, Figure]:
    images = config.load().images.to(device) / 255
    if max(config.counts) > len(images):
        raise ValueError(f"counts go up to {max(config.counts):,}, but there are only {len(images):,} images")
    draws, rows = [torch.randperm(len(images)) for _ in range(config.seeds)], []
    for similarity, separation, count in tqdm(
        list(product(config.similarities, config.separations, config.counts))
    ):
        shares = [share_recalled(config, images[draw[:count]], similarity, separation) for draw in draws]
        cell = {"similarity": similarity, "separation": separation, "stored": count}
        rows.append({**cell, "recalled": np.mean(shares), "recalled_std": np.std(shares)})

    figure = Figure(figsize=(3 * len(config.separations) + 1, 3.2), layout="constrained")
    for ax, separation in zip(
        figure.subplots(1, len(config.separations), squeeze=False)[0], config.separations, strict=True
    ):
        curves = [{**row, "model": row["similarity"]} for row in rows if row["separation"] == separation]
        ht.plot.capacity(curves, measure="recalled", legend=False, ax=ax).set_title(separation)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return rows, figure


if __name__ == "__main__":
    common.run(__file__, Config, experiment)
