"""The encoder for any number of patterns."""

from torch import Tensor

from torch_tln._utils.numerics import rows_at
from torch_tln._utils.precision import exact_products
from torch_tln.codec.encoder import Affine, Encoder
from torch_tln.search.voronoi import voronoi_radius


class NearestEncoder(Encoder):
    """The target is the attractor of the nearest stored pattern, the oldest if several tie.

    This is exact nearest-neighbour search behind the encoder's interface. Nothing is left to
    integrate, and each radius is at its limit. It is not affine, so the SDP does not apply.
    """

    def forward(self, cues: Tensor) -> Tensor:
        with exact_products(cues.device):
            rows = cues.detach().reshape(-1, cues.shape[-1]).to(self.network.bias.dtype)
            found = self.locate(rows).reshape(cues.shape[:-1])
            return self.network.attractors(found.clamp(min=0)) * (found >= 0)[..., None]

    def locate(self, cues: Tensor) -> Tensor:
        return self.space.nearest(cues)

    def complete(self, cues: Tensor, mask: Tensor) -> Tensor:
        """The key that is nearest on the observed entries, whole: directions cannot be spliced."""
        return rows_at(self.keys, self.space.k_nearest(cues, 1, mask)[:, 0]).to(cues.dtype)

    def affine(self) -> Affine:
        raise NotImplementedError(
            'The nearest encoder is not affine, so the SDP does not apply. Use method="lp", '
            "whose radii are exact for this encoder."
        )

    def radii(self, cues: Tensor, attractor: Tensor, norm: float) -> tuple[Tensor, Tensor]:
        radius = voronoi_radius(self.space, cues, attractor, norm)
        return radius, radius
