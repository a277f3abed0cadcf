"""``hoptorch capacity``."""

import dataclasses
from argparse import Namespace
from pathlib import Path

from ..capacity import job
from ..capacity.config import Config
from ..io.config import read_config


def run(arguments: Namespace) -> None:
    config = read_config(arguments.config, Config) if arguments.config else Config()
    flags = {name: getattr(arguments, name) for name in ("device", "seed")}
    config = dataclasses.replace(
        config, **{name: value for name, value in flags.items() if value is not None}
    )
    config.use_folder(arguments.data_dir)
    job.run(
        config, arguments.out or Path("results", arguments.config.stem if arguments.config else "capacity")
    )
