"""Progress bars."""

import contextlib
import types
from typing import Any

_SILENT = types.SimpleNamespace(update=lambda count=1: None)


def progress_bar(label: str, total: int, show: bool, *, delay: float = 0.0, unit: str = "step") -> Any:
    """A tqdm bar on standard error, which appears only once the work has lasted ``delay`` seconds."""
    if not show:
        return contextlib.nullcontext(_SILENT)
    from tqdm import tqdm

    return tqdm(desc=label, total=total, delay=delay, unit=unit)
