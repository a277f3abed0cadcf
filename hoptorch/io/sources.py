"""Users' files and folders as named patterns of one shape, with levels from 0 to 1."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._patterns import value_range
from .._warnings import warn
from . import arrays, pictures, tables
from .text import write_rows

MAX_UNITS = 2048 * 2048
Shape = tuple[int, ...]
SUFFIXES = (*pictures.SUFFIXES, *arrays.SUFFIXES, *tables.SUFFIXES)
_CLUTTER = ("thumbs.db", "desktop.ini", "icon\r")


@dataclass
class Source:
    """The patterns of one file (or one array in it), and the ``low`` and ``high`` level that it used."""

    path: Path
    names: list[str]
    levels: np.ndarray
    low: float = 0
    high: float = 1

    @property
    def suffix(self) -> str:
        """That of a file of the same kind."""
        suffix = self.path.suffix.lower()
        return ".npy" if suffix in arrays.SUFFIXES else ".csv" if suffix in tables.SUFFIXES else ".png"

    def values(self, levels: np.ndarray) -> np.ndarray:
        """``levels`` in the file's own range."""
        return self.low + levels * np.float32(self.high - self.low)

    def write_like(self, path: Path, levels: np.ndarray) -> None:
        """Write other ``levels`` as a file of the same kind and range."""
        values = self.values(levels)
        if self.suffix == ".png":
            pictures.write_picture(path, levels[0])
        elif self.suffix == ".npy":
            np.save(path, values)
        else:
            write_rows(path, values.reshape(len(values), -1))


def find_files(paths: Sequence[Path]) -> list[Path]:
    """Files as given, and for a folder its pictures (or else its arrays and tables) by name."""
    files = []
    for path in paths:
        if not path.is_dir():
            path.stat()
            if not path.is_file():
                raise ValueError(f"{path} is neither a file nor a folder")
            files.append(path)
            continue
        entries = sorted(path.iterdir(), key=lambda entry: (entry.name.casefold(), entry.name))
        entries = [
            e for e in entries if not e.name.startswith((".", "__MACOSX")) and e.name.lower() not in _CLUTTER
        ]
        usable = [entry for entry in entries if entry.suffix.lower() in SUFFIXES and entry.is_file()]
        usable = [entry for entry in usable if entry.suffix.lower() in pictures.SUFFIXES] or usable
        if not usable:
            raise ValueError(f"{path} has no pictures, arrays or tables in it (subfolders are not searched)")
        if left := sorted({entry.name for entry in entries} - {entry.name for entry in usable}):
            warn(f"{path}: leaving out {', '.join(left[:5])}{', ...' if len(left) > 5 else ''}", UserWarning)
        files += usable
    return files


def read_sources(files: Sequence[Path], shape: Shape | None) -> list[Source]:
    """The files' patterns in ``shape``, or else in their commonest one. Pictures are resized to fit."""
    if shape is not None:
        _check_units(shape, "that size")
    sources = []
    for path in files:
        for source in _read(path, shape):
            if shape is None:
                _check_units(source.levels.shape[1:], str(path))
            sources.append(source if shape is None else _fit(source, shape))
    shapes = Counter(source.levels.shape[1:] for source in sources)
    commonest = shapes.most_common(1)[0][0]
    sources = [_fit(source, commonest) for source in sources]
    if len(shapes) > 1:
        warn(f"the sizes differ, so all are made {describe(commonest)}; choose with --size", UserWarning)
    return sources


def describe(shape: Shape) -> str:
    """Width first, as people give the size of a picture."""
    return f"{shape[1]}x{shape[0]}" if len(shape) == 2 else "x".join(map(str, shape))


def _check_units(shape: Shape, what: str) -> None:
    if math.prod(shape) > MAX_UNITS:
        raise ValueError(f"{what} is {describe(shape)}, over the limit of {MAX_UNITS:,} pixels; lower --size")


def _read(path: Path, shape: Shape | None) -> list[Source]:
    suffix = path.suffix.lower()
    if suffix in tables.SUFFIXES:
        values, lines = tables.read_table(path, None if shape is None else math.prod(shape))
        values = _as_batch(path, values, shape)
        names = [f"{path.name}:{line}" for line in lines] if len(values) == len(lines) else [path.name]
        return [_scaled(path, names, values)]
    if suffix in arrays.SUFFIXES:
        batches = {name: _as_batch(path, array, shape) for name, array in arrays.read_arrays(path).items()}
        return [
            _scaled(path, [f"{path.name}:{name}[{i}]" for i in range(len(batch))], batch)
            for name, batch in batches.items()
        ]
    if suffix in (".xls", ".xlsx", ".ods"):
        raise ValueError(f"{path} is a spreadsheet; export it as CSV")
    return [Source(path, [path.name], pictures.read_picture(path)[None])]


def _as_batch(path: Path, values: np.ndarray, shape: Shape | None) -> np.ndarray:
    """The first axis counts the patterns, unless the whole array is one."""
    if values.ndim == 1 or values.shape == shape:
        values = values[None]
    if values.shape[1:] == shape:
        return values
    values = values.reshape(len(values), *([n for n in values.shape[1:] if n > 1] or [1]))
    if values.ndim > 3 or (values.ndim == 3 and values.shape[2] in (3, 4) and min(values.shape[:2]) > 8):
        raise ValueError(
            f"{path} seems to hold colour, with shape {values.shape}; save (count, height, width)"
        )
    side = math.isqrt(values.shape[1])
    if values.ndim == 2 and shape is None and len(values) == values.shape[1] > 4:
        size = describe(values.shape)
        warn(f"{path}: taking each row for a pattern; if it is one picture, pass --size {size}", UserWarning)
    if values.ndim == 2 and shape is None and side**2 == values.shape[1]:
        return values.reshape(-1, side, side)
    return values


def _scaled(path: Path, names: list[str], values: np.ndarray) -> Source:
    ends = float(values.min()), float(values.max())
    try:
        low, high = (0, 65535) if values.dtype.name == "uint16" and ends[1] > 255 else value_range(*ends)
    except ValueError as error:
        raise ValueError(f"{path}: {error}; rescale them") from None
    if low < 0 and (values == 0).any() and (values == values.round()).all():
        raise ValueError(f"{path} has 0 among ±1; give every unit a value, and mark unknown ones with --mask")
    return Source(path, names, (np.asarray(values, np.float32) - low) / (high - low), low, high)


def _fit(source: Source, shape: Shape) -> Source:
    have = source.levels.shape[1:]
    if math.prod(have) == math.prod(shape) and (len(have) == 1 or len(shape) != 2 or have == shape):
        source.levels = source.levels.reshape(-1, *shape)
    elif len(have) == len(shape) == 2:
        source.levels = np.stack([pictures.resize(image, shape) for image in source.levels])
    else:
        raise ValueError(
            f"{source.path} has patterns of {math.prod(have):,} values, but {describe(shape)} "
            f"({math.prod(shape):,}) are needed"
        )
    return source
