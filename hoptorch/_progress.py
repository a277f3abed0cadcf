"""Progress bars."""

import contextlib
import types
from typing import Any

_SILENT = types.SimpleNamespace(update=lambda count=1: None)


def progress_bar(label: str, total: int, show: bool, *, delay: float = 0.0, unit: str | None = "step") -> Any:
    """A tqdm bar on standard error, which appears only once the work has lasted ``delay`` seconds.

    With no ``unit`` it shows only the share done, and is wiped at the end.
    """
    if not show:
        return contextlib.nullcontext(_SILENT)
    from tqdm import tqdm

    if unit is None:
        layout = "{l_bar}{bar}| {elapsed}<{remaining}"
        return tqdm(desc=label, total=total * (1 + 1e-9), delay=delay, bar_format=layout, leave=False)
    return tqdm(desc=label, total=total, delay=delay, unit=unit)
