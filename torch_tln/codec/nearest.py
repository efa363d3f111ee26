"""The encoder for any number of patterns."""

from __future__ import annotations

from torch import Tensor

from torch_tln._utils.precision import exact_products
from torch_tln.codec.encoder import Encoder
from torch_tln.search.bisectors import Noise


class NearestEncoder(Encoder):
    """The target is the attractor of the nearest stored pattern, the oldest if several tie.

    This is exact nearest-neighbour search behind the encoder's interface. Nothing is left to
    integrate, and each radius is at its limit. It is not affine, so the SDP does not apply.
    """

    finds_nearest = True

    @property
    def keys(self) -> Tensor:  # type: ignore[override]
        """The stored patterns [M, d], without the holes that forgotten ones leave in the index."""
        index = self._key_index
        return index.keys if index.alive is None else index.keys[index.alive]

    def forward(self, cues: Tensor) -> Tensor:
        with exact_products(cues.device):
            rows = cues.detach().reshape(-1, cues.shape[-1]).to(self.network.bias.dtype)
            found = self.locate(rows).reshape(cues.shape[:-1])
            return self.network.attractors(found.clamp(min=0)) * (found >= 0)[..., None]

    def locate(self, cues: Tensor) -> Tensor:
        return self._key_index.positions(self._key_index.search(cues.detach(), 1).rows[:, 0])

    def radii(self, cues: Tensor, attractor: Tensor, norm: float) -> tuple[Tensor, Tensor]:
        index = self._key_index
        rows = attractor if index.alive is None else index.alive.nonzero()[attractor, 0]
        radius = index.radius(cues.detach(), rows, Noise(norm))
        return radius, radius
