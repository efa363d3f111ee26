import gzip

import pytest
import torch

from torch_tln.data import digits

IMAGES = bytes([0, 0, 8, 3, 0, 0, 0, 2, 0, 0, 0, 1, 0, 0, 0, 2, 0, 255, 51, 102])
LABELS = bytes([0, 0, 8, 1, 0, 0, 0, 2, 7, 3])


def test_the_packaged_digits_are_distinct_and_balanced():
    images, labels = digits()
    assert (images.unique(dim=0).shape, images.min(), images.max()) == ((1000, 28, 28), 0, 1)
    assert torch.equal(labels, torch.arange(10).repeat(100))


@pytest.mark.parametrize(
    "name",
    [
        "{}-idx{}-ubyte",
        "{}.idx{}-ubyte",
        "MNIST/raw/{}-idx{}-ubyte.gz",
        "data/MNIST/raw/{}-idx{}-ubyte",
    ],
)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_files_are_read_as_people_have_them(tmp_path, name, pack):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name.format("t10k-images", 3)).write_bytes(pack(IMAGES))
    (tmp_path / name.format("t10k-labels", 1)).write_bytes(pack(LABELS))
    images, labels = digits(tmp_path)
    torch.testing.assert_close(images, torch.tensor([[[0, 1]], [[0.2, 0.4]]]))
    assert labels.tolist() == [7, 3]


@pytest.mark.parametrize(
    "content", [IMAGES[:-1], gzip.compress(IMAGES, mtime=0)[:-5], b"<html>", b""]
)
def test_a_broken_download_is_named(tmp_path, content):
    (tmp_path / "train-images-idx3-ubyte").write_bytes(content)
    (tmp_path / "train-labels-idx1-ubyte").write_bytes(LABELS)
    with pytest.raises(ValueError, match=r"train-images.*Download it again"):
        digits(tmp_path)


def test_a_folder_without_the_files_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="no MNIST files"):
        digits(tmp_path)
