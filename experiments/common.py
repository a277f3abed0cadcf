"""What the experiment scripts share: their arguments, their tables and charts, and where the results go."""

import argparse
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from hoptorch import cli, plot
from hoptorch._utils.validation import usable_device
from hoptorch.capacity.settings import Data
from hoptorch.cli.readers.config_file import read_config
from hoptorch.cli.text import write_csv

CONFIGS = Path(__file__).parents[1] / "configs"
Rows = list[dict[str, Any]]


def arguments(script: str) -> argparse.Namespace:
    name = Path(script).stem
    parser = argparse.ArgumentParser(description=f"The {name} experiment; see docs/experiments.md.")
    parser.add_argument("config", nargs="?", type=Path, default=CONFIGS / f"{name}.toml")
    parser.add_argument("--out", type=Path, default=Path("results", name))
    parser.add_argument("--device", help="default: CUDA where there is one")
    parser.add_argument("--data-dir", help="a local copy of the data")
    return parser.parse_args()


def run(script: str, schema: type, experiment: Callable[..., tuple[Rows, Figure]]) -> NoReturn:
    """Call ``experiment(config, device)``, seeded, write its rows and its figure, and exit."""
    given = arguments(script)

    def work() -> None:
        config = read_config(given.config, schema)
        if isinstance(config, Data):
            config.use_folder(given.data_dir)
        elif given.data_dir:
            config.data_dir = given.data_dir
        given.out.mkdir(parents=True, exist_ok=True)
        torch.manual_seed(config.seed)
        rows, figure = experiment(config, usable_device(given.device))
        write_csv(given.out / "results.csv", rows)
        figure.savefig(given.out / f"{Path(script).stem}.png", dpi=110)
        sys.stdout.write((given.out / "results.csv").read_text(encoding="utf-8"))
        print(f"Wrote results.csv and {Path(script).stem}.png to {given.out}")

    sys.exit(cli.guarded(work))


def capacity(script: str, afterwards: Callable[[Path], None] = lambda out: None) -> NoReturn:
    """Run ``hoptorch capacity`` with the script's config, then call ``afterwards(folder)``, and exit."""
    given = vars(arguments(script))
    flags = [
        f"--{name.replace('_', '-')}={value}" for name, value in given.items() if value and name != "config"
    ]
    status = cli.main(["capacity", str(given["config"]), *flags])
    wrote = not status and os.environ.get("RANK", "0") == "0"
    sys.exit(cli.guarded(lambda: afterwards(given["out"])) if wrote else status)


def accuracy(scores: Tensor, labels: Tensor) -> float:
    return (scores.argmax(1) == labels).float().mean().item()


def over_seeds(runs: Rows, measure: str) -> Rows:
    """The mean and the standard deviation of ``measure`` over the runs that agree in all else."""
    groups: dict[tuple, list[float]] = {}
    for run in runs:
        groups.setdefault(tuple(item for item in run.items() if item[0] != measure), []).append(run[measure])
    return [
        {**dict(cell), measure: np.mean(found), f"{measure}_std": np.std(found)}
        for cell, found in groups.items()
    ]


def bars(ax: Axes, rows: Rows, group: str, series: str, measure: str) -> None:
    """A cluster of bars for each ``group``, in per cent, with a colour for each ``series``."""
    groups, names = (list(dict.fromkeys(row[key] for row in rows)) for key in (group, series))
    width = 0.8 / len(names)
    for place, name in enumerate(names):
        own = [row for row in rows if row[series] == name]
        means, spreads = (100 * np.array([row[key] for row in own]) for key in (measure, f"{measure}_std"))
        drawn = ax.bar(np.arange(len(groups)) + place * width, means, width, yerr=spreads, label=name)
        ax.bar_label(drawn, fmt="%.0f", fontsize=8)
    ax.set_xticks(np.arange(len(groups)) + 0.4 - width / 2, groups, fontsize=9)
    ax.set(ylabel=f"{measure}, %", ylim=(0, 106))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=len(names), frameon=False, fontsize=9)


def labelled_rows(ax: Axes, rows: dict[str, Tensor]) -> None:
    """Equally long rows of pictures, each beside its name."""
    pictures = torch.cat(list(rows.values()))
    bottom, top = plot.patterns(pictures, columns=len(pictures) // len(rows), ax=ax).get_ylim()
    ax.set_yticks(top + (bottom - top) * (np.arange(len(rows)) + 0.5) / len(rows), list(rows))
