"""Telling the user what is happening: warnings, suggestions, progress bars and version numbers."""

import contextlib
import platform
import sys
import types
import warnings
from dataclasses import dataclass
from importlib import metadata
from typing import Any

_LIBRARIES = (__name__.partition(".")[0], "torch", "contextlib")


class CapacityWarning(UserWarning):
    """A good share of the stored patterns would not be recalled."""


class ConvergenceWarning(UserWarning):
    """An iterative rule or fit stopped before it had converged."""


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the user's own line, however deep in hoptorch or torch it arose."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


# A suggestion is worded differently for Python (rule='ridge') and for the command line (--rule ridge). So the
# parts that differ are kept as data. ``str`` gives their Python wording, and cli/messages.py the other.


@dataclass(frozen=True)
class MemoryClass:
    """A kind of memory to use instead, by the name of its class."""

    name: str

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Options:
    """Constructor arguments to set. Numbers are suggested to two significant digits."""

    values: dict[str, str | float]

    def __str__(self) -> str:
        return ", ".join(
            f"{name}={value!r}" if isinstance(value, str) else f"{name}={value:.2g}"
            for name, value in self.values.items()
        )


@dataclass(frozen=True)
class CurrentSetting:
    """A numeric setting that the memory has now."""

    name: str
    value: float

    def __str__(self) -> str:
        return f"{self.name}={self.value:g}"


@dataclass(frozen=True)
class CurrentRule:
    """The learning rule that the memory has now: the name of its class, and its ``repr``."""

    name: str
    full_repr: str

    def __str__(self) -> str:
        return f"the rule {self.full_repr}"


@dataclass(frozen=True)
class SmallerSize:
    """The suggestion to give each pattern fewer units."""

    wording: str = "fewer units"

    def __str__(self) -> str:
        return self.wording


Term = str | MemoryClass | Options | CurrentSetting | CurrentRule | SmallerSize
Phrase = str | tuple[Term, ...]
"""Plain text, or pieces to be joined, such as ``("use ", Options({"rule": "ridge"}))``."""


def terms_of(phrase: Phrase) -> tuple[Term, ...]:
    return (phrase,) if isinstance(phrase, str) else phrase


def in_python(phrase: Phrase) -> str:
    """Word a phrase for a user of the library."""
    return "".join(map(str, terms_of(phrase)))


_NO_PROGRESS_BAR = types.SimpleNamespace(update=lambda count=1: None)


def progress_bar(label: str, total: int, show: bool, *, delay: float = 0.0, unit: str | None = "step") -> Any:
    """A tqdm bar on standard error, which appears only once the work has lasted ``delay`` seconds.

    With no ``unit`` it shows only the share done, and is wiped at the end.
    """
    if not show:
        return contextlib.nullcontext(_NO_PROGRESS_BAR)
    from tqdm import tqdm

    if unit is None:
        layout = "{l_bar}{bar}| {elapsed}<{remaining}"
        # The total is padded because fractional updates can add up to slightly more than it.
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
