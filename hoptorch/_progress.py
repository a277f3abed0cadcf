"""Progress bars."""

from typing import Any


def progress_bar(label: str, total: int, show: bool, *, delay: float = 0.0, unit: str = "step") -> Any:
    """A tqdm bar on standard error, which appears only once the work has lasted ``delay`` seconds."""
    from tqdm import tqdm

    return tqdm(desc=label, total=total, disable=not show, delay=delay, unit=unit)
