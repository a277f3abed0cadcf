import numpy as np
import pytest
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure
from PIL import Image

import hoptorch as ht
from hoptorch import plot


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture
def result():
    patterns = ht.random_patterns(2, (6, 8))
    return ht.HopfieldNetwork((6, 8)).store(patterns).recall(ht.flip(patterns, 0.2), trace=True)


def test_a_grid_puts_each_pattern_in_its_place(ax):
    patterns = ht.random_patterns(5, (3, 4))
    assert plot.patterns(patterns.flatten(1), shape=(3, 4), columns=3, ax=ax) is ax
    sheet = ax.images[0].get_array()
    assert sheet.shape == (9, 16)
    assert np.array_equal(sheet[5:8, 6:10], patterns[4] > 0)
    with pytest.raises(ValueError, match="shape="):
        plot.patterns(torch.ones(5))


def test_a_comparison_has_labelled_rows_and_shows_blanks(ax):
    stored = ht.random_patterns(2, (4, 4))
    sheet = plot.comparison(stored, ht.occlude(stored)[0], -stored, ax=ax).images[0].get_array()
    assert [label.get_text() for label in ax.get_yticklabels()] == ["stored", "probe", "recalled"]
    assert sheet.mask[8:10].all()
    assert np.array_equal(sheet[11:15, 1:5], stored[0] < 0)


def test_weights_are_centred_on_zero_on_a_new_figure():
    net = ht.HopfieldNetwork(4).store([1, -1, -1, 1])
    (image,) = plot.weights(net).images
    assert np.array_equal(image.get_array(), net.weight)
    assert image.get_clim() == (-1, 1)
    pyplot.close(image.figure)


def test_energy_has_a_line_for_each_probe(result, ax):
    assert [
        line.get_ydata().tolist() for line in plot.energy(result, ax=ax).lines
    ] == result.trace.energies.T.tolist()
    with pytest.raises(ValueError, match="trace=True"):
        plot.energy(ht.HopfieldNetwork(2).store([1, 1]).recall([1, 1]))


def test_capacity_takes_the_rows_of_a_csv(ax):
    rows = [
        {"model": model, "stored": stored, "exact": exact} for model, stored, exact in ["a90", "a21", "b31"]
    ]
    lines = plot.capacity(rows, ax=ax).lines
    assert {line.get_label(): line.get_xydata().tolist() for line in lines} == {
        "a": [[2, 1], [9, 0]],
        "b": [[3, 1]],
    }


def test_a_gif_has_a_frame_for_each_step(result, tmp_path):
    with Image.open(plot.animate(result, tmp_path / "recall.gif", zoom=1)) as gif:
        assert gif.n_frames == len(result.trace.states) > 1
        for index, states in enumerate(result.trace.states):
            gif.seek(index)
            assert np.array_equal(np.asarray(gif.convert("L"))[1:7, 1:9] < 128, states[0] > 0)
