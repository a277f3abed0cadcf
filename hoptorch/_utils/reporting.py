"""Telling the user what is happening: warnings, progress bars and version numbers."""

import contextlib
import platform
import sys
import types
import warnings
from importlib import metadata
from pathlib import Path
from typing import Any


class CapacityWarning(UserWarning):
    """A good share of the stored patterns would not be recalled."""


class ConvergenceWarning(UserWarning):
    """An iterative rule or fit stopped before it had converged."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    package, frame, level = Path(__file__).parents[1], sys._getframe(), 1
    while frame.f_back is not None and Path(frame.f_code.co_filename).is_relative_to(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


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


def versions_of(*packages: str) -> dict[str, str | None]:
    """The versions of Python and of the ``packages``; None for one that is not installed."""
    found: dict[str, str | None] = {"python": platform.python_version()}
    for package in packages:
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            found[package] = None
    return found
