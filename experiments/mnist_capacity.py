"""Recall of noisy MNIST digits against how many are stored, for every rule; and the README's figure."""

import csv
import json
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import common
from hoptorch import binarize, plot
from hoptorch.capacity.measure import Cell, measure
from hoptorch.capacity.settings import Config
from hoptorch.cli.capacity_report import capacity_of

# The curves that tell the story, and the height at which each is labelled, and on which side.
LABELS = {
    "Hebb": (0.5, "right"),
    "projection": (0.5, "left"),
    "ridge, greedy": (0.25, "left"),
    "ridge, annealed": (0.4, "right"),
    "denoising, annealed": (0.8, "right"),
}
PICTURED = "denoising, annealed"


def headline(out: Path) -> None:
    """From the run in ``out``: those of the labelled curves that it has, under its first noise."""
    record = json.loads((out / "settings.json").read_text(encoding="utf-8"))
    config = Config(**record["settings"])
    with (out / "results.csv").open(encoding="utf-8") as file:
        rows = [
            {**row, "stored": int(row["stored"]), "exact": float(row["exact"])}
            for row in csv.DictReader(file)
            if (row["noise"], float(row["level"])) == config.noises[0] and row["model"] in LABELS
        ]
    figure = Figure(figsize=(11, 3.7), layout="constrained")
    curves, strip = figure.subplots(1, 2, width_ratios=(5, 3))
    plot.capacity(rows, legend=False, ax=curves)
    curves.set(xlabel="digits stored in 784 units", xlim=(1, 6000))
    for line in curves.lines:
        (counts, shares), (height, side) = line.get_data(), LABELS[line.get_label()]
        place = np.interp(-height, np.maximum.accumulate(-shares), np.log(counts))
        offset, align = ((9, 0), "left") if side == "right" else ((-9, 0), "right")
        style = {"color": line.get_color(), "ha": align, "va": "center", "weight": "bold"}
        label = line.get_label().replace(", ", ",\n")
        curves.annotate(label, (np.exp(place), height), offset, textcoords="offset points", **style)
    strip.set_axis_off()
    if count := capacity_of(rows, PICTURED):
        model = [model["name"] for model in config.models].index(PICTURED)
        digits, device = binarize(config.load().images), torch.device(record["device"])
        examples = measure(config, Cell(model, count, 0), digits, device).examples
        strip.set_axis_on()
        plot.comparison(*examples[:, :6], ax=strip).set_title(f"{PICTURED}: {count:,} stored")
    figure.savefig(out / "mnist_capacity.png", dpi=110)
    print(f"Wrote mnist_capacity.png to {out}")


if __name__ == "__main__":
    common.capacity(__file__, headline)
