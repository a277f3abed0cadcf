"""Input that is neither a tensor nor a list."""

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

import hoptorch as ht


def test_anything_that_offers_an_array_is_taken():
    class Readings:
        def __array__(self, dtype=None, copy=None):
            return np.array([[1, -1, 1, -1], [1, 1, -1, -1]])

    net = ht.HopfieldNetwork(4).store(Readings())
    assert net(Readings()).tolist() == net.patterns.tolist() == [[1, -1, 1, -1], [1, 1, -1, -1]]


def test_tables_serve_as_patterns_values_probes_masks_and_indices():
    table = pd.DataFrame(
        {"a": [1.5, 7.0, 4.0], "b": [2, 9, -3], "c": [True, False, True]}, index=[30, 10, 20]
    )
    memory = ht.ModernHopfield(3).store(table, values=pd.Series([0.5, 1.5, 2.5], index=table.index))
    assert memory.patterns.tolist() == [[1.5, 2, 1], [7, 9, 0], [4, -3, 1]]
    assert memory.lookup(table.loc[10]) == 1.5
    assert memory.lookup([table.loc[20], table.loc[30]]).tolist() == [2.5, 0.5]
    gappy = table.assign(a=np.nan)
    assert torch.equal(memory(gappy, gappy.notna()).float(), memory.patterns)
    assert memory.forget(table["b"] > 0).patterns.tolist() == [[4, -3, 1]]


@pytest.mark.parametrize(
    ("column", "item"), [(["oak", "elm"], "'oak' at .0, 1."), (pd.array([True, None]), "'<NA>' at .1, 1.")]
)
def test_what_is_not_a_number_is_named(column, item):
    with pytest.raises(TypeError, match=f"DataFrame.*{item}.*numeric columns"):
        ht.ModernHopfield(2).store(pd.DataFrame({"a": [1.0, 2.0], "b": column}))


def test_pil_images_give_their_pixels():
    pixels = torch.randint(256, (2, 5, 6, 3), dtype=torch.uint8)
    images = [Image.fromarray(picture.numpy()) for picture in pixels]
    memory = ht.ModernHopfield((5, 6, 3)).store(images)
    assert torch.equal(memory(images[1]), pixels[1])
    with_palette = images[0].quantize(30)
    assert torch.equal(memory.clear().store(with_palette).patterns[0], pixels[0].float())


def test_one_bit_and_sixteen_bit_images_keep_their_meaning():
    bits = np.array([[True, False, True], [False, False, True]])
    signs = (2 * bits - 1).tolist()
    assert ht.BayesianMemory((2, 3)).store(Image.fromarray(bits)).patterns.tolist() == [signs]
    deep = Image.fromarray(np.where(bits, 40_000, 200).astype(np.uint16))
    assert ht.binarize(deep).tolist() == signs
    assert ht.binarize([deep]).tolist() == [signs]


@pytest.mark.parametrize(
    ("shape", "given", "move"), [((3, 5, 6), (5, 6, 3), "-1, -3"), ((5, 6, 3), (2, 3, 5, 6), "-3, -1")]
)
def test_channels_at_the_wrong_end_are_to_be_moved_and_not_reshaped(shape, given, move):
    with pytest.raises(ValueError, match=rf"movedim\({move}\)"):
        ht.ModernHopfield(shape).store(torch.rand(given))
