import gzip
import urllib.error

import pytest
import torch
import torchvision

import hoptorch as ht


def test_the_sample_is_balanced_shuffled_and_distinct():
    data = ht.datasets.sample_digits()
    assert (data.images.shape, data.images.dtype) == ((2000, 28, 28), torch.uint8)
    assert data.labels.bincount().tolist() == [200] * 10
    assert len(data.labels[:50].unique()) == 10
    assert len(data.images.unique(dim=0)) == 2000
    ink = (data.images > 127).float()
    assert ink[data.labels == 1].mean() < 0.6 * ink[data.labels == 0].mean()


@pytest.mark.parametrize(("name", "load"), [("MNIST", "mnist"), ("FashionMNIST", "fashion_mnist")])
@pytest.mark.parametrize("zipped", [False, True])
def test_a_local_copy_opens(name, load, zipped, idx_folder, grey_digits):
    root = idx_folder(name)
    for file in list(root.rglob("*ubyte")) if zipped else []:
        file.with_suffix(".gz").write_bytes(gzip.compress(file.read_bytes()))
        file.unlink()
    data = getattr(ht.datasets, load)(root, train=False, download=False)
    assert torch.equal(data.images, grey_digits[60:100])
    assert data.labels[:12].tolist() == [*range(10), 0, 1]


def test_a_failed_download_says_what_to_put_where(tmp_path, monkeypatch):
    def offline(*args, **kwargs):
        raise urllib.error.URLError("no route")

    monkeypatch.setattr(torchvision.datasets.mnist, "download_and_extract_archive", offline)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with pytest.raises(FileNotFoundError, match="could not be downloaded.*t10k-labels-idx1-ubyte") as caught:
        ht.datasets.mnist()
    assert str(tmp_path / "hoptorch" / "MNIST" / "raw") in str(caught.value)


@pytest.mark.parametrize("length", [0, 10, 500])
def test_a_truncated_file_is_called_damaged(length, idx_folder):
    root = idx_folder()
    file = root / "MNIST" / "raw" / "train-images-idx3-ubyte"
    file.write_bytes(file.read_bytes()[:length])
    with pytest.raises(ValueError, match="damaged"):
        ht.datasets.mnist(root, download=False)
