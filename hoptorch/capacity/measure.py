"""Storing digits, spoiling them, and counting what comes back."""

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

_SHOWN = 10


class Cell(NamedTuple):
    """One memory to fill: a model, a number of digits, and one draw of them."""

    model: int
    stored: int
    draw: int


@dataclass
class Measured:
    """A cell's figures under each noise, and a few (stored, probe, recalled) digits under the first."""

    cell: Cell
    figures: list[dict[str, float]]
    examples: Tensor


def grid(config: Config, available: int) -> list[Cell]:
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


def measure(config: Config, cell: Cell, digits: Tensor, device: torch.device) -> Measured:
    """Every model meets the same digits and probes, whatever the device and the rest of the grid."""
    chosen = torch.randperm(len(digits), generator=_generator(config.seed, cell.draw))[: cell.stored]
    patterns = digits[chosen].to(device)
    memory = build_model(config.models[cell.model], patterns.shape[1:], device)
    memory.check_capacity = False  # going past capacity is the point
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        memory.store(patterns)
    stable = memory.recall(patterns, max_steps=0).converged
    targets = patterns[torch.arange(config.probes, device=device) % cell.stored]
    figures, examples = [], []
    for noise, level in config.noises:
        generator = _generator(config.seed, cell.draw, cell.stored)
        if noise == "flip":
            probes, known = flip(targets, level, generator=generator), None
        else:
            probes, known = occlude(targets, noise, level, generator=generator)
        recalled = memory.recall(probes, known=known, generator=generator).state > 0
        overlaps, kinds = overlap(recalled, targets), identify(recalled, patterns).kind
        figures.append(
            {
                "exact": _mean(overlaps == 1),
                "overlap": _mean(overlaps),
                "stable": _mean(stable),
                **{f"ends_{kind}": float((kinds == kind).mean()) for kind in KINDS},
            }
        )
        examples.append(torch.stack([targets[:_SHOWN], probes[:_SHOWN], recalled[:_SHOWN] * 2.0 - 1]).cpu())
    return Measured(cell, figures, examples[0])


def summarise(config: Config, results: list[Measured]) -> list[dict[str, Any]]:
    """A row for each model, noise and count: the mean and the standard deviation over the draws."""
    draws = defaultdict(list)
    for result in sorted(results, key=lambda result: result.cell):
        for noise, figures in enumerate(result.figures):
            draws[result.cell.model, noise, result.cell.stored].append(figures)
    rows = []
    for (model, noise, stored), group in sorted(draws.items()):
        kind, level = config.noises[noise]
        row = {"model": str(config.models[model]["name"]), "noise": kind, "level": level, "stored": stored}
        for name in group[0]:
            values = [figures[name] for figures in group]
            row[name] = statistics.fmean(values)
            if not name.startswith("ends_"):
                row[f"{name}_std"] = statistics.stdev(values) if len(values) > 1 else 0.0
        rows.append(row)
    return rows


def _mean(values: Tensor) -> float:
    return float(values.cpu().double().mean())


def _generator(*key: int) -> torch.Generator:
    return torch.Generator().manual_seed(int(np.random.SeedSequence(key).generate_state(1)[0]))
