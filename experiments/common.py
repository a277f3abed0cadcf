"""What the experiment scripts share: their arguments, and where their results go."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

from hoptorch import cli
from hoptorch._checks import usable_device
from hoptorch.capacity.config import Data
from hoptorch.io.config import read_config
from hoptorch.io.text import write_csv

CONFIGS = Path(__file__).parents[1] / "configs"
Rows = list[dict[str, Any]]


def arguments(script: str, argv: list[str] | None) -> argparse.Namespace:
    name = Path(script).stem
    parser = argparse.ArgumentParser(description=f"The {name} experiment; see docs/experiments.md.")
    parser.add_argument("config", nargs="?", type=Path, default=CONFIGS / f"{name}.toml")
    parser.add_argument("--out", type=Path, default=Path("results", name))
    parser.add_argument("--device", help="default: CUDA where there is one")
    parser.add_argument("--data-dir", help="a local copy of the data")
    return parser.parse_args(argv)


def run(
    script: str, schema: type, experiment: Callable[..., tuple[Rows, Figure]], argv: list[str] | None
) -> int:
    """Call ``experiment(config, device)``, seeded, and write its rows and its figure."""
    given = arguments(script, argv)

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

    return cli.guarded(work)


def capacity(script: str, argv: list[str] | None = None) -> int:
    """Run ``hoptorch capacity`` with the script's config."""
    given = vars(arguments(script, argv))
    flags = [
        f"--{name.replace('_', '-')}={value}" for name, value in given.items() if value and name != "config"
    ]
    return cli.main(["capacity", str(given["config"]), *flags])
