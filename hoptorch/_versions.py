"""Which releases a result was made with."""

import platform
from importlib import metadata

from . import __version__


def versions_of(*packages: str) -> dict[str, str | None]:
    """Those of hoptorch, of Python and of the ``packages``; None for one that is not installed."""
    found: dict[str, str | None] = {"hoptorch": __version__, "python": platform.python_version()}
    for package in packages:
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            found[package] = None
    return found
