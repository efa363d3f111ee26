import pytest
import torch

from torch_tln.data import digits
from training.data import Images


@pytest.mark.parametrize(
    ("source", "name"), [("mnist", "MNIST"), ("fashion-mnist", "FashionMNIST")]
)
def test_torchvision_and_a_folder_give_the_same_images(tmp_path, source, name):
    images, labels = digits()
    raw = tmp_path / name / "raw"
    raw.mkdir(parents=True)
    for split, rows in ("train", slice(80)), ("t10k", slice(80, 100)):
        for kind, array in (
            ("images-idx3", (images[rows] * 255).round()),
            ("labels-idx1", labels[rows]),
        ):
            header = bytes([0, 0, 8, array.ndim]) + b"".join(
                n.to_bytes(4, "big") for n in array.shape
            )
            (raw / f"{split}-{kind}-ubyte").write_bytes(header + array.byte().numpy().tobytes())
    for data in (Images(source, root=str(tmp_path)), Images(folder=str(tmp_path))):
        data.setup("fit")
        assert torch.equal(data.seen.images, images[:80])
        assert torch.equal(data.held_out.labels, labels[80:100])
