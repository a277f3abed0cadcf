"""``hoptorch info``."""

import json
from argparse import Namespace

from ..io import saved, sources
from ..memories.base import Memory
from . import shared

_LISTED = 30


def run(arguments: Namespace) -> None:
    model = saved.load(arguments.memory)
    settings, names = saved.describe(model), shared.names(model) if isinstance(model, Memory) else []
    if arguments.json:
        print(json.dumps({"class": type(model).__name__, "settings": settings, "names": names}, indent=2))
        return
    print(f"{arguments.memory}: {type(model).__name__}")
    for name, value in settings.items():
        if name == "shape":
            name, value = "size", sources.describe(value)
        elif name == "rule":
            value = ", ".join([value.pop("name"), *(f"{key} = {option}" for key, option in value.items())])
        print(f"  {name}: {value}")
    if isinstance(model, Memory):
        listed = ", ".join(names[:_LISTED]) + (", ..." if len(names) > _LISTED else "")
        print(f"{len(names):,} patterns{': ' if names else ''}{listed}")
