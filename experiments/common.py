"""What the experiment scripts share: their arguments, and where their results go."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import torch
from matplotlib.figure import Figure

from hoptorch import cli
from hoptorch._checks import usable_device
from hoptorch.capacity.config import Data
from hoptorch.io.config import read_config
from hoptorch.io.text import write_csv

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


def capacity(script: str) -> NoReturn:
    """Run ``hoptorch capacity`` with the script's config, and exit."""
    given = vars(arguments(script))
    flags = [
        f"--{name.replace('_', '-')}={value}" for name, value in given.items() if value and name != "config"
    ]
    sys.exit(cli.main(["capacity", str(given["config"]), *flags]))
