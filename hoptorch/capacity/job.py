"""A capacity run from start to end."""

from pathlib import Path

from tqdm import tqdm

from .._checks import usable_device
from .._patterns import binarize
from . import report
from .config import Config
from .measure import grid, measure, summarise


def run(config: Config, out: Path) -> None:
    device = usable_device(config.device)
    data = config.load()
    digits = binarize(data.images)
    cells = grid(config, len(digits))
    out.mkdir(parents=True, exist_ok=True)
    results = [measure(config, cell, digits, device) for cell in tqdm(cells, "capacity", unit="memory")]
    rows = summarise(config, results)
    report.write(out, config, data.source, device, rows, results)
    print(f"Data: {data.source}. Device: {device}.\n\n{report.table(rows)}\n")
    print(f"Wrote results.csv, capacity.png, digits.png and settings.json to {out}")
