"""Files as people save them give what a clean one gives, or a message."""

import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from PIL import Image

from hoptorch.cli.readers import pictures
from hoptorch.cli.readers.config_file import read_config
from hoptorch.cli.readers.files import find_files, give_titles, read_sources
from hoptorch.cli.readers.source import Reading

INK = np.kron([[1, 1, 1], [1, 0, 0], [1, 1, 0], [1, 0, 0]], np.ones((8, 8))).astype(bool)  # an F, 32 × 24
CLEAN = Image.fromarray(np.where(INK, 0, 255).astype(np.uint8))
ROWS = [[1, 0, 0, 1, 1, 0], [0, 1, 1, 0, 1, 0], [0, 0, 1, 1, 0, 1]]


def read(path, shape=None, **options):
    (source,) = read_sources([path], Reading(shape, **options))
    return source


def levels(source):
    return source.values[0] / source.white


def on_nothing(colour):
    """The drawing in ``colour`` on a transparent background, whose hidden colour is the same."""
    return Image.fromarray(np.dstack([np.full((*INK.shape, 3), colour), INK * 255]).astype(np.uint8))


def turned():
    exif = Image.Exif()
    exif[0x0112] = 6
    return CLEAN.rotate(90, expand=True), {"exif": exif}


DEEP = Image.fromarray(np.where(INK, 9000, 60000).astype(np.uint16))
PICTURES = {
    **{f"a.{suffix}": (CLEAN, {}) for suffix in ("png", "JPG", "bmp", "gif", "pgm", "tiff", "webp")},
    **{f"bits.{suffix}": (CLEAN.convert("1"), {}) for suffix in ("png", "pbm", "bmp", "tif")},
    **{f"deep.{suffix}": (DEEP, {}) for suffix in ("png", "tif")},
    "deep.pgm": (DEEP.convert("I"), {}),
    **{f"cmyk.{suffix}": (CLEAN.convert("CMYK"), {}) for suffix in ("jpg", "tif")},
    **{f"turned.{suffix}": turned() for suffix in ("jpg", "png", "tif")},
    "palette.png": (CLEAN.convert("RGB").quantize(2), {}),
    "float.tif": (Image.fromarray((~INK).astype(np.float32)), {}),
    "clear.png": (on_nothing(0), {}),
    "clear.gif": (on_nothing(0), {}),
    "clear grey.png": (on_nothing(0).convert("LA"), {}),
    "misnamed.jpg": (CLEAN, {"format": "PNG"}),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", PICTURES)
def test_pictures(name, tmp_path):
    image, options = PICTURES[name]
    image.save(tmp_path / name, **options)
    assert np.array_equal(levels(read(tmp_path / name)) > 0.5, ~INK)
    assert np.array_equal(levels(read(tmp_path / name, color=True)) > 0.5, [~INK] * 3)


def test_a_white_drawing_on_nothing_is_not_lost(tmp_path):
    on_nothing(255).save(tmp_path / "a.png")
    assert np.array_equal(levels(read(tmp_path / "a.png")), INK)


def test_a_folder_with_clutter_and_mixed_sizes(tmp_path):
    for name in (".DS_Store", "Thumbs.db", "._a.png", "notes.txt"):
        (tmp_path / name).write_text("clutter")
    for name, zoom in (("a.png", 3), ("B.PNG", 1), ("c.bmp", 1)):
        CLEAN.resize((24 * zoom, 32 * zoom), Image.Resampling.NEAREST).save(tmp_path / name)
    with pytest.warns(UserWarning) as caught:
        sources = read_sources(find_files([tmp_path]), Reading())
    assert [str(warning.message)[-21:] for warning in caught] == [
        "leaving out notes.txt",
        "2; choose with --size",
    ]
    assert [source.names for source in sources] == [["a.png"], ["B.PNG"], ["c.bmp"]]
    assert all(np.array_equal(levels(source), ~INK) for source in sources)


def test_broken_and_huge_pictures(tmp_path, monkeypatch):
    path = tmp_path / "a.png"
    CLEAN.save(path)
    whole = path.read_bytes()
    for data, message in (
        (whole[:60], "cannot be read"),
        (b"<html>", "not a picture"),
        (b"P4 20000 9000 ", "limit"),
    ):
        path.write_bytes(data)
        with pytest.raises(ValueError, match=message):
            read(path)
    path.write_bytes(whole)
    with pytest.raises(ValueError, match="over the limit"):
        read(path, (5000, 5000))
    monkeypatch.setattr(pictures, "MAX_PIXELS", 700)
    with pytest.raises(ValueError, match="more than 700 pixels"):
        read(path)


@pytest.mark.parametrize(
    "array",
    [
        np.array(ROWS, bool),
        np.array(ROWS, np.uint8),
        np.array(ROWS, ">f8") * 255,
        np.asfortranarray(ROWS) * 2 - 1,
        np.array(ROWS)[:, None],
    ],
)
def test_arrays(array, tmp_path):
    np.save(tmp_path / "a.npy", array)
    np.savez_compressed(tmp_path / "a.npz", images=array, labels=[1, 2, 3])
    assert read(tmp_path / "a.npy").values.tolist() == array.reshape(3, 6).tolist()
    with pytest.warns(UserWarning, match="leaving out labels"):
        assert read(tmp_path / "a.npz", (2, 3)).values.tolist() == array.reshape(3, 2, 3).tolist()


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([{}]), "objects"),
        (np.array(["a"]), "not patterns"),
        (np.zeros((20, 20, 3)), "colour"),
        (np.array([np.nan, 1]), "nan"),
    ],
)
def test_bad_arrays(array, message, tmp_path):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "a.npy")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_saved_on_windows(encoding, tmp_path):
    from hoptorch.capacity.settings import Config

    (tmp_path / "a.toml").write_bytes("probes = 7\r\ndata_dir = 'C:\\Données'\r\n".encode(encoding))
    assert read_config(tmp_path / "a.toml", Config) == Config(probes=7, data_dir="C:\\Données")


@pytest.mark.parametrize("array", [np.zeros((20, 30, 3)), np.zeros((2, 20, 30, 3)), np.zeros((2, 3, 20, 30))])
def test_colour_arrays_become_channels_first(array, tmp_path):
    np.moveaxis(array, array.shape.index(3), 0)[1] = 1
    np.save(tmp_path / "a.npy", array)
    values = read(tmp_path / "a.npy", color=True).values
    assert values.shape[1:] == (3, 20, 30)
    assert values.mean((0, 2, 3)).tolist() == [0, 1, 0]


def test_matlab_files(tmp_path):
    path, grids = tmp_path / "a.mat", np.random.default_rng(0).integers(2, size=(3, 5, 5))
    columns = grids.reshape(3, 25).T
    for held, shape in [
        ({"X": columns.T, "y": [1, 2, 3], "about": "letters"}, None),
        ({"X": scipy.sparse.csc_matrix(columns.T), "ids": [1, 2, 3]}, None),
        ({"X": np.moveaxis(grids, 0, -1), "n": 3}, None),
        ({"X": columns, "n": 3}, (5, 5)),
    ]:
        scipy.io.savemat(path, held)
        with pytest.warns(UserWarning, match="leaving out"):
            assert read(path, shape).values.tolist() == grids.tolist()
    scipy.io.savemat(path, {"X": columns})
    with pytest.raises(ValueError, match="--size 3 for rows, or --size 5x5 for columns"):
        read(path)
    for data, message in [
        (b"MATLAB 7.3".ljust(124) + b"\0\2IM" + bytes(400), "-v7"),
        (b"1 2 3", "a MATLAB file"),
    ]:
        path.write_bytes(data)
        with pytest.raises(ValueError, match=message):
            read(path)


def test_json_files(tmp_path):
    path, grids = tmp_path / "a.json", np.random.default_rng(0).integers(2, size=(3, 5, 5)).tolist()
    path.write_text(json.dumps(grids))
    assert read(path).values.tolist() == grids
    path.write_text(json.dumps(dict(zip("XYZ", grids, strict=True))))
    sources = read_sources([path], Reading())
    assert [(*s.names, *s.values.tolist()) for s in sources] == [
        (f"a.json:{name}", grid) for name, grid in zip("XYZ", grids, strict=True)
    ]
    for text, message in [
        ('{"epochs": 3}', "holds no patterns"),
        ("[[1, 0], [1]]", "evenly"),
        ("[1,", "not valid"),
        ('{"A": [1, 0], "B": [null, 1]}', r"\[B\] has rows"),
    ]:
        path.write_text(text)
        with pytest.raises(ValueError, match=message):
            read(path)


def test_a_file_of_another_name_is_told_by_its_contents(tmp_path):
    CLEAN.save(tmp_path / "scan", "PNG")
    (tmp_path / "a.data").write_text("1,0,1\n0,0,1\n")
    assert read(tmp_path / "scan").kind == "picture"
    assert read(tmp_path / "a.data").values.tolist() == [[1, 0, 1], [0, 0, 1]]
    for name, message in [
        ("a.xlsx", "export it as CSV"),
        ("a.heic", "as PNG or JPEG"),
        ("a.bin", "not a picture, an"),
    ]:
        (tmp_path / name).write_bytes(b"PK\3\4\0\0")
        with pytest.raises(ValueError, match=message):
            read(tmp_path / name)


def test_files_of_one_name_are_told_apart(tmp_path):
    paths = [tmp_path / name for name in ("a/x/1.png", "b/x/1.png", "b/y/1.png", "b/y/2.png", "b/y/3.png")]
    for path in paths:
        path.parent.mkdir(parents=True, exist_ok=True)
        CLEAN.save(path)
    sources = read_sources([*paths, paths[0]], Reading())
    give_titles(sources, ["3.png"])
    assert [s.title for s in sources] == [
        "a/x/1.png",
        "b/x/1.png",
        "y/1.png",
        "2.png",
        "y/3.png",
        "a/x/1.png (2)",
    ]
