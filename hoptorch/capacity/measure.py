"""Storing digits, corrupting them, and counting how many are recalled."""

import statistics
import warnings
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._utils.reporting import ConvergenceWarning
from ..patterns import KINDS, flip, identify, occlude, overlap
from .settings import Config, build_model

_NUM_EXAMPLES = 10


class Cell(NamedTuple):
    """One point of the experiment's grid: a model's index, a number of digits, and a random draw's index."""

    model: int
    stored: int
    draw: int


@dataclass
class CellResult:
    """What was measured for one cell.

    Attributes:
        metrics: the scores under each kind of noise.
        examples: a few stored, probe and recalled digits, stacked in that order, under the first noise.
    """

    cell: Cell
    metrics: list[dict[str, float]]
    examples: Tensor


def grid(config: Config, available: int) -> list[Cell]:
    """Every cell to measure. ``available`` is the number of images in the data set."""
    cells = [
        Cell(index, count, draw)
        for index, model in enumerate(config.models)
        for count in config.counts_for(model)
        for draw in range(config.seeds)
    ]
    most = max(cell.stored for cell in cells)
    if most > available:
        raise ValueError(f"counts go up to {most:,}, but the data have only {available:,} images")
    return cells


def measure(config: Config, cell: Cell, digits: Tensor, device: torch.device) -> CellResult:
    """Fill one memory, and test its recall under each kind of noise.

    The random seeds depend only on the draw and the count. So every model gets the same digits and probes,
    whatever the device and the rest of the grid.
    """
    chosen = torch.randperm(len(digits), generator=_generator(config.seed, cell.draw))[: cell.stored]
    patterns = digits[chosen].to(device)
    memory = build_model(config.models[cell.model], patterns.shape[1:], device)
    memory.check_capacity = False  # going past capacity is the point
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        memory.store(patterns)
    stable = memory.recall(patterns, max_steps=0).converged
    targets = patterns[torch.arange(config.probes, device=device) % cell.stored]
    metrics, examples = [], []
    for noise, level in config.noises:
        generator = _generator(config.seed, cell.draw, cell.stored)
        if noise == "flip":
            probes, known = flip(targets, level, generator=generator), None
        else:
            probes, known = occlude(targets, noise, level, generator=generator)
        recalled = memory.recall(probes, known=known, generator=generator).state > 0
        overlaps, kinds = overlap(recalled, targets), identify(recalled, patterns).kind
        metrics.append(
            {
                "exact": _mean(overlaps == 1),
                "overlap": _mean(overlaps),
                "stable": _mean(stable),
                **{f"ends_{kind}": float((kinds == kind).mean()) for kind in KINDS},
            }
        )
        examples.append(
            torch.stack(
                [targets[:_NUM_EXAMPLES], probes[:_NUM_EXAMPLES], recalled[:_NUM_EXAMPLES] * 2.0 - 1]
            ).cpu()
        )
    return CellResult(cell, metrics, examples[0])


def summarise(config: Config, results: list[CellResult]) -> list[dict[str, Any]]:
    """A row for each model, noise and count: the mean and the standard deviation over the draws."""
    draws = defaultdict(list)
    for result in sorted(results, key=lambda result: result.cell):
        for noise, metrics in enumerate(result.metrics):
            draws[result.cell.model, noise, result.cell.stored].append(metrics)
    rows = []
    for (model, noise, stored), group in sorted(draws.items()):
        kind, level = config.noises[noise]
        row = {"model": str(config.models[model]["name"]), "noise": kind, "level": level, "stored": stored}
        for name in group[0]:
            values = [metrics[name] for metrics in group]
            row[name] = statistics.fmean(values)
            if not name.startswith("ends_"):
                row[f"{name}_std"] = statistics.stdev(values) if len(values) > 1 else 0.0
        rows.append(row)
    return rows


def _mean(values: Tensor) -> float:
    return float(values.cpu().double().mean())


def _generator(*key: int) -> torch.Generator:
    """A generator whose seed is a hash of ``key``."""
    return torch.Generator().manual_seed(int(np.random.SeedSequence(key).generate_state(1)[0]))
