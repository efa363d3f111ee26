"""A convolutional feature extractor that cannot stretch distances, to certify through."""

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrizations import orthogonal

from torch_tln._utils.validation import positive_int
from torch_tln.nn import lipschitz_bound


class LipschitzFeatures(nn.Module):
    """Images [B, H, W] or [B, C, H, W] to vectors [B, H / patch * W / patch * width].

    Each patch of pixels becomes `width` channels. Then each block shifts some channels to the
    neighbouring patches, mixes the channels with an orthogonal matrix, and takes the absolute value
    of every second one. The shift and the matrix together are a 3 × 3 convolution. No step makes a
    distance longer and few make it shorter, so the Lipschitz bound is one and little of it is lost.

    Args:
        channels: The number of channels in an image.
        patch: The side of a patch, which must divide the image's sides.
        width: The number of channels for each patch, at least 8.
        depth: The number of blocks.

    Raises:
        ValueError: If a size is not a positive integer, or the width is below 8.
    """

    def __init__(self, channels: int = 1, patch: int = 4, width: int = 64, depth: int = 4) -> None:
        super().__init__()
        pixels = positive_int("channels", channels) * positive_int("patch", patch) ** 2
        if positive_int("width", width) < 8:
            raise ValueError(f"width must be at least 8, so that a channel can shift, not {width}.")
        self.layers = nn.Sequential(Patches(patch), _orthogonal_linear(pixels, width), HalfAbs())
        for _ in range(positive_int("depth", depth)):
            self.layers.extend([Shift(), _orthogonal_linear(width, width), HalfAbs()])
        self.layers.append(nn.Flatten())

    def forward(self, images: Tensor) -> Tensor:
        return self.layers(images)

    def lipschitz_bound(self, shape: tuple[int, ...]) -> Tensor:
        """From the weights themselves, which are orthogonal only up to round-off."""
        return lipschitz_bound(self.layers, shape)


class Patches(nn.Module):
    """Images [B, H, W] or [B, C, H, W] to patches [B, H / size, W / size, C * size²]."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size

    def forward(self, images: Tensor) -> Tensor:
        images = images[:, None] if images.ndim == 3 else images
        return nn.functional.pixel_unshuffle(images, self.size).movedim(1, -1).contiguous()

    def lipschitz_bound(self) -> float:
        """It only rearranges the pixels."""
        return 1.0


class Shift(nn.Module):
    """Rolls an eighth of the channels of [B, H, W, C] by one step in each of four directions."""

    def forward(self, x: Tensor) -> Tensor:
        share = x.shape[-1] // 8
        down, up, right, left, rest = x.split([share] * 4 + [x.shape[-1] - 4 * share], -1)
        moved = down.roll(1, 1), up.roll(-1, 1), right.roll(1, 2), left.roll(-1, 2)
        return torch.cat([*moved, rest], -1)

    def lipschitz_bound(self) -> float:
        """It only rearranges the entries."""
        return 1.0


class HalfAbs(nn.Module):
    """The absolute value of every second channel of [..., C]. Unlike ReLU, it silences none."""

    def forward(self, x: Tensor) -> Tensor:
        lowest_sign = 1 - 2 * (torch.arange(x.shape[-1], device=x.device) % 2).to(x.dtype)
        return x * x.detach().sign().maximum(lowest_sign)

    def lipschitz_bound(self) -> float:
        """Every slope is 1 or -1."""
        return 1.0


def _orthogonal_linear(inputs: int, outputs: int) -> nn.Module:
    """A layer with orthonormal rows or columns. A square one starts as the identity."""
    layer = nn.Linear(inputs, outputs)
    (nn.init.eye_ if inputs == outputs else nn.init.orthogonal_)(layer.weight)
    nn.init.zeros_(layer.bias)
    return orthogonal(layer, orthogonal_map="cayley")
