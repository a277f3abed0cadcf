"""How much main memory this process may still take, and telling when it has run out. Needs no torch."""

import contextlib
import errno
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil

from .reporting import Phrase, in_python, terms_of

_SURELY_FITS = 1 << 25
_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_EXHAUSTED = re.compile(
    r"out of memory|can(no|')t allocate memory|not enough memory|bad_alloc|ALLOC_FAILED|MemoryError"
    r"|failed to map segment|cannot map zero-fill|can't start new thread",
    re.IGNORECASE,
)


def require_ram(size: float, what: Phrase, alternative: Phrase) -> None:
    """Refuse work that needs ``size`` bytes and cannot fit. Past a container's limit, the kernel kills."""
    if size < _SURELY_FITS:
        return
    free, where = min([(psutil.virtual_memory().available, "on cpu"), *_under_ulimit(), *_in_container()])
    if size > free:
        raise refusal(what, size, free, where, alternative)


def refusal(what: Phrase, size: float, free: float, where: str, alternative: Phrase) -> MemoryError:
    """The error for work that will not fit. Its ``phrase`` attribute lets the command line word it anew."""
    shortage = f" needs about {_amount(size)}, and {_amount(free)} is free {where}; "
    phrase = (*terms_of(what), shortage, *terms_of(alternative))
    error = MemoryError(in_python(phrase))
    error.phrase = phrase  # type: ignore[attr-defined]
    return error


def ran_out(error: BaseException) -> bool:
    """Whether ``error`` is a failed allocation, which torch, CUDA and the loader each report in their way."""
    if isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError":
        return True
    if isinstance(error, OSError) and error.errno is not None:
        return error.errno == errno.ENOMEM
    return not isinstance(error, ValueError) and _EXHAUSTED.search(str(error)) is not None


def _amount(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{max(size, 0) / 1e6:.0f} MB"


def _under_ulimit() -> Iterator[tuple[int, str]]:
    if sys.platform != "linux":  # Windows has no such limits, and macOS does not enforce them
        return
    import resource

    for flag, kind, taken in (("-v", resource.RLIMIT_AS, "vms"), ("-d", resource.RLIMIT_DATA, "data")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            yield limit - getattr(psutil.Process().memory_info(), taken), f"under ulimit {flag}"


def _in_container() -> Iterator[tuple[int, str]]:
    """The room in this process's control group, of version 1 or 2, and in each group above it."""
    try:
        memberships = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, name in memberships:
        if not controllers:
            root, files, prefix = _GROUPS, ("memory.max", "memory.current"), ""
        elif "memory" in controllers.split(","):
            root, files, prefix = (
                _GROUPS / "memory",
                ("memory.limit_in_bytes", "memory.usage_in_bytes"),
                "total_",
            )
        else:
            continue
        group = Path(name.lstrip("/"))
        for folder in (root / each for each in (group, *group.parents)):
            with contextlib.suppress(OSError, ValueError):  # not mounted here, or the limit is "max"
                limit, used = (int((folder / file).read_text()) for file in files)
                yield limit - used + _file_cache(folder, prefix), "under the container's limit"


def _file_cache(group: Path, prefix: str) -> int:
    """Cached files count as used, but the kernel gives them up when asked for more."""
    try:
        counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
    except OSError:
        return 0
    return sum(int(counts.get(f"{prefix}{state}_file", 0)) for state in ("active", "inactive"))
