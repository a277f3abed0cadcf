"""What the commands say on standard error, and the library's advice in the words of the command line."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_FLAGS = [
    (r", update='annealed'", " --update annealed"),
    (r"rule='(\w+)'(, update='greedy')?", r"--rule \1"),
    (r"\bupdate='(\w+)'", r"--update \1"),
    (r"\bBayesianMemory\b", "--memory bayesian"),
    (r"\bDenseMemory\b", "--memory dense"),
    (r"\bModernHopfield\b", "--memory modern"),
    (r"\bHopfieldNetwork\b", "--memory hopfield"),
    (r"\bGradedNetwork\b", "--memory graded"),
    (r"\b(fewer units|smaller patterns)\b", "a smaller --size"),
    (r"Cure: use gain=[^ ]*\.", "Cure: use --memory hopfield."),  # no flag sets the gain
    (r"\bgain=(\S+)", r"a gain of \1"),
    (r"\bthe rule ([A-Z]\w+)\([^)]*\)", r"the \1 rule"),
]


def say(kind: str, message: object) -> None:
    print(f"hoptorch: {kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)


def as_flags(advice: str) -> str:
    """The library names its cures in Python."""
    for python, flag in _FLAGS:
        advice = re.sub(python, flag, advice)
    return advice


@contextmanager
def in_flags() -> Iterator[None]:
    """Reword the warnings of the library calls in the block, and their refusals for want of memory."""
    with warnings.catch_warnings():
        show = warnings.showwarning
        warnings.showwarning = lambda message, *rest: show(as_flags(str(message)), *rest)
        try:
            yield
        except MemoryError as error:
            raise MemoryError(as_flags(str(error))) from error
