"""Letters in text files, as people keep them."""

import numpy as np
import pytest

from hoptorch.cli.readers.files import read_sources
from hoptorch.cli.readers.source import Reading

pytestmark = pytest.mark.filterwarnings("error")
DRAWN = {
    "T": "##### ..#.. ..#.. ..#.. ..#..",
    "L": "#.... #.... #.... #.... #####",
    "X": "#...# .#.#. ..#.. .#.#. #...#",
}
LETTERS = [[[int(cell == "#") for cell in row] for row in drawn.split()] for drawn in DRAWN.values()]


def grid(letter, cells=".#", between="", trim=False):
    rows = (between.join(cells[bit] for bit in row) for row in letter)
    return "".join((row.rstrip() if trim else row) + "\n" for row in rows)


def grids(*style, gap="\n", letters=LETTERS, **options):
    return gap.join(grid(letter, *style, **options) for letter in letters)


@pytest.fixture
def read(tmp_path):
    def read(*texts, shape=None):
        paths = [tmp_path / f"{'abcdef'[i]}.txt" for i in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text, "utf-8")
        sources = read_sources(paths, Reading(shape))
        read.names = [name for source in sources for name in source.names]
        read.notes = "; ".join(sources[0].notes)
        return (np.concatenate([source.values for source in sources]) > 0).astype(int).tolist()

    return read


STYLES = [
    *[
        (cells,)
        for cells in (".#", " *", " #", "OX", "ox", ".X", "-*", "_#", ".O", "□■", " █", ".1", "0#", "01")
    ],
    *[(cells, between) for cells in (".#", "OX", "01", ("-1", "1"), ("-1", "+1")) for between in " ,\t"],
    (("-1", " 1"), ", "),
    (("0.", "1."), " "),
]


@pytest.mark.parametrize("shape", [None, (5, 5)])
@pytest.mark.parametrize("style", STYLES, ids=str)
def test_grids_between_blank_lines_or_one_to_a_file(style, shape, read):
    assert read(grids(*style), shape=shape) == LETTERS
    assert read.names == ["a.txt:1", "a.txt:7", "a.txt:13"]
    assert "3 grids of 5x5" in read.notes
    assert read(*(grid(letter, *style) for letter in LETTERS), shape=shape) == LETTERS
    assert read.names == ["a.txt", "b.txt", "c.txt"]
    assert read(grid(LETTERS[0], *style), shape=shape) == LETTERS[:1]


@pytest.mark.parametrize("style", [(".#",), (" *",), ("OX",), ("01", " "), ("01",)], ids=str)
@pytest.mark.parametrize("caption", ["{}\n", "# {}\n", "\n{}:\n", "\n\n=== {} ===\n"])
def test_captions_name_the_letters(caption, style, read):
    text = "".join(
        caption.format(name) + grid(each, *style) for name, each in zip(DRAWN, LETTERS, strict=True)
    )
    assert read(text) == LETTERS
    assert [name[-3:] for name in read.names] == ["(T)", "(L)", "(X)"]


@pytest.mark.parametrize(
    "text",
    [
        "5 5 3\n\n" + grids() + "\n\n",
        "3 5 5\n" + grids("01", " "),
        grids(" 1"),
        grids("-+"),
        "".join(f'  "{line}",\n' if line else "\n" for line in grids().split("\n")),
        grids(gap="-----\n"),
        grids(" *", gap="-----\n"),
        grids(" *", trim=True),
        grids(" *", gap="     \n"),
        "".join(f"    {line}\n" for line in grids().split("\n")),
        "".join(f"Pattern {i}\n{grid(letter, '01', ' ')}" for i, letter in enumerate(LETTERS)),
        "".join(f"{i}\n{grid(letter, '01', ' ')}" for i, letter in enumerate(LETTERS)),
        "\n\n".join(map(str, np.array(LETTERS))),
    ],
)
def test_other_habits(text, read):
    assert read(text) == LETTERS


def test_captions_may_follow_their_letters(read):
    assert (
        read("".join(f"{grid(letter, '01')} {digit}\n" for digit, letter in enumerate(LETTERS, 7))) == LETTERS
    )
    assert read.names == ["a.txt:1 (7)", "a.txt:7 (8)", "a.txt:13 (9)"]


def test_a_drawn_pattern_on_each_line(read):
    assert read(grid(np.reshape(LETTERS, (3, 25)))) == LETTERS
    patterns = np.random.default_rng(0).integers(2, size=(26, 35))
    with pytest.raises(ValueError, match="one grid, or a pattern on each row"):
        read(grid(patterns))
    assert read(grid(patterns), shape=(7, 5)) == patterns.reshape(26, 7, 5).tolist()


def test_spaces_that_an_editor_trimmed(read):
    thin, equals = [[0, 0, 1, 0, 0]] * 5, [[0] * 5, [1] * 5, [0] * 5, [1] * 5, [0] * 5]
    assert read(grid(thin, " *", trim=True), grid(LETTERS[0], " *")) == [thin, LETTERS[0]]
    assert read(grid(thin, " *", trim=True), shape=(5, 5)) == [thin]
    assert read(grids(" *", " "), shape=(5, 5)) == LETTERS
    letters = [LETTERS[0], equals, LETTERS[1]]
    assert read(grids(" *", letters=letters)) == letters
    with pytest.raises(ValueError, match="--size"):
        read(grids(" *", letters=letters, trim=True))
    for gap in ("\n", ""):
        assert read(grids(" *", letters=letters, trim=True, gap=gap), shape=(5, 5)) == letters
    assert read(grid(equals, " *", trim=True), shape=(5, 5)) == [equals]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (grids(("-1", " 1"), ", ", gap=""), "stacked with no gap.*--size 5x5"),
        (grids("01", gap=""), "stacked with no gap.*--size 5x5"),
        (grids(gap=""), "stacked with no gap.*--size 5x5"),
        (",".join(map(str, np.ravel(LETTERS) * 2 - 1)), "on one line.*--size 5x5"),
        ("\n".join(map(str, np.ravel(LETTERS) * 2 - 1)), "one value on each line.*--size"),
        ("\n\n".join("\n".join(map(str, np.ravel(each))) for each in LETTERS), "one value on each line"),
        (grids(("3", "200"), " "), "blank lines every 5 rows.*--size 5x5"),
    ],
)
def test_what_needs_a_size_says_so(text, message, read):
    with pytest.raises(ValueError, match=message):
        read(text)
    assert read(text.replace("3", "0"), shape=(5, 5)) == LETTERS
    assert len(set(read.names)) == 3


def test_width_comes_first(read):
    tall = [[*letter, [0, 1, 1, 1, 0], [1, 0, 0, 0, 0]] for letter in LETTERS]
    assert read(grids("01", " ", gap="", letters=tall), shape=(7, 5)) == tall
    with pytest.raises(ValueError, match="5 wide and 7 high, but patterns 7 wide and 5 high"):
        read(grids("01", " ", letters=tall), shape=(5, 7))


@pytest.mark.parametrize(
    ("count", "units"), [(3, 25), (26, 25), (25, 25), (10, 9), (26, 35), (40, 20), (4, 8)]
)
def test_a_pattern_on_each_row_is_not_taken_for_a_grid(count, units, read):
    patterns = np.random.default_rng(0).integers(2, size=(count, units))
    for text in (
        grid(patterns, "01", ","),
        grid(patterns[:1], "01", ",") + "\n" + grid(patterns[1:], "01", ","),
    ):
        assert np.reshape(read(text), (count, -1)).tolist() == patterns.tolist()


@pytest.mark.parametrize(
    ("text", "shape", "message"),
    [
        (grids().replace("..#..", "..#.", 1), None, "line 2: 4 cells"),
        (grids().replace("..#..", "..?..", 1), None, "line 2: '.' is neither"),
        (grids().replace("#####", "##x##", 1), (5, 5), "line 1: 'x' is neither"),
        (grids().replace("..#..\n", "", 1), None, "line 1 has 4 rows, and another has 5"),
        (grids("01", " ").replace("0 0 1 0 0\n", "", 1), None, "line 1 has 4 rows, and another has 5"),
        (grids("01", " ", gap="") + "1 1 1 1 1", (5, 5), "16 rows of 5 from line 1 cannot be cut"),
    ],
)
def test_a_damaged_grid_names_its_line(text, shape, message, read):
    with pytest.raises(ValueError, match=message):
        read(text, shape=shape)
