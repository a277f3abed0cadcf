"""Writing so that a failure or a kill leaves the old files whole, and two writers take turns.

A file is written in a hidden folder beside it, ``.hoptorch-KEY.partial``, while its writer holds
``.hoptorch-KEY.lock``. So a partial folder whose lock is free was left by a writer that was killed.
"""

import errno
import hashlib
import itertools
import os
import shutil
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout


@contextmanager
def locked(path: Path, waiting: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Be the only writer of ``path``; a thread may nest this. Calls ``waiting`` if another is at work."""
    target = _real(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "there is no such folder; make it first", str(path.parent))
    require_writable(path)
    lock = _lock(_partial(target))
    with _blaming(path):
        try:
            lock.acquire(blocking=False)
        except Timeout:
            waiting()
            lock.acquire()
    try:
        yield
    finally:
        _release(lock)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A new file, which takes the place of ``path`` once the block has ended and the data are on disk."""
    target = _real(path)
    with locked(path), _blaming(path), _workspace(target) as folder:
        partial = folder / target.name
        partial.touch()
        mode = (target if target.exists() else partial).stat().st_mode
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.chmod(mode)
        partial.replace(target)


@contextmanager
def filling(folder: Path, names: list[str]) -> Iterator[Path]:
    """Somewhere to write files of these ``names``, which all move to ``folder`` once the block has ended."""
    for name in names:
        require_writable(folder / name)
    anchor = folder / ".hoptorch-results"
    with making(folder), _blaming(folder), locked(anchor), _workspace(_real(anchor)) as workspace:
        yield workspace
        for name in names:
            shutil.move(workspace / name, _real(folder / name))


@contextmanager
def making(folder: Path) -> Iterator[None]:
    """Make ``folder`` and those above it, and take away again the ones that a failure leaves empty."""
    missing = list(itertools.takewhile(lambda each: not each.exists(), (folder, *folder.parents)))
    try:
        if folder.exists() and not folder.is_dir():
            raise NotADirectoryError(errno.ENOTDIR, "this is a file, where a folder is needed", str(folder))
        with _blaming(folder):
            folder.mkdir(parents=True, exist_ok=True)
        yield
    except BaseException:
        for each in missing:
            with suppress(OSError):
                each.rmdir()
        raise


def require_writable(path: Path) -> None:
    """Renaming would replace even a read-only file, and root may write to any; both are refused here."""
    if path.is_dir():
        raise IsADirectoryError(errno.EISDIR, "this is a folder; give the name of a file", str(path))
    if not path.exists():
        return
    if not path.is_file():
        raise OSError(errno.EINVAL, "this is not an ordinary file; give another name", str(path))
    if not path.stat().st_mode & (stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH) or not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, "this file is read-only, and is left as it is", str(path))


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Name the user's own path in an error, and not a hidden one."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error


@contextmanager
def _workspace(target: Path) -> Iterator[Path]:
    """The partial folder of a locked ``target``."""
    folder = _partial(target)
    _remove(folder)
    _clear_abandoned(target.parent)
    try:
        folder.mkdir()
        yield folder
    finally:
        _remove(folder)


def _clear_abandoned(folder: Path) -> None:
    for partial in folder.glob(".hoptorch-*.partial"):
        with suppress(OSError):  # its writer is at work, or it is another user's
            lock = _lock(partial)
            if not lock.is_locked:
                lock.acquire(blocking=False)
                _remove(partial)
                _release(lock)


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))  # through a link, and not over it


def _partial(target: Path) -> Path:
    key = hashlib.sha256(os.fsencode(target.name.casefold())).hexdigest()[:16]
    return target.with_name(f".hoptorch-{key}.partial")


def _lock(partial: Path) -> FileLock:
    return FileLock(partial.with_suffix(".lock"), is_singleton=True)


def _release(lock: FileLock) -> None:
    """Unlink the file while it is still held: filelock notices that in whoever waits, and starts again."""
    if lock.lock_counter == 1:
        with suppress(OSError):
            os.unlink(lock.lock_file)
    lock.release()


def _remove(partial: Path) -> None:
    if partial.is_dir() and not partial.is_symlink():
        shutil.rmtree(partial, ignore_errors=True)
    else:
        with suppress(OSError):
            partial.unlink()
