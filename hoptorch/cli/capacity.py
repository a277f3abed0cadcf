"""``hoptorch capacity``."""

import dataclasses
import os
from argparse import Namespace
from pathlib import Path

import torch
from tqdm import tqdm

from .._utils.validation import usable_device
from ..capacity.measure import Measured, grid, measure, summarise
from ..capacity.settings import Config
from ..datasets import Digits
from ..distributed import gather
from ..patterns import binarize
from . import capacity_report as report
from .readers.config_file import read_config


def run(arguments: Namespace) -> None:
    config = read_config(arguments.config, Config) if arguments.config else Config()
    flags = {name: getattr(arguments, name) for name in ("device", "seed")}
    config = dataclasses.replace(
        config, **{name: value for name, value in flags.items() if value is not None}
    )
    config.use_folder(arguments.data_dir)
    run_experiment(
        config, arguments.out or Path("results", arguments.config.stem if arguments.config else "capacity")
    )


def run_experiment(config: Config, out: Path) -> None:
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "RANK" not in os.environ:
        device, data = usable_device(config.device), config.load()
        _report(config, out, data, device, _measure(config, out, data, device))
        return
    from .. import distributed

    with distributed.process_group(config.device) as device:
        rank, ranks = torch.distributed.get_rank(), torch.distributed.get_world_size()
        gather(lambda: rank == 0 and config.load().source)  # only one rank may download
        data = config.load()
        shares = gather(lambda: _measure(config, out, data, device, rank, ranks))
    if rank == 0:
        _report(config, out, data, device, [result for share in shares for result in share])


def _measure(
    config: Config, out: Path, data: Digits, device: torch.device, rank: int = 0, ranks: int = 1
) -> list[Measured]:
    digits = binarize(data.images)
    cells = grid(config, len(digits))[rank::ranks]
    out.mkdir(parents=True, exist_ok=True)  # now, so that a bad folder does not waste the run
    with tqdm(cells, "capacity", unit="memory", disable=rank > 0) as bar:  # closed before any error is said
        return [measure(config, cell, digits, device) for cell in bar]


def _report(config: Config, out: Path, data: Digits, device: torch.device, results: list[Measured]) -> None:
    rows = summarise(config, results)
    report.write(out, config, data.source, device, rows, results)
    print(f"Data: {data.source}. Device: {device}.\n\n{report.table(rows)}\n")
    print(f"Wrote results.csv, capacity.png, digits.png and settings.json to {out}")
