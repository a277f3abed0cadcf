"""NumPy files. Nothing is unpickled."""

import re
import zipfile
import zlib
from pathlib import Path

import numpy as np

from .._warnings import warn

SUFFIXES = (".npy", ".npz")
MAX_VALUES = 1_000_000_000
_LABELS = re.compile(r"(.*_)?(labels?|targets?|y|names?)(_.*)?", re.I)


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """The arrays of patterns in a file by their names, which is ``""`` for the one of a ``.npy``."""
    path.open("rb").close()
    try:
        arrays = _read_archive(path) if zipfile.is_zipfile(path) else {"": np.load(path, mmap_mode="r")}
    except (ValueError, EOFError, OSError, SyntaxError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        reason = "it is not a NumPy file, or holds pickled objects" if "pickle" in str(error) else error
        raise ValueError(f"{path} cannot be read: {reason}") from None
    for name, array in arrays.items():
        what = f"{path}[{name}]" if name else path
        if array.dtype.kind not in "biuf" or not array.ndim or not array.size:
            raise ValueError(f"{what} holds {array.dtype} of shape {array.shape}, not patterns of numbers")
        if array.size > MAX_VALUES:
            raise ValueError(f"{what} has {array.size:,} values, over the limit of {MAX_VALUES:,}")
    return arrays


def _read_archive(path: Path) -> dict[str, np.ndarray]:
    with np.load(path) as archive:
        if sum(member.file_size for member in archive.zip.infolist()) > 4 * MAX_VALUES:
            raise ValueError(f"it unpacks to more than the limit of {4 * MAX_VALUES / 1e9:g} GB")
        names = [name for name in archive.files if not _LABELS.fullmatch(name)] or archive.files
        arrays = {name: np.asarray(archive[name]) for name in names}
        batches = {name: array for name, array in arrays.items() if array.ndim > 1} or arrays
        if not batches:
            raise ValueError("it holds no arrays")
        if left := [name for name in archive.files if name not in batches]:
            warn(f"{path}: leaving out {', '.join(left)}", UserWarning)
    return batches
