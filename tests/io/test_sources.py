"""Files as people save them give what a clean one gives, or a message."""

import codecs

import numpy as np
import pytest
from PIL import Image

from hoptorch.io import pictures, tables
from hoptorch.io.config import read_config
from hoptorch.io.sources import find_files, read_sources

INK = np.kron([[1, 1, 1], [1, 0, 0], [1, 1, 0], [1, 0, 0]], np.ones((8, 8))).astype(bool)  # an F, 32 × 24
CLEAN = Image.fromarray(np.where(INK, 0, 255).astype(np.uint8))
ROWS = [[1, 0, 0, 1, 1, 0], [0, 1, 1, 0, 1, 0], [0, 0, 1, 1, 0, 1]]


def read(path, shape=None):
    (source,) = read_sources([path], shape)
    return source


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
    **{f"deep.{suffix}": (DEEP, {}) for suffix in ("png", "pgm", "tif")},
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
    assert np.array_equal(read(tmp_path / name).levels[0] > 0.5, ~INK)


def test_a_white_drawing_on_nothing_is_not_lost(tmp_path):
    on_nothing(255).save(tmp_path / "a.png")
    assert np.array_equal(read(tmp_path / "a.png").levels[0], INK)


def test_a_folder_with_clutter_and_mixed_sizes(tmp_path):
    for name in (".DS_Store", "Thumbs.db", "._a.png", "notes.txt"):
        (tmp_path / name).write_text("clutter")
    for name, zoom in (("a.png", 3), ("B.PNG", 1), ("c.bmp", 1)):
        CLEAN.resize((24 * zoom, 32 * zoom), Image.Resampling.NEAREST).save(tmp_path / name)
    with pytest.warns(UserWarning) as caught:
        sources = read_sources(find_files([tmp_path]), None)
    assert [str(warning.message)[-21:] for warning in caught] == [
        "leaving out notes.txt",
        "2; choose with --size",
    ]
    assert [source.names for source in sources] == [["a.png"], ["B.PNG"], ["c.bmp"]]
    assert all(np.array_equal(source.levels[0], ~INK) for source in sources)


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


def table(delimiter=",", levels=("0", "1"), before="", after="", end="\n"):
    return "".join(before + delimiter.join(levels[bit] for bit in row) + after + end for row in ROWS)


TABLES = {
    "plain": table(),
    "signs": table(levels=("-1", "+1")),
    "typeset minus": table(levels=("\u22121", "1")),
    "grey": table(levels=("0", "255")),
    "words": table(levels=("FALSE", "TRUE")),
    "quoted": table(levels=('"0"', '"1"')),
    "semicolons": table(";", ("0,0", "1,0")),
    "hint": "sep=;\n" + table(";"),
    "tabs": table("\t"),
    "spaces": table("  ", before=" "),
    "savetxt": "# made by numpy\n" + table(" ", ("0.0e+00", "1.0e+00")),
    "bits": table(""),
    "windows": table(end="\r\n"),
    "old mac": table(end="\r"),
    "blank rows": "\n" + table(end="\n\n,,,,,\n"),
    "trailing": table(after=","),
    "title": "My patterns, 2024; final\n\na,b,c,d,e,f\n" + table(),
    "kaggle": "label,p0,p1,p2,p3,p4,p5\n" + table(levels=("0", "255"), before="1,"),
    "label last": "p0,p1,p2,p3,p4,p5,Class\n" + table(after=",0"),
    "pandas": ",0,1,2,3,4,5\n" + table(before="0,"),
    "numbered": "0,1,2,3,4,5\n" + table(),
    "names": table(before='"a, b",'),
    "bom": codecs.BOM_UTF8 + table().encode(),
    "utf-16": table("\t", end="\r\n").encode("utf-16"),
    "utf-16 unmarked": table().encode("utf-16-be"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", TABLES)
def test_tables(name, tmp_path):
    data = TABLES[name]
    (tmp_path / "a.CSV").write_bytes(data if isinstance(data, bytes) else data.encode())
    assert read(tmp_path / "a.CSV").levels.tolist() == ROWS


@pytest.mark.parametrize("first", [True, False])
def test_digits_with_labels_and_no_header(first, tmp_path, grey_digits):
    pixels, labels = grey_digits[:3].flatten(1).numpy(), np.array([[7], [0], [3]])
    np.savetxt(tmp_path / "a.csv", np.hstack([labels, pixels] if first else [pixels, labels]), "%d", ",")
    with pytest.warns(UserWarning, match="for labels"):
        source = read(tmp_path / "a.csv")
    np.testing.assert_allclose(source.levels * 255, grey_digits[:3], atol=1e-4)
    assert source.names[2] == "a.csv:3 (3)"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows of numbers"),
        (table() + "1,0\n", "line 4: 2 values, but line 1 has 6"),
        ("1,0,O,1,1,0\n" + table(), "line 1: column 3"),
        (table() + "1,,0,1,1,0\n", "line 4: column 2"),
        ("inf,0,0,1,1,0\n" + table(), "line 1: column 1"),
        ("label,a,b,c,d,e,f,g,h\n7,0,9,0,9,0,9,0,\n", "9 columns in its header, but 8 values"),
        (table() + "1,nan,0,1,1,0\n", "line 4: column 2"),
        ("1,0,-1,1\n", "0 among ±1"),
        ("0,700,20\n", "0 to 700"),
    ],
)
def test_bad_tables(text, message, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "a.csv")


def test_a_table_past_the_limit_is_not_read(tmp_path):
    with (tmp_path / "a.csv").open("wb") as file:
        file.truncate(tables.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="over the limit of 500 MB"):
        read(tmp_path / "a.csv")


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
    assert read(tmp_path / "a.npy").levels.tolist() == ROWS
    with pytest.warns(UserWarning, match="leaving out labels"):
        assert read(tmp_path / "a.npz", (2, 3)).levels.reshape(3, 6).tolist() == ROWS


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
    from hoptorch.capacity.config import Config

    (tmp_path / "a.toml").write_bytes("probes = 7\r\ndata_dir = 'C:\\Données'\r\n".encode(encoding))
    assert read_config(tmp_path / "a.toml", Config) == Config(probes=7, data_dir="C:\\Données")
