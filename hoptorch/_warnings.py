"""hoptorch's warnings."""

import sys
import warnings
from pathlib import Path


class CapacityWarning(UserWarning):
    """A good share of the stored patterns would not be recalled."""


class ConvergenceWarning(UserWarning):
    """An iterative rule or fit stopped before it had converged."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    package, frame, level = Path(__file__).parent, sys._getframe(), 1
    while frame.f_back is not None and Path(frame.f_code.co_filename).is_relative_to(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
