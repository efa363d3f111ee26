"""Random distortions of grey images, as data augmentation."""

import torch
from torch import Tensor, nn
from torch.nn import functional


class Distortion(nn.Module):
    """Warps each square image [B, S, S] with pixels in [0, 1] in a way of its own.

    torchvision's transforms draw one warp per call, and calling them per image costs more than a
    training step. All sizes are standard deviations of normal draws.

    Args:
        matrix: Of each entry of the affine map's matrix, around the identity.
        shift: Of the shift, in pixels.
        elastic: Of the displacement at 4 × 4 points, in pixels. It is interpolated between them.
        thickness: Of a change in the log-odds of grey pixels, which makes strokes wider or thinner.
        share: The share of each batch that is distorted, from its start.
    """

    def __init__(
        self,
        matrix: float = 0.0,
        shift: float = 0.0,
        elastic: float = 0.0,
        thickness: float = 0.0,
        share: float = 0.9,
    ) -> None:
        super().__init__()
        self.matrix, self.shift, self.elastic = matrix, shift, elastic
        self.thickness, self.share = thickness, share

    def forward(self, images: Tensor) -> Tensor:
        count, side = round(len(images) * self.share), images.shape[-1]
        if count == 0:
            return images
        # Half precision is too coarse for the positions of pixels.
        with torch.autocast(images.device.type, enabled=False):
            chosen = images[:count, None].float()
            grid = self._grids(count, side, images.device)
            warped = functional.grid_sample(chosen, grid, "bicubic", align_corners=False)
        warped = warped[:, 0].clamp_(0, 1)
        odds = (self.thickness * torch.randn_like(warped[:, :1, :1])).exp()
        warped = warped * odds / (warped * odds + (1 - warped))
        return torch.cat([warped.to(images.dtype), images[count:]])

    def _grids(self, count: int, side: int, device: torch.device) -> Tensor:
        """Where each pixel is read from, [count, side, side, 2], in coordinates from -1 to 1."""
        pixel = 2 / side
        axis = torch.linspace(pixel / 2 - 1, 1 - pixel / 2, side, device=device)
        identity = torch.stack(torch.meshgrid(axis, axis, indexing="xy")).flatten(1)
        points = torch.eye(16, device=device).view(16, 1, 4, 4)
        bumps = functional.interpolate(points, side, mode="bicubic", align_corners=True).flatten(1)
        ones = torch.ones_like(identity[:1])
        fields = [self.matrix * identity, self.shift * pixel * ones, self.elastic * pixel * bumps]
        basis = torch.cat(fields)
        grids = identity + torch.randn(count, 2, len(basis), device=device) @ basis
        return grids.mT.reshape(count, side, side, 2)
