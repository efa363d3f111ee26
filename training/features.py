"""The feature extractor that the runs share."""

from torch import Tensor, nn


class Features(nn.Sequential):
    """A two-layer CNN: images [..., 28, 28] to vectors [..., dim]."""

    def __init__(self, dim: int) -> None:
        super().__init__(
            *(nn.Conv2d(1, 16, 3), nn.ReLU(), nn.MaxPool2d(2)),
            *(nn.Conv2d(16, 32, 3), nn.ReLU(), nn.MaxPool2d(2)),
            *(nn.Flatten(), nn.Linear(800, dim)),
        )

    def forward(self, images: Tensor) -> Tensor:
        return super().forward(images.reshape(-1, 1, 28, 28)).reshape(*images.shape[:-2], -1)
