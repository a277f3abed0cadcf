"""``hoptorch info``. It reads only the file's header, and imports no torch."""

import json
from argparse import Namespace

from ..io.header import MEMORIES, all_names, opened, read_header
from .readers.source import counted, describe, listed

_LISTED = 30


def run(arguments: Namespace) -> None:
    with opened(arguments.memory, "numpy") as file:
        header = read_header(file)
    names = all_names(header.names, header.num_patterns)
    if arguments.json:
        about = {"class": header.kind, "settings": header.settings, "names": names}
        print(json.dumps(about | ({"notes": header.notes} if header.notes else {}), indent=2))
        return
    print(f"{arguments.memory}: {header.kind}")
    for name, value in (header.settings | header.notes).items():
        if name == "shape":
            name, value = "size", describe(value)
        elif name == "rule" and isinstance(value, dict):
            value = ", ".join(str(x) if key == "name" else f"{key} = {x}" for key, x in value.items())
        elif name == "columns" and isinstance(value, list):
            value = listed(value, _LISTED)
        print(f"  {name}: {value}")
    if header.kind in MEMORIES:
        print(f"{counted(len(names), 'pattern')}{': ' if names else ''}{listed(names, _LISTED)}")
